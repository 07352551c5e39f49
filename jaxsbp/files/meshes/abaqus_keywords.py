"""The keywords of an Abaqus input file, with their parameters and data lines."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.decoding import decode, numbered_lines
from jaxsbp.files.numerals import parse_row
from jaxsbp.files.paths import named_in_errors

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
# Far more files than a model is split into. Files that include each other reach it at once.
MAX_INCLUDED_FILES = 200


class Keyword(NamedTuple):
    """`name` and the keys of `parameters` are in upper case, with no blanks."""

    name: str
    parameters: dict[str, str]
    number: int
    rows: list[tuple[int, str]]

    def required(self, key: str) -> str:
        if not self.parameters.get(key):
            raise self.fault(f"has no {key}=", "Correct it")
        return self.parameters[key]

    def fault(self, cause: str, remedy: str = "Write the input file again") -> InputError:
        return InputError(f"*{self.name[:40]} on line {self.number} {cause}. {remedy}.")


def read_keywords(path: Path, encoding: str | None) -> list[Keyword]:
    """The keywords in order, with the lines of included files in their places."""
    keywords: list[Keyword] = []
    sizes: list[int] = []

    def read(file: Path) -> None:
        with named_in_errors(file):
            limits.check_file(file)
            sizes.append(file.stat().st_size)
            limits.check_size(sum(sizes))
        for number, line in _statements(decode(file.read_bytes(), encoding)):
            if line.startswith("*"):
                keyword = _keyword(number, line)
                if keyword.name != "INCLUDE":
                    keywords.append(keyword)
                if keyword.name in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in keyword.parameters:
                    if len(sizes) == MAX_INCLUDED_FILES:
                        raise keyword.fault(f"nests or joins over {MAX_INCLUDED_FILES} files")
                    read(_included(file, path, keyword.required("INPUT")))
            elif keywords:
                keywords[-1].rows.append((number, line))

    read(path)
    return keywords


def words(line: str) -> list[str]:
    """The fields of a line that are not empty, less their quotes."""
    return [word for field in _FIELD.findall(line) if (word := field.strip().replace('"', ""))]


def reals(number: int, line: str, min_count: int) -> list[float]:
    """The numbers on a line, where an empty field is zero."""
    filled = re.sub(r"(?:^|,)\s*(?=,)", ",0", line.rstrip(", \t"))
    return parse_row(number, filled, float, min_count)


def _included(parent: Path, main: Path, name: str) -> Path:
    places = [folder / name.replace("\\", "/") for folder in (parent.parent, main.parent, Path())]
    return next(filter(Path.exists, places), places[0])


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """The lines less the comments. Parameters after a comma may go on on the next line."""
    held: list[tuple[int, str]] = []
    for number, line in numbered_lines(text):
        if (line := line.strip()).startswith("**"):
            continue
        if held and held[0][1][0] + held[0][1][-1] == "*," and line[0] != "*" and "=" in line:
            held = [(held[0][0], held[0][1] + line)]
        else:
            yield from held
            held = [(number, line)]
    yield from held


def _keyword(number: int, line: str) -> Keyword:
    def normal(word: str) -> str:
        return "".join(word.split()).upper()

    name, *rest = words(line)
    pairs = (word.partition("=") for word in rest)
    parameters = {normal(key): value.strip() for key, _, value in pairs}
    return Keyword(normal(name[1:]), parameters, number, [])
