"""The cells and the named zones of a Fluent mesh, which meshio takes for a web of its faces."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.meshes.elements import Block, Mesh

_FACES = re.compile(rb"\(\s*(20|30)?13\s*\(\s*(\w+)\s+\w+\s+\w+\s+\w+\s+(\w+)\s*\)\s*\(([^()]*)")
_ZONE = re.compile(rb"\(\s*(?:39|45)\s*\(\s*([0-9]{1,9})\s+\S+\s+([^\s()]+)")
_DAMAGED = "The Fluent mesh has damaged faces. Export it again."


def with_fluent_cells(mesh: Mesh, data: bytes) -> Mesh:
    """The mesh with the cells that its lines part. Each line lists its ends and its two cells."""
    if mesh.solids or not (sections := _FACES.findall(data)):
        return mesh
    if any(binary for binary, *_ in sections):
        return mesh._replace(unread="A binary Fluent mesh gives only its nodes. Save it as text.")
    names = {int(zone): name.decode(errors="replace") for zone, name in _ZONE.findall(data)}
    if mesh.faces:
        return _with_boundary_faces(mesh, sections, names)
    cells, blocks = defaultdict(list), []
    try:
        for _, zone, kind, body in sections:
            # Zones of mixed type start each line with its number of nodes.
            width = 4 if int(kind, 16) == 2 else 5
            numbers = np.array([int(word, 16) for word in body.split()], int)
            rows = numbers.reshape(-1, width)[:, -4:]
            for start, end, *sides in rows.tolist():
                for cell in filter(None, sides):
                    cells[cell].append((start - 1, end - 1))
            name = names.get(int(zone, 16), str(int(zone, 16)))
            blocks.append(Block(2, 1, rows[(rows[:, 2:] == 0).any(axis=1), :2] - 1, (name,)))
        rings = defaultdict(list)
        for edges in cells.values():
            rings[len(edges)].append(_ring(edges))
    except (ValueError, OverflowError, StopIteration):
        return mesh._replace(unread=_DAMAGED)
    faces = [Block(size, 1, np.array(nodes), ()) for size, nodes in rings.items()]
    return mesh._replace(blocks=faces + blocks)


def _with_boundary_faces(mesh: Mesh, sections: list[Any], names: dict[int, str]) -> Mesh:
    """In 3D, the faces that have a cell on one side only."""
    found = defaultdict(list)
    try:
        for _, zone, kind, body in sections:
            name = names.get(int(zone, 16), str(int(zone, 16)))
            numbers = (int(word, 16) for word in body.split())
            for first in numbers:
                # In mixed and polygonal zones a face starts with its number of nodes.
                own = [] if int(kind, 16) in (0, 5) else [first]
                count = int(kind, 16) if own else first
                *nodes, left, right = own + [next(numbers) for _ in range(count + 2 - len(own))]
                if not (left and right):
                    found[count, name].append(nodes)
        blocks = [Block(n, 1, np.array(own, int) - 1, (name,)) for (n, name), own in found.items()]
    except (ValueError, OverflowError, StopIteration):
        return mesh._replace(unread=_DAMAGED)
    return mesh._replace(blocks=blocks, filled=True)


def _ring(edges: list[tuple[int, int]]) -> list[int]:
    """The ends of the edges, in order round the cell."""
    ring, rest = list(edges[0]), edges[1:]
    while rest:
        rest.remove(edge := next(edge for edge in rest if ring[-1] in edge))
        ring.append(sum(edge) - ring[-1])
    if ring.pop() != ring[0] or len(ring) < 3:
        raise InputError("A cell is not closed.")
    return ring
