"""Legacy VTK files of POLYDATA, text or binary, which meshio does not read."""

import re
from collections import defaultdict

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.meshes.elements import Block, Mesh

_HEADER = re.compile(
    rb"# vtk DataFile[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)\s+DATASET\s+POLYDATA\b", re.I
)
_POINTS = re.compile(rb"POINTS[ \t]+([0-9]{1,9})[ \t]+(\w+)[ \t\r]*\n?", re.I)
_SECTION = re.compile(
    rb"(VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS)[ \t]+([0-9]{1,9})[ \t]+([0-9]{1,9})[ \t\r]*\n?"
    rb"|POINT_DATA|CELL_DATA",
    re.I,
)
_ARRAY = re.compile(rb"\s*(?:OFFSETS|CONNECTIVITY)[ \t]+(\w+)[ \t\r]*\n?", re.I)
_TYPES = {b"float": ">f4", b"double": ">f8", b"int": ">i4", b"long": ">i8"}
_TYPES |= {b"vtktypeint32": ">i4", b"vtktypeint64": ">i8"}


def polydata_mesh(data: bytes) -> Mesh | None:
    """The points, lines and faces, or None if this is another kind of file."""
    if not (header := _HEADER.search(data)):
        return None
    cursor = _Cursor(data, header.end(), binary=header[1].upper() == b"BINARY")
    if not (match := cursor.find(_POINTS)):
        raise _damaged("has no POINTS")
    points = cursor.numbers(3 * int(match[1]), match[2]).reshape(-1, 3)
    found: dict[int, list[list[int]]] = defaultdict(list)
    while (match := cursor.find(_SECTION)) and match[1]:
        kind = match[1].upper()
        for cell in _cells(cursor, int(match[2]), int(match[3])):
            size = {b"LINES": 2, b"TRIANGLE_STRIPS": 3}.get(kind, len(cell))
            if kind != b"VERTICES" and size > 1:
                found[size] += [cell[k : k + size] for k in range(len(cell) - size + 1)]
    return Mesh(points, [Block(size, 1, np.array(cells), ()) for size, cells in found.items()])


class _Cursor:
    def __init__(self, data: bytes, position: int, *, binary: bool) -> None:
        self.data, self.position, self.binary = data, position, binary

    def find(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        if match := pattern.search(self.data, self.position):
            self.position = match.end()
        return match

    def numbers(self, count: int, kind: bytes) -> np.ndarray:
        try:
            if self.binary:
                values = np.frombuffer(self.data, _TYPES[kind.lower()], count, self.position)
                self.position += values.nbytes
                with np.errstate(invalid="ignore"):
                    return values.astype(float)
            words = self.data[self.position :].split(None, count)
            rest = words.pop() if len(words) > count else b""
            if rest[:1].isdigit() or rest[:1] == b"-":
                raise _damaged("holds more numbers than it announces")
            self.position = len(self.data) - len(rest)
            return np.array([float(word) for word in words]).reshape(count)
        except InputError:
            raise
        except (KeyError, ValueError):
            raise _damaged(f"does not hold the {count:,} numbers that it announces") from None

    def indices(self, count: int) -> list[int]:
        """From version 5 on, a line gives their type."""
        array = self.find(_ARRAY) if _ARRAY.match(self.data, self.position) else None
        values = self.numbers(count, array[1] if array else b"int")
        if not ((values >= 0) & (values < 2**53)).all() or (values % 1).any():
            raise _damaged("has an index that is not a whole number")
        return values.astype(int).tolist()


def _cells(cursor: _Cursor, count: int, size: int) -> list[list[int]]:
    if _ARRAY.match(cursor.data, cursor.position):
        offsets, nodes = cursor.indices(count), cursor.indices(size)
        return [nodes[start:end] for start, end in zip(offsets, offsets[1:], strict=False)]
    numbers, cells, start = cursor.indices(size), [], 0
    while start < size:
        cells.append(numbers[start + 1 : (start := start + 1 + numbers[start])])
    if (len(cells), start) != (count, size):
        raise _damaged(f"does not hold the {count:,} cells that it announces")
    return cells


def _damaged(cause: str) -> InputError:
    return InputError(f"The VTK file of POLYDATA {cause}. Export it again.")
