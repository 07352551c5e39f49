"""The nodes, elements and sets of one Abaqus part."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.limits import MAX_COORDINATE
from jaxsbp.files.meshes.abaqus_keywords import Keyword, reals
from jaxsbp.files.meshes.elements import Block, Mesh
from jaxsbp.files.meshes.solids import FACES, Solids
from jaxsbp.files.numerals import parse_row

# The families of element types. The group is the number of nodes.
_SOLID = re.compile(r"(?:[A-Z]{0,3}C3D|COH3D|SC|CSS)(4|5|6|8|10|13|15|20|27)")
_FACE = re.compile(
    r"(?:D?C?C(?:PS|PEG?|G?AX|2D)|AC(?:2D|AX)|COH(?:2D|AX)|(?:SF)?M3D|R3D|D?S|STRI)([34689])(?![0-46-9])"
)
_LINE = re.compile(r"T[23]D[23]|(?:B|PIPE)[23][123]|RB?[23]D2|[RSM]AX[12]|DC1D[23]|D$")
# Masses, springs and the like, which cover no space.
_POINTLIKE = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|GAP|DCOUP")
# By the number of nodes, that of corners.
_FACE_CORNERS = {3: 3, 4: 4, 6: 3, 8: 4, 9: 4}
_SOLID_CORNERS = {4: 4, 5: 5, 6: 6, 8: 8, 10: 4, 13: 5, 15: 6, 20: 8, 27: 8}


@dataclass
class Part:
    """Everything goes by its label. An element is its dimension and its nodes."""

    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: dict[int, tuple[int, list[int]]] = field(default_factory=dict)
    # By name, the labels of nodes, and those of elements with a side from 1, or 0 for the whole.
    node_sets: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    sides: dict[str, list[tuple[int, int]]] = field(default_factory=lambda: defaultdict(list))
    unread: str = ""

    def add_nodes(self, keyword: Keyword, origin: np.ndarray, axes: np.ndarray) -> list[int]:
        """Add nodes that are given in a local frame, and return their labels."""
        system, labels = keyword.parameters.get("SYSTEM", "R").upper(), []
        if system not in ("R", "C"):
            raise keyword.fault(f"has SYSTEM={system}, which is not read", "Give x, y and z")
        for number, line in keyword.rows:
            label, *x = [*reals(number, line, 2), 0.0, 0.0][:4]
            if not all(abs(value) < MAX_COORDINATE for value in x):
                raise keyword.fault(f"has a coordinate that is not finite on line {number}")
            if system == "C":
                x[:2] = x[0] * np.cos(np.radians(x[1])), x[0] * np.sin(np.radians(x[1]))
            x = (origin + x @ axes).tolist()
            if not label.is_integer() or self.nodes.get(int(label), x) != x:
                raise keyword.fault(f"has a repeated or damaged label on line {number}")
            self.nodes[int(label)] = x
            labels.append(int(label))
        return labels

    def add_elements(self, keyword: Keyword) -> list[int]:
        """Add elements, and return their labels."""
        kind = keyword.required("TYPE").upper()
        if _POINTLIKE.match(kind):
            return []
        face = _FACE.match(kind)
        match = face or _SOLID.match(kind)
        if not (match or _LINE.match(kind)):
            self.unread = f"Elements of type {kind[:20]} are not read. Mesh with another type."
            return []
        rows = [parse_row(*row, int, 1 if match else 3) for row in keyword.rows]
        if match:
            # A long row goes on on the next line.
            numbers, width = [n for row in rows for n in row], 1 + int(match[1])
            if len(numbers) % width:
                raise keyword.fault(f"has an element without the {width - 1} nodes of {kind}")
            rows = [numbers[k : k + width] for k in range(0, len(numbers), width)]
        elif re.match("(B|PIPE)31", kind):
            # A further node only orients the beam.
            rows = [row[:3] for row in rows]
        for label, *nodes in rows:
            element = (2 if face else 3, nodes) if match else (1, nodes[:3])
            if self.elements.setdefault(label, element) != element:
                raise keyword.fault(f"repeats the label {label}")
        return [row[0] for row in rows]

    def drop_reference_points(self) -> None:
        """Keep only the nodes of elements."""
        used = {label for _, nodes in self.elements.values() for label in nodes}
        self.nodes = {label: x for label, x in self.nodes.items() if label in used or self.unread}

    def mesh(self) -> Mesh:
        index = {label: k for k, label in enumerate(self.nodes)}
        points = np.reshape(list(self.nodes.values()), (-1, 3))
        groups: dict[tuple[int, int, str], list[list[int]]] = defaultdict(list)
        members = [(dim, nodes, "") for dim, nodes in self.elements.values()]
        for name, sides in self.sides.items():
            members += [(*part, name) for side in sides for part in self._side(*side)]
        for dim, nodes, name in members:
            for label in (label for label in nodes if label not in index):
                raise InputError(
                    f"An element refers to node {label}, which is missing. Export the mesh again."
                )
            groups[dim, len(nodes), name].append([index[label] for label in nodes])
        blocks, solids = [], []
        for (dim, count, name), rows in groups.items():
            names = (name,) if name else ()
            if dim == 3:
                corners = _SOLID_CORNERS[count]
                # Of 27 nodes, the one in the centre comes before those of the faces.
                own = np.delete(rows, [20] if count == 27 else [], axis=1)
                solids.append(Solids(corners, 1 + (count > corners), own, "abaqus"))
            elif dim == 2:
                blocks.append(Block(_FACE_CORNERS[count], 1 + (count > 4), np.array(rows), names))
            else:
                lines = _ends_first(points, np.array(rows))
                blocks.append(Block(2, count - 1, lines, names))
        node_sets = [
            (name, np.array([index[label] for label in labels if label in index], int))
            for name, labels in self.node_sets.items()
        ]
        return Mesh(points, blocks, solids, node_sets, unread=self.unread)

    def _side(self, label: int, side: int) -> list[tuple[int, list[int]]]:
        """The dimension and the nodes of a line or a face, or of one side of a face or a solid."""
        dim, nodes = self.elements.get(label, (0, []))
        if dim < 2 or not side:
            return [(dim, nodes)] if dim in (1, 2) else []
        corners = (_FACE_CORNERS if dim == 2 else _SOLID_CORNERS)[len(nodes)]
        if side > (corners if dim == 2 else len(FACES["abaqus"][corners])):
            raise InputError(f"Element {label} has no side {side}. Correct the surface.")
        if dim == 3:
            return [(2, [nodes[int(k)] for k in FACES["abaqus"][corners][side - 1]])]
        return [(1, [nodes[side - 1], nodes[side % corners], *nodes[corners + side - 1 :][:1]])]


def _ends_first(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Abaqus lists the inner node of a line second, and some programs that write for it last."""
    if lines.shape[1] == 2:
        return lines
    a, b, c = np.moveaxis(points[lines], 1, 0)
    second = np.linalg.norm(c - a, axis=1) > np.linalg.norm(b - a, axis=1)
    return np.where(second[:, None], lines[:, [0, 2, 1]], lines)
