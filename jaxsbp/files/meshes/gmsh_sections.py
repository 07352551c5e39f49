"""The sections of a Gmsh file, and their numbers in either the text or the binary form."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jaxsbp.errors import InputError
from jaxsbp.files.decoding import decode

# The types of the format's specification: int, size_t and double.
Kind = Literal["int", "size", "double"]

_FORMAT = re.compile(rb"\$MeshFormat\s+([0-9.]+)[ \t]+([01])[ \t]+([48])[ \t]*\r?\n")
# Every whole number up to this one is exact as a double.
_MAX_TAG = 2**53


def damaged(section: str, cause: str) -> InputError:
    """The error for a section that breaks the format."""
    return InputError(f"The Gmsh section ${section} {cause}. Save the mesh again from Gmsh.")


class Section:
    """A cursor over the numbers of one section."""

    def __init__(self, name: str, body: bytes, binary_types: dict[Kind, str] | None) -> None:
        self.name = name
        self._types = binary_types
        self._body = body
        self._words = [] if binary_types else body.split()
        self._position = 0

    def records(self, count: int, *fields: tuple[Kind, int]) -> list[NDArray]:
        """Read `count` records. Each field (kind, length) gives an array (count, length)."""
        if self._types:
            layout = np.dtype([("", self._types[kind], (length,)) for kind, length in fields])
            start = self._advance(count * layout.itemsize, len(self._body))
            block = np.frombuffer(self._body, layout, count, start)
            parts = [block[name] for name in layout.names or ()]
        else:
            lengths = [length for _, length in fields]
            start = self._advance(count * sum(lengths), len(self._words))
            try:
                block = np.array([float(word) for word in self._words[start : self._position]])
            except ValueError as error:
                raise damaged(self.name, f"is damaged ({str(error)[:80]})") from None
            parts = np.split(block.reshape(count, sum(lengths)), np.cumsum(lengths)[:-1], axis=1)
        return [self._cast(part, kind) for part, (kind, _) in zip(parts, fields, strict=True)]

    def integers(self, kind: Kind, count: int) -> list[int]:
        """Read `count` whole numbers."""
        return self.records(1, (kind, count))[0][0].tolist()

    def remaining_integers(self) -> list[int]:
        """Read all that is left, as numbers of type int."""
        size = np.dtype(self._types["int"]).itemsize if self._types else 1
        left = (len(self._body if self._types else self._words) - self._position) // size
        return self.records(left, ("int", 1))[0].ravel().tolist()

    def text_count(self) -> int:
        """Read the count that opens a section of version 2, which is text in binary files too."""
        if not self._types:
            return self.integers("size", 1)[0]
        line = re.match(rb"([0-9]{1,18})\r?\n", self._body)
        if not line:
            raise damaged(self.name, "does not start with a count")
        self._position = line.end()
        return int(line[1])

    def finish(self) -> None:
        """Check that the counts accounted for the whole section."""
        if self._body[self._position :].strip() if self._types else self._words[self._position :]:
            raise damaged(self.name, "holds more than its counts say")

    def _advance(self, step: int, end: int) -> int:
        start = self._position
        if not 0 <= step <= end - start:
            raise damaged(self.name, "holds less than its counts say")
        self._position += step
        return start

    def _cast(self, values: NDArray, kind: Kind) -> NDArray:
        if kind == "double":
            return values.astype(np.float64)
        if not np.all((np.abs(values) <= _MAX_TAG) & (values == np.round(values))):
            raise damaged(self.name, "has a count or a tag that is not a whole number")
        return values.astype(np.int64)


@dataclass(frozen=True, repr=False)
class GmshFile:
    """A Gmsh file whose sections are parsed on request, so that no one of them blocks another."""

    data: bytes
    version: str
    binary_types: dict[Kind, str] | None

    def body(self, name: str) -> bytes | None:
        """The bytes between $name and $Endname, or None if there is no such section."""
        pattern = re.compile(rb"\$%b[ \t]*\r?\n" % name.encode())
        if not (opening := pattern.search(self.data)):
            return None
        end = self.data.find(b"$End" + name.encode(), opening.end())
        if end < 0:
            raise damaged(name, "has no end, so the file is cut short")
        body = self.data[opening.end() : end]
        # Files of results may repeat their mesh for each time step.
        for other in pattern.finditer(self.data, end):
            if not self.data.startswith(body + b"$End", other.end()):
                raise InputError(
                    f"The Gmsh file is in parts, with several ${name} sections. Open it in Gmsh, "
                    "and save it again."
                )
        return body

    def section(self, name: str) -> Section | None:
        """A cursor over a section of numbers, such as Nodes, Entities or Elements."""
        body = self.body(name)
        return None if body is None else Section(name, body, self.binary_types)


def open_gmsh(data: bytes, encoding: str | None = None) -> GmshFile | None:
    """The file's version and form, or None if it has no $MeshFormat section."""
    header = _FORMAT.search(data)
    if header and header[2] == b"1":
        # A binary file writes the integer 1 here to show its byte order.
        order = "<" if data[header.end() : header.end() + 1] == b"\1" else ">"
        size = f"{order}u{header[3].decode()}"
        types: dict[Kind, str] = {"int": f"{order}i4", "size": size, "double": f"{order}f8"}
        return GmshFile(data, header[1].decode(), types)
    if b"$MeshFormat" not in data.replace(b"\0", b""):
        return None
    data = decode(data, encoding).encode(errors="replace")
    header = _FORMAT.search(data)
    if not header:
        raise damaged("MeshFormat", "does not give a version, a file type and a data size")
    return GmshFile(data, header[1].decode(), None)
