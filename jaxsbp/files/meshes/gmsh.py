"""The nodes, elements and named groups of a Gmsh file of version 2 or 4.1."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.decoding import decode
from jaxsbp.files.meshes.elements import Block, Mesh
from jaxsbp.files.meshes.gmsh_sections import GmshFile, Section, damaged
from jaxsbp.files.meshes.solids import Solids

# Gmsh's type numbers for the orders 1 to 10. Incomplete faces have nodes on their edges only.
_LINES = (1, 8, 26, 27, 28, *range(62, 67))
_TRIANGLES = (2, 9, 21, 23, 25, *range(42, 47))
_QUADRILATERALS = (3, 10, 36, 37, 38, *range(47, 52))
_INCOMPLETE = {3: (2, 9, 20, 22, 24, *range(52, 57)), 4: (3, 16, 39, 40, 41, *range(57, 62))}
# By type number: the corners, the order and the nodes of points, lines and faces.
_TYPES = (
    {15: (1, 1, 1)}
    | {kind: (2, q, q + 1) for q, kind in enumerate(_LINES, 1)}
    | {kind: (3, q, (q + 1) * (q + 2) // 2) for q, kind in enumerate(_TRIANGLES, 1)}
    | {kind: (4, q, (q + 1) ** 2) for q, kind in enumerate(_QUADRILATERALS, 1)}
    | {kind: (n, q, n * q) for n, kinds in _INCOMPLETE.items() for q, kind in enumerate(kinds, 1)}
)
# The same for solids.
_SOLIDS = (
    {4: (4, 1, 4), 11: (4, 2, 10), 29: (4, 3, 20), 30: (4, 4, 35), 31: (4, 5, 56), 137: (4, 3, 16)}
    | {32: (4, 4, 22), 33: (4, 5, 28), 7: (5, 1, 5), 19: (5, 2, 13), 14: (5, 2, 14)}
    | {118: (5, 3, 30), 119: (5, 4, 55), 120: (5, 5, 91), 6: (6, 1, 6), 18: (6, 2, 15)}
    | {13: (6, 2, 18), 90: (6, 3, 40), 91: (6, 4, 75), 106: (6, 5, 126), 5: (8, 1, 8)}
    | {17: (8, 2, 20), 12: (8, 2, 27), 92: (8, 3, 64), 93: (8, 4, 125), 94: (8, 5, 216)}
    | {99: (8, 3, 32), 100: (8, 4, 44), 101: (8, 5, 56)}
)
_GROUP_NAME = re.compile(r'^\s*([12])\s+([0-9]{1,18})\s+"(.*)"', re.M)

# An element type, the physical groups, and the tags of the nodes.
Group = tuple[int, list[int], np.ndarray]


def gmsh_mesh(file: GmshFile) -> Mesh:
    """A group that has no name goes by its number."""
    tags, points = gmsh_nodes(file)
    if (section := file.section("Elements")) is None:
        return Mesh(points, [])
    listed = _GROUP_NAME.findall(decode(file.body("PhysicalNames") or b""))
    names = {(int(dim), int(tag)): name for dim, tag, name in listed}
    if file.version == "4.1":
        groups = _elements_4(section, _entity_groups(file))
    else:
        groups = _elements_2(section, binary=file.binary_types is not None)
    blocks, solids = [], []
    for kind, physical, nodes in groups:
        index = np.searchsorted(tags, nodes).clip(max=len(tags) - 1)
        if (tags[index] != nodes).any():
            raise damaged("Elements", "refers to a node that the file does not hold")
        if kind in _SOLIDS:
            solids.append(Solids(*_SOLIDS[kind][:2], index, "gmsh"))
            continue
        corners, order, _ = _TYPES[kind]
        dim = min(corners - 1, 2)
        named = tuple(names.get((dim, abs(tag))) or str(abs(tag)) for tag in physical if tag)
        if corners > 1:
            blocks.append(Block(corners, order, index, named))
    section.finish()
    return Mesh(points, blocks, solids)


def gmsh_nodes(file: GmshFile) -> tuple[np.ndarray, np.ndarray]:
    """The tags (N,) by which elements refer to nodes, ascending, and the points (N, 3)."""
    if file.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(
            f"Gmsh format {file.version[:10]} is not read. "
            "Convert it with: gmsh old.msh -save -format msh41 -o new.msh"
        )
    section = file.section("Nodes") or file.section("ParametricNodes")
    if section is None:
        raise InputError("The Gmsh file has no $Nodes section. Mesh the model, then save it.")
    blocks = _nodes_4(section) if file.version == "4.1" else _nodes_2(section)
    section.finish()
    tags, points = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    unique, order = np.unique(tags, return_index=True)
    if len(unique) < len(tags):
        raise damaged(section.name, "gives two nodes the same tag")
    return unique, points[order]


def _nodes_2(section: Section) -> list[list[np.ndarray]]:
    count = section.text_count()
    limits.check_node_count(count)
    if section.name == "Nodes":
        return [section.records(count, ("int", 1), ("double", 3))]
    blocks = []
    for _ in range(count):
        tag, point, entity = section.records(1, ("int", 1), ("double", 3), ("int", 2))
        # Only curves and surfaces give their nodes parameters.
        if entity[0, 0] in (1, 2):
            section.records(1, ("double", int(entity[0, 0])))
        blocks.append([tag, point])
    return blocks


def _nodes_4(section: Section) -> list[list[np.ndarray]]:
    block_count, total, _, _ = section.integers("size", 4)
    limits.check_node_count(total)
    blocks = []
    for _ in range(block_count):
        dimension, _, parametric = section.integers("int", 3)
        (count,) = section.integers("size", 1)
        if not 0 <= dimension <= 3:
            raise damaged(section.name, f"has an entity of dimension {dimension}")
        (tags,) = section.records(count, ("size", 1))
        (values,) = section.records(count, ("double", 3 + (dimension if parametric else 0)))
        blocks.append([tags, values[:, :3]])
    if sum(len(tags) for tags, _ in blocks) != total:
        raise damaged(section.name, f"does not hold the {total} nodes that it announces")
    return blocks


def _node_count(kind: int) -> int:
    if kind in _SOLIDS:
        return _SOLIDS[kind][2]
    if kind not in _TYPES:
        raise InputError(f"Gmsh's element type {kind} is not read. Mesh to a lower order.")
    return _TYPES[kind][2]


def _elements_2(section: Section, *, binary: bool) -> Iterator[Group]:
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


def _elements_4(section: Section, groups: dict[tuple[int, int], list[int]]) -> Iterator[Group]:
    for _ in range(section.integers("size", 4)[0]):
        dimension, entity, kind = section.integers("int", 3)
        (count,) = section.integers("size", 1)
        (rows,) = section.records(count, ("size", 1 + _node_count(kind)))
        yield kind, groups.get((dimension, entity), []), rows[:, 1:]


def _entity_groups(file: GmshFile) -> dict[tuple[int, int], list[int]]:
    """By dimension and tag, the physical groups of curves, surfaces and their partitions."""
    groups: dict[tuple[int, int], list[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if (section := file.section(name)) is None:
            continue
        if partitioned := name == "PartitionedEntities":
            _, ghosts = section.integers("size", 2)
            section.records(ghosts, ("int", 2))
        for dim, count in enumerate(section.integers("size", 4)[:3]):
            for _ in range(count):
                (tag,), parent_dim = section.integers("int", 1), dim
                if partitioned:
                    parent_dim, _ = section.integers("int", 2)
                    _counted(section)
                section.records(1, ("double", 6 if dim else 3))
                physical = _counted(section)
                if dim:
                    # An entity between partitions may carry the groups of the one that it cuts.
                    groups[dim, tag] = physical if parent_dim == dim else []
                    _counted(section)
    return groups


def _counted(section: Section) -> list[int]:
    return section.records(section.integers("size", 1)[0], ("int", 1))[0].ravel().tolist()
