"""The triangles of an STL file, binary or text."""

import re

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.decoding import decode
from jaxsbp.files.numerals import to_float
from jaxsbp.files.polygons import MAX_COORDINATE
from jaxsbp.geometry.triangles import Triangles

_HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("vertices", "<f4", (3, 3)), ("attribute", "<u2")])
_KEYWORD = re.compile(r"^[ \t]*(vertex|endloop|endsolid)\b(.*)", re.I | re.M)


def parse_stl(data: bytes, encoding: str | None) -> Triangles:
    """The vertices of each facet. The stored normals are often wrong, and are not used."""
    count = int.from_bytes(data[_HEADER_BYTES - 4 : _HEADER_BYTES], "little")
    size = _HEADER_BYTES + count * _FACET.itemsize
    # Binary files may start with "solid" too, so the length decides.
    if count and len(data) >= size and not data[size:].strip(b"\0\r\n\x1a "):
        limits.check_triangle_count(count)
        with np.errstate(invalid="ignore"):
            triangles = np.frombuffer(data, _FACET, count, _HEADER_BYTES)["vertices"].astype(float)
    elif b"vertex" in data[: limits.MAX_LINE_LENGTH].replace(b"\0", b"").lower():
        triangles = _from_text(decode(data, encoding))
    else:
        raise InputError(
            f"This is not an STL file, or it is cut short: it has no vertex lines, and "
            f"{len(data):,} bytes where its {count:,} binary facets take {size:,}. "
            "Export it again."
        )
    for facet in np.flatnonzero(~(np.abs(triangles) < MAX_COORDINATE).all(axis=(1, 2)))[:1]:
        raise InputError(f"Facet {facet} has a coordinate that is not finite. Export it again.")
    return triangles


def _from_text(text: str) -> Triangles:
    limits.check_triangle_count(text.lower().count("endloop"))
    vertices: list[list[float]] = []
    loops, keyword = 0, ""
    for match in _KEYWORD.finditer(text):
        keyword, words = match[1].lower(), match[2].split()
        loops += keyword == "endloop"
        if keyword == "vertex":
            vertices.append([to_float(w, "," if "," in w else ".", grouped=False) for w in words])
            valid = len(words) == 3 and all(x == x for x in vertices[-1])
        else:
            valid = len(vertices) == 3 * loops
        if not valid:
            number = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"Line {number} ({match[0].strip()[:60]!r}) is not part of a facet of three "
                "vertices with three numbers each. Correct it, or export the file again."
            )
    if not loops or len(vertices) != 3 * loops:
        raise InputError("The file ends inside a facet, so it is cut short. Export it again.")
    return np.reshape(vertices, (-1, 3, 3))
