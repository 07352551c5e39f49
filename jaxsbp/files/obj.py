"""The vertices and faces of a Wavefront OBJ file."""

import re

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.files.numerals import to_float
from jaxsbp.files.polygons import Polygons

_STATEMENT = re.compile(r"^[ \t]*(v|f|g|o|surf)(?![^ \t\r\n])([^#\r\n]*)", re.M)


def parse_obj(text: str) -> Polygons:
    """A face is named by its groups, or else by its object, unless all faces are named alike."""
    # A backslash continues a line. The blank in its place keeps the positions, for messages.
    joined = re.sub(r"\\\r?\n", lambda match: " " * len(match[0]), text).replace("\r", "\n")
    vertices: list[list[float]] = []
    corners: list[int] = []
    counts, names, name = [], [], tuple[str, ...]()
    for match in _STATEMENT.finditer(joined):
        keyword, words = match[1], match[2].split()
        try:
            if keyword == "v":
                x, y, z = (to_float(w, "," if "," in w else ".", grouped=False) for w in words[:3])
                if not np.isfinite(x + y + z):
                    raise ValueError
                vertices.append([x, y, z])
            elif keyword == "f":
                numbers = [int(word.partition("/")[0]) for word in words]
                if len(numbers) < 3 or not all(0 < abs(k) < 2**62 for k in numbers):
                    raise ValueError
                corners += [k - 1 if k > 0 else len(vertices) + k for k in numbers]
                counts.append(len(numbers))
                names.append(name)
            elif keyword == "surf":
                raise ValueError
            else:
                name = tuple(words) if keyword == "g" or not words else (" ".join(words),)
        except ValueError:
            line = len((text[: match.start()] + ".").splitlines())
            raise InputError(
                f"Line {line} ({match[0].strip()[:60]!r}) is neither a vertex of three numbers nor "
                "a face of three or more vertices. Correct it, or export it again as polygons."
            ) from None
    faces = np.array(corners, int), np.array(counts, int)
    return Polygons(np.reshape(vertices, (-1, 3)), *faces, names if len(set(names)) > 1 else None)
