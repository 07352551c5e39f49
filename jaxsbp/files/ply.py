"""The vertices and faces of a PLY file, binary or text. Faces may differ in their sizes."""

import re
from typing import NamedTuple

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.polygons import Polygons

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_HEADER = re.compile(rb"\s*ply\s(.*?[\r\n])end_header[ \t]*(?:\r\n|\n|\r)", re.S | re.I)


class _Property(NamedTuple):
    """A list has a `length`, which is the type of the count before its values."""

    name: str
    value: np.dtype
    length: np.dtype | None


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]


def parse_ply(data: bytes) -> Polygons:
    if not (header := _HEADER.match(data.removeprefix(b"\xef\xbb\xbf"))):
        raise InputError("This is not a PLY file: it has no lines from ply to end_header.")
    body, found, start = header.string[header.end() :], {}, 0
    text, elements = _elements(header[1].decode("latin-1"))
    try:
        # Text becomes binary, in which every number is a double.
        body = np.array(body.split(), float).tobytes() if text else body
        for element in elements:
            found[element.name], start = _read(body, start, element)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"The data do not match the header, so the file may be cut short ({error!s:.80}). "
            "Export it again."
        ) from error
    if body[start:] if text else body[start:].strip(b"\0\r\n\x1a "):
        raise InputError("The file holds more data than its header lists. Export it again.")
    vertex, face = found.get("vertex", {}), found.get("face", {})
    if not set("xyz") <= set(vertex) or any((vertex[axis][1] != 1).any() for axis in "xyz"):
        raise InputError("The header lists no vertices with x, y and z. Export the file again.")
    none = np.zeros(0, int), np.zeros(0, int)
    corners, counts = face.get("vertex_indices") or face.get("vertex_index") or none
    return Polygons(np.column_stack([vertex[axis][0] for axis in "xyz"]), corners, counts, None)


def _elements(header: str) -> tuple[bool, list[_Element]]:
    """Whether the data are text, and what they hold."""
    order, elements = "", list[_Element]()

    def kind(word: str) -> np.dtype:
        known = np.dtype(_TYPES.get(word) or re.findall(r"^(?:u?int|float)\d\d?$", word)[0])
        return np.dtype(float) if order == "=" else np.dtype(order + known.char)

    for line in header.splitlines():
        try:
            match line.split():
                case ["format", name, _]:
                    order = _ORDERS[name]
                case ["element", name, rows] if order and int(rows) >= 0:
                    elements.append(_Element(name, int(rows), []))
                case ["property", "list", length, value, name]:
                    elements[-1].properties.append(_Property(name, kind(value), kind(length)))
                case ["property", value, name]:
                    elements[-1].properties.append(_Property(name, kind(value), None))
                case ["format" | "element" | "property", *_]:
                    raise ValueError
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"The header's line {line[:60]!r} is not valid PLY. Export the file again."
            ) from None
    return order == "=", elements


def _read(
    body: bytes, start: int, element: _Element
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], int]:
    """Each property's values and how many of them each row has, and where the element ends."""
    runs, left, ahead = [], element.rows if element.properties else 0, element.rows
    while left:
        # Rows are read in runs whose lists are as long as those of the first.
        fields, end = list[tuple](), start
        for k, (_, value, length) in enumerate(element.properties):
            count = 1 if length is None else int(np.frombuffer(body, length, 1, end)[0])
            fields += [(f"n{k}", length)] * (length is not None) + [(f"v{k}", value, (count,))]
            end = start + np.dtype(fields).itemsize
        fitting = max((len(body) - start) // (end - start), 1)
        rows = np.frombuffer(body, fields, min(left, ahead, fitting), start)
        for name in (field[0] for field in fields if len(field) == 2):
            rows = rows[: np.append(rows[name] != rows[name][0], True)[1:].argmax() + 1]
        runs.append(rows)
        left, start, ahead = left - len(rows), start + rows.nbytes, 2 * len(rows)
    result = {}
    for k, (name, _, _) in enumerate(element.properties):
        columns = [run[f"v{k}"] for run in runs] or [np.zeros((0, 1))]
        counts = np.repeat([c.shape[1] for c in columns], list(map(len, columns)))
        with np.errstate(invalid="ignore"):
            result[name] = np.concatenate(columns, axis=None).astype(float), counts
    return result, start
