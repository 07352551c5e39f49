"""Medit text files with elements of second order, which meshio does not read."""

import re

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.decoding import numbered_lines
from jaxsbp.files.meshes.elements import Block, Mesh
from jaxsbp.files.meshes.solids import Solids
from jaxsbp.files.numerals import parse_row

HIGH_ORDER = re.compile(rb"[\r\n][ \t]*[A-Z][a-z]+[PQ][2-4]\b")
# By keyword and number of nodes, the corners and the order. Gmsh writes no Q2 for 8 nodes.
_FLAT = {("Edges", 2): (2, 1), ("EdgesP2", 3): (2, 2), ("EdgesP3", 4): (2, 3)}
_FLAT |= {("Triangles", 3): (3, 1), ("TrianglesP2", 6): (3, 2), ("TrianglesP3", 10): (3, 3)}
_FLAT |= {("Quadrilaterals", n): (4, 1 + (n > 4)) for n in (4, 8, 9)}
_FLAT |= {("QuadrilateralsQ2", 9): (4, 2)}
_SOLID = {("Tetrahedra", 4): (4, 1), ("TetrahedraP2", 10): (4, 2)}
_ELEMENTS = re.compile(r"(Edges|Triangles|Quadrilaterals|Tetrahedra|Pyramids|Prisms|Hexahedra)")


def medit_mesh(text: str) -> Mesh:
    """Each row ends in a mark, which names a line or a face unless it is zero."""
    sections = _sections(text)
    if not (vertices := sections.get("Vertices")):
        raise _damaged("has no Vertices")
    if (points := _table("Vertices", vertices, float)[:, :-1]).shape[1] not in (2, 3):
        raise _damaged("does not give two or three coordinates and a mark for each vertex")
    blocks, solids, unread = [], [], ""
    for keyword in filter(_ELEMENTS.match, sections):
        table = _table(keyword, sections[keyword], int)
        nodes, marks = table[:, :-1] - 1, table[:, -1]
        if (kind := (keyword, nodes.shape[1])) in _SOLID:
            solids.append(Solids(*_SOLID[kind], nodes))
        elif kind in _FLAT:
            for mark in np.unique(marks):
                blocks.append(Block(*_FLAT[kind], nodes[marks == mark], (str(mark),) * bool(mark)))
        elif len(nodes):
            unread = f"{keyword} of {kind[1]} nodes are not read. Save the mesh in Gmsh's format."
    return Mesh(points, blocks, solids, unread=unread)


def _sections(text: str) -> dict[str, list[tuple[int, str]]]:
    """The numbered rows that follow each keyword."""
    sections: dict[str, list[tuple[int, str]]] = {}
    rows: list[tuple[int, str]] = []
    for number, line in numbered_lines(text):
        line = line.partition("#")[0].strip()
        if keyword := re.match(r"[A-Za-z]\w*", line):
            if keyword[0] in sections:
                raise _damaged(f"lists {keyword[0]} again on line {number}")
            rows, line = sections.setdefault(keyword[0], []), line[keyword.end() :]
        if line:
            rows.append((number, line))
    return sections


def _table(keyword: str, rows: list[tuple[int, str]], kind: type) -> np.ndarray:
    values = [parse_row(*row, kind, 1) for row in rows[1:]]
    if not rows or parse_row(*rows[0], int, 1) != [len(values)] or len(set(map(len, values))) > 1:
        raise _damaged(f"does not hold the {keyword} that it announces, one to a line")
    return np.array(values) if values else np.zeros((0, 1), kind)


def _damaged(cause: str) -> InputError:
    return InputError(f"The Medit file {cause}. Export the mesh again.")
