"""A mesh as the chains of nodes along its elements' edges."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import components
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.limits import MAX_COORDINATE
from jaxsbp.files.meshes.solids import Solids
from jaxsbp.geometry.host import COINCIDENT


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

    def edges(self) -> Int[np.ndarray, "edges order+1"]:
        """The nodes in order along each edge."""
        windows = np.lib.stride_tricks.sliding_window_view(self.chains(), self.order + 1, axis=1)
        return windows[:, :: self.order].reshape(-1, self.order + 1)


class Mesh(NamedTuple):
    """Elements and sets refer to rows of `points`.

    Attributes:
        blocks: The lines and faces.
        solids: The tetrahedra, pyramids, prisms and hexahedra.
        node_sets: Named sets of nodes.
        parts: The names of the parts, if several were joined.
        unread: The cause and the remedy, if the file has elements that are missing here.
        filled: Whether the faces bound cells that are not listed as solids.
    """

    points: Float[np.ndarray, "nodes dim"]
    blocks: list[Block]
    solids: Sequence[Solids] = ()
    node_sets: Sequence[tuple[str, Int[np.ndarray, " members"]]] = ()
    parts: tuple[str, ...] = ()
    unread: str = ""
    filled: bool = False

    @property
    def faces(self) -> list[Block]:
        return [block for block in self.blocks if block.corners > 2]

    def renumbered(self, points: np.ndarray, number: Int[np.ndarray, " nodes"]) -> "Mesh":
        """The mesh on other points, where node k is `number[k]`."""
        return self._replace(
            points=points,
            blocks=[block._replace(nodes=number[block.nodes]) for block in self.blocks],
            solids=[block._replace(nodes=number[block.nodes]) for block in self.solids],
            node_sets=[(name, number[own]) for name, own in self.node_sets],
        )


def checked_mesh(mesh: Mesh) -> Mesh:
    """The mesh less its empty blocks, if its nodes are finite and its elements refer to them."""
    limits.check_node_count(len(mesh.points))
    for row in np.flatnonzero(~(np.abs(mesh.points) < MAX_COORDINATE).all(axis=1))[:1]:
        raise InputError(
            f"Node {row} is {mesh.points[row].tolist()}, which is not finite. Correct it."
        )
    blocks = [block for block in mesh.blocks if block.nodes.size]
    solids = [block for block in mesh.solids if block.nodes.size]
    elements = [block.nodes for block in blocks] + [block.nodes for block in solids]
    for nodes in (*elements, *(own for _, own in mesh.node_sets)):
        if ((nodes < 0) | (nodes >= len(mesh.points))).any():
            raise InputError("An element refers to a node that is missing. Export the mesh again.")
    return mesh._replace(blocks=blocks, solids=solids)


def joined(parts: Mapping[str, Mesh]) -> Mesh:
    """The parts as one mesh, in which the nodes that several of them have appear once."""
    meshes = [checked_mesh(part) for part in parts.values()]
    if len(meshes) == 1:
        return meshes[0]
    limits.check_node_count(sum(len(mesh.points) for mesh in meshes))
    dim, sizes = max(m.points.shape[1] for m in meshes), [len(m.points) for m in meshes]
    clouds = [np.pad(m.points, [(0, 0), (0, dim - m.points.shape[1])]) for m in meshes]
    points, owner = np.vstack(clouds), np.repeat(np.arange(len(meshes)), sizes)
    spacing = np.concatenate([_spacing(cloud) for cloud in clouds])
    tolerance = TUNING.outside_tolerance * np.ptp(points, axis=0).max()
    radius = np.minimum(tolerance, TUNING.max_merge_fraction * spacing)
    first = np.array([min(near) for near in KDTree(points).query_ball_point(points, radius)])
    # Nodes that are doubled within one part stay so, since they may lie on a slit.
    first = np.where(owner[first] < owner, first, np.arange(len(points)))
    kept, number = np.unique(first[first], return_inverse=True)
    numbers = np.split(number, np.cumsum(sizes)[:-1])
    meshes = [mesh.renumbered(points, own) for mesh, own in zip(meshes, numbers, strict=True)]
    return Mesh(
        points[kept],
        [block for mesh in meshes for block in mesh.blocks],
        [solid for mesh in meshes for solid in mesh.solids],
        [members for mesh in meshes for members in mesh.node_sets],
        tuple(parts),
        next((mesh.unread for mesh in meshes if mesh.unread), ""),
    )


def structured(grid: Float[np.ndarray, "*index dim"]) -> Mesh:
    """The quadrilaterals or hexahedra between the nodes of a structured grid."""
    points = grid.reshape(-1, grid.shape[-1])
    index = np.arange(len(points)).reshape(grid.shape[:-1]).squeeze()
    if index.ndim < 2:
        return Mesh(points, [])
    corners = [index[..., :-1, :-1], index[..., :-1, 1:], index[..., 1:, 1:], index[..., 1:, :-1]]
    quads = np.stack(corners, axis=-1)
    if index.ndim == 2:
        return Mesh(points, [Block(4, 1, quads.reshape(-1, 4), ())])
    hexahedra = np.concatenate([quads[:-1], quads[1:]], axis=-1).reshape(-1, 8)
    return Mesh(points, [], [Solids(8, 1, hexahedra)])


def face_rings(mesh: Mesh) -> list[np.ndarray]:
    """The chains round the faces, each once, in one array for each length."""
    chains = [block.chains() for block in mesh.faces]
    widths = {chain.shape[1] for chain in chains}
    rings = [np.vstack([chain for chain in chains if chain.shape[1] == width]) for width in widths]
    return [own[distinct_elements(own[:, 1:])] for own in rings]


def edges_of(chains: list[np.ndarray]) -> Int[np.ndarray, "edges 2"]:
    """The pairs of nodes that follow each other in the chains, each with the lower one first."""
    pairs = [np.stack([chain[:, :-1], chain[:, 1:]], axis=2).reshape(-1, 2) for chain in chains]
    edges = np.sort(np.concatenate([np.zeros((0, 2), int), *pairs]), axis=1)
    return edges[edges[:, 0] != edges[:, 1]]


def distinct_elements(nodes: Int[np.ndarray, "elements nodes"]) -> Int[np.ndarray, " distinct"]:
    """One row for each element. Gmsh's format 2 lists it once for each of its groups."""
    return np.unique(np.sort(nodes), axis=0, return_index=True)[1]


def first_copies(points: np.ndarray, used: np.ndarray) -> Int[np.ndarray, " nodes"]:
    """For each of the `used` points, the first that coincides with it to round-off."""
    distinct, copy = np.unique(points[used], axis=0, return_inverse=True)
    zero = COINCIDENT * np.ptp(distinct, axis=0).max()
    a, b = KDTree(distinct).query_pairs(zero, output_type="ndarray").T
    _, first, group = np.unique(components(a, b, len(distinct))[copy], True, True)
    place = np.arange(len(points))
    place[used] = used[first][group]
    return place


def used_nodes(blocks: Sequence[Block | Solids]) -> Int[np.ndarray, " used"]:
    return np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))


def _spacing(points: np.ndarray) -> Float[np.ndarray, " nodes"]:
    """The distance from each point to the next one that is elsewhere."""
    return KDTree(np.unique(points, axis=0)).query(points, 2)[0][:, 1]
