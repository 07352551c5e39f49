"""The lines and faces of a Gmsh file of version 2 or 4.1, with the names of their groups."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.decoding import decode
from jaxsbp.files.elements import Block, Mesh, not_flat
from jaxsbp.files.gmsh_nodes import gmsh_nodes
from jaxsbp.files.gmsh_sections import GmshFile, Section, damaged

# By Gmsh's type number: the corners, the order and the nodes of points, lines and faces.
_TYPES = (
    {15: (1, 1, 1), 1: (2, 1, 2), 8: (2, 2, 3), 26: (2, 3, 4), 27: (2, 4, 5), 28: (2, 5, 6)}
    | {2: (3, 1, 3), 9: (3, 2, 6), 20: (3, 3, 9), 21: (3, 3, 10), 22: (3, 4, 12), 23: (3, 4, 15)}
    | {24: (3, 5, 15), 25: (3, 5, 21), 3: (4, 1, 4), 16: (4, 2, 8), 10: (4, 2, 9), 39: (4, 3, 12)}
    | {36: (4, 3, 16), 40: (4, 4, 16), 37: (4, 4, 25), 41: (4, 5, 20), 38: (4, 5, 36)}
)
_VOLUME_TYPES = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31}
_CURVE_NAME = re.compile(r'^\s*1\s+([0-9]{1,18})\s+"(.*)"', re.M)

# An element type, the physical groups, and the tags of the nodes.
Group = tuple[int, list[int], np.ndarray]


def gmsh_mesh(file: GmshFile) -> Mesh:
    """A curve group that has no name goes by its number."""
    tags, points = gmsh_nodes(file)
    if (section := file.section("Elements")) is None:
        raise InputError("The Gmsh file has no $Elements section. Mesh the model, then save it.")
    names = dict(_CURVE_NAME.findall(decode(file.body("PhysicalNames") or b"")))
    if file.version == "4.1":
        groups = _version_4(section, _curve_groups(file))
    else:
        groups = _version_2(section, binary=file.binary_types is not None)
    blocks = []
    for kind, physical, nodes in groups:
        index = np.searchsorted(tags, nodes).clip(max=len(tags) - 1)
        if (tags[index] != nodes).any():
            raise damaged("Elements", "refers to a node that the file does not hold")
        corners, order, _ = _TYPES[kind]
        named = tuple(names.get(str(abs(tag))) or str(abs(tag)) for tag in physical if tag)
        if corners > 1:
            blocks.append(Block(corners, order, index, named))
    section.finish()
    return Mesh(points, blocks)


def _node_count(kind: int) -> int:
    if kind in _VOLUME_TYPES:
        raise not_flat()
    if kind not in _TYPES:
        raise InputError(f"Gmsh's element type {kind} is not read. Mesh in 2D, to order 5 or less.")
    return _TYPES[kind][2]


def _version_2(section: Section, *, binary: bool) -> Iterator[Group]:
    total, numbers = section.text_count(), section.remaining_integers()
    found: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    position = seen = 0
    while position + 3 <= len(numbers):
        # Text repeats the type on each line. Binary gives it once for a run of elements.
        head, position = numbers[position : position + 3], position + 3
        kind, count, labels = head if binary else (head[1], 1, head[2])
        length = binary + labels + _node_count(kind)
        if labels < 0 or not 0 <= count * length <= len(numbers) - position:
            break
        for start in range(position + binary, position + count * length, length):
            nodes = numbers[start + labels : start + length - binary]
            found[kind, numbers[start] if labels else 0].append(nodes)
        position, seen = position + count * length, seen + count
    if seen != total or position != len(numbers):
        raise damaged("Elements", f"does not hold the {total} elements that it announces")
    for (kind, physical), rows in found.items():
        yield kind, [physical], np.array(rows)


def _version_4(section: Section, curves: dict[int, list[int]]) -> Iterator[Group]:
    for _ in range(section.integers("size", 4)[0]):
        dimension, entity, kind = section.integers("int", 3)
        (count,) = section.integers("size", 1)
        (rows,) = section.records(count, ("size", 1 + _node_count(kind)))
        yield kind, curves.get(entity, []) if dimension == 1 else [], rows[:, 1:]


def _curve_groups(file: GmshFile) -> dict[int, list[int]]:
    """The physical groups of each curve."""
    if (section := file.section("Entities")) is None:
        return {}

    def counted() -> list[int]:
        return section.records(section.integers("size", 1)[0], ("int", 1))[0].ravel().tolist()

    points, curves, _, _ = section.integers("size", 4)
    for _ in range(points):
        section.records(1, ("int", 1), ("double", 3))
        counted()
    groups = {}
    for _ in range(curves):
        tag, _ = section.records(1, ("int", 1), ("double", 6))
        groups[tag.item()] = counted()
        counted()
    return groups
