"""Tetrahedra, pyramids, prisms and hexahedra, and which of their nodes lie on each face."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Int

Numbering = Literal["gmsh", "vtk", "abaqus"]


def _table(*solids: str) -> dict[int, list[str]]:
    """By the number of corners, words whose digits are corners."""
    return {corners: own.split() for corners, own in zip((4, 5, 6, 8), solids, strict=True)}


# The edges and the faces, in the order in which their inner nodes follow the corners. All faces of
# one solid go round in the same sense, and Abaqus's are in the order of its sides S1, S2 and so on.
EDGES = {
    "gmsh": _table(
        "01 12 20 30 32 31",
        "01 03 04 12 14 23 24 34",
        "01 02 03 12 14 25 34 35 45",
        "01 03 04 12 15 23 26 37 45 47 56 67",
    ),
    "vtk": _table(
        "01 12 20 03 13 23",
        "01 12 23 30 04 14 24 34",
        "01 12 20 34 45 53 03 14 25",
        "01 12 23 30 45 56 67 74 04 15 26 37",
    ),
}
EDGES["abaqus"] = EDGES["vtk"]
FACES = {
    "gmsh": _table(
        "021 013 032 312",
        "014 304 124 234 0321",
        "021 345 0143 0352 1254",
        "0321 0154 0473 1265 2376 4567",
    ),
    "vtk": _table(
        "021 013 032 312",
        "014 304 124 234 0321",
        "021 345 0143 1254 2035",
        "0473 1265 0154 2376 0321 4567",
    ),
    "abaqus": _table(
        "012 031 132 230",
        "0123 041 142 243 340",
        "012 354 0341 1452 2530",
        "0123 4765 0451 1562 2673 3740",
    ),
}


class Solids(NamedTuple):
    """Solid elements of one kind, whose nodes are in the order of one program's `numbering`."""

    corners: int
    order: int
    nodes: Int[np.ndarray, "elements nodes"]
    numbering: Numbering = "vtk"

    def face_columns(self) -> list[tuple[int, list[int]]]:
        """For each face, its number of corners, and the columns of `nodes` in Gmsh's order."""
        edges, inner = EDGES[self.numbering][self.corners], self.order - 1
        along: dict[str, list[int]] = {}
        for k, edge in enumerate(edges):
            along[edge] = [self.corners + k * inner + step for step in range(inner)]
            along[edge[::-1]] = along[edge][::-1]
        faces, start = [], self.corners + len(edges) * inner
        # An incomplete element has nodes on its edges only.
        complete = self.nodes.shape[1] > start
        for face in FACES[self.numbering][self.corners]:
            rim = [k for a, b in zip(face, face[1:] + face[0], strict=True) for k in along[a + b]]
            count = complete * (inner**2 if len(face) == 4 else inner * (inner - 1) // 2)
            faces.append((len(face), [*map(int, face), *rim, *range(start, start + count)]))
            start += count
        return faces
