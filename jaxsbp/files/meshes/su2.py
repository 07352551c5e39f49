"""The zones and markers of an SU2 file."""

import re
from collections import defaultdict

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.decoding import numbered_lines
from jaxsbp.files.meshes.elements import Block, Mesh, joined
from jaxsbp.files.meshes.solids import Solids
from jaxsbp.files.numerals import parse_row

# By VTK's type number, the corners, the order and the nodes of lines, faces and solids.
_FLAT = {3: (2, 1, 2), 5: (3, 1, 3), 9: (4, 1, 4), 21: (2, 2, 3), 22: (3, 2, 6), 23: (4, 2, 8)}
_FLAT |= {28: (4, 2, 9)}
_SOLID = {10: (4, 1, 4), 12: (8, 1, 8), 13: (6, 1, 6), 14: (5, 1, 5), 24: (4, 2, 10)}
_SOLID |= {25: (8, 2, 20), 26: (6, 2, 15), 27: (5, 2, 13), 29: (8, 2, 27), 32: (6, 2, 18)}
_KEYWORD = re.compile(r"\s*(\w+)\s*=(.*)")

Rows = list[tuple[int, str]]
# A keyword, its line number, its value, and the rows below it.
Entry = tuple[str, int, str, Rows]


def su2_mesh(text: str) -> Mesh:
    """All zones as one mesh. A marker answers to its name and to its number."""
    zones: list[list[Entry]] = [[]]
    rows: Rows = []
    announced = None
    for number, line in numbered_lines(text):
        line = line.partition("%")[0]
        if match := _KEYWORD.match(line):
            key, rows = match[1].upper(), []
            if key == "NZONE":
                announced = _count(number, match[2])
            elif key in ("IZONE", "NDIME") and any(entry[0] == "NPOIN" for entry in zones[-1]):
                zones.append([])
            zones[-1].append((key, number, match[2].strip(), rows))
        elif line.strip():
            rows.append((number, line))
    if announced not in (None, len(zones)):
        raise _damaged(f"announces {announced} zones and holds {len(zones)}")
    return joined({f"zone {k}": _zone(entries) for k, entries in enumerate(zones, 1)})


def _zone(entries: list[Entry]) -> Mesh:
    dim, points, blocks, solids = 0, None, [], []
    markers = [value for key, _, value, _ in entries if key == "MARKER_TAG"]
    names, mark = tuple[str, ...](), 0
    for key, number, value, rows in entries:
        if key in ("NPOIN", "NELEM", "MARKER_ELEMS") and _count(number, value) != len(rows):
            raise _damaged(f"has {key}= {value[:20]} on line {number}, and {len(rows)} rows follow")
        if key == "NMARK" and _count(number, value) != len(markers):
            raise _damaged(f"has NMARK= {value[:20]} on line {number}, and {len(markers)} markers")
        if key == "NDIME":
            dim = _count(number, value)
        elif key == "NPOIN":
            if dim not in (2, 3):
                raise _damaged("has no NDIME= 2 or NDIME= 3 above its points")
            points = np.array([parse_row(*row, float, dim)[:dim] for row in rows]).reshape(-1, dim)
        elif key == "MARKER_TAG":
            mark = int(value) if re.fullmatch("[0-9]{1,9}", value) else mark + 1
            names = tuple(filter(None, [value, "" if str(mark) in markers else str(mark)]))
        elif key in ("NELEM", "MARKER_ELEMS"):
            for kind, nodes in _elements(rows).items():
                if kind in _SOLID:
                    solids.append(Solids(*_SOLID[kind][:2], nodes))
                else:
                    blocks.append(Block(*_FLAT[kind][:2], nodes, () if key == "NELEM" else names))
    if points is None:
        raise _damaged("has a zone with no NPOIN=")
    return Mesh(points, blocks, solids)


def _elements(rows: Rows) -> dict[int, np.ndarray]:
    found, sizes = defaultdict(list), {kind: own[2] for kind, own in (_FLAT | _SOLID).items()}
    for number, line in rows:
        kind, *nodes = parse_row(number, line, int, 1)
        if kind not in sizes or len(nodes) < sizes[kind]:
            raise _damaged(f"has no element of a known type on line {number}")
        found[kind].append(nodes[: sizes[kind]])
    return {kind: np.array(nodes) for kind, nodes in found.items()}


def _count(number: int, value: str) -> int:
    return parse_row(number, value, int, 1)[0]


def _damaged(cause: str) -> InputError:
    return InputError(f"The SU2 file {cause}. Export the mesh again.")
