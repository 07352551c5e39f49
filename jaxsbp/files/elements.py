"""A mesh as the chains of nodes along its elements' edges."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.errors import InputError


class Block(NamedTuple):
    """Elements of one kind: lines have 2 `corners`, and faces more. `names` are their groups."""

    corners: int
    order: int
    nodes: Int[np.ndarray, "elements nodes"]
    names: tuple[str, ...]

    def chains(self) -> Int[np.ndarray, "elements chain"]:
        """The nodes in order along a line, or round a face and back to its first.

        Gmsh and VTK both list the corners, and then the inner nodes of each edge in turn.
        """
        inner, edges = self.order - 1, self.corners if self.corners > 2 else 1
        steps = [(k, *(self.corners + k * inner + np.arange(inner))) for k in range(edges)]
        return self.nodes[:, np.append(steps, 0 if self.corners > 2 else 1)]


class Mesh(NamedTuple):
    points: Float[np.ndarray, "nodes dim"]
    blocks: list[Block]


def not_flat() -> InputError:
    return InputError(
        "The mesh is not in a plane of constant z. Give a 2D mesh, or export the closed surface of "
        "a 3D one as STL and read that as a shape."
    )
