"""Numbers as people and programs write them."""

import math
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxsbp.errors import InputError
from jaxsbp.files import limits

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_GROUP_SPACES = "\xa0\u2009\u202f'\u2019"
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other}{_GROUP_SPACES}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_NUMBER = re.compile("|".join(p.pattern for p in (*_PLAIN.values(), *_GROUPED.values())))
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD", ".ee", other + _GROUP_SPACES)
    for mark, other in _OTHER_MARK.items()
}
_MISSING = re.compile(r"[+-]?(?:nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]?|\*+", re.I)
_NUMERIC_START = re.compile(r"[\W_]{0,3}\d")
_MESH_ROW = str.maketrans(",dD", " ee")
# More digits would overflow an array of integers.
_TOO_LONG = re.compile("[0-9]{19}")
# Fortran writes 3*0.5 for three times that value.
REPEAT = re.compile(r"\b([0-9]{1,7})\*([^\s,]+)")

Number = TypeVar("Number", int, float)


def is_number(field: str) -> bool:
    """Whether the field is a number with either decimal mark."""
    # "1," is a number followed by a separator.
    return _NUMBER.fullmatch(field) is not None and not field.endswith(",")


def is_missing(field: str) -> bool:
    """Whether the field is what a program writes in place of a number."""
    return bool(_MISSING.fullmatch(field))


def resembles_number(field: str) -> bool:
    """Whether the field is a number, a damaged one or a missing one, and so not a label."""
    return bool(_NUMERIC_START.match(field)) or is_missing(field)


def to_float(field: str, decimal: str, *, grouped: bool) -> float:
    """The field's value, or NaN. With `grouped`, the other mark may separate thousands."""
    if _PLAIN[decimal].fullmatch(field) or (
        _GROUPED[decimal].fullmatch(field) and (grouped or _OTHER_MARK[decimal] not in field)
    ):
        return float(field.translate(_TO_PYTHON[decimal]))
    return math.nan


def detect_decimal(fields: Sequence[str], separator: str) -> tuple[str, bool]:
    """The decimal mark of these fields, and whether they show the other one in thousands."""
    commas = [field for field in fields if "," in field and is_number(field)]
    for field in commas:
        if "." in field:
            return ("." if field.rfind(".") > field.rfind(",") else ","), True
    # Files with semicolons come from places where a point may separate thousands.
    if not commas and separator != ";":
        return ".", False
    points = [field for field in fields if "." in field]
    mark, marked = (",", commas) if len(commas) > len(points) else (".", points)
    if marked and all(
        _PLAIN[mark].fullmatch(field) and _GROUPED[_OTHER_MARK[mark]].fullmatch(field)
        for field in marked
    ):
        raise InputError(
            f"In {marked[0]!r} the {mark!r} may mark decimals or thousands. "
            "Pass decimal='.' or decimal=','."
        )
    return mark, False


def expanded(text: str) -> str:
    """The text with its repeats written out."""
    if "*" not in text:
        return text
    limits.check_size(sum(int(count) * (len(value) + 1) for count, value in REPEAT.findall(text)))
    return REPEAT.sub(lambda match: f"{match[2]} " * int(match[1]), text)


def parse_row(
    number: int, line: str, kind: Callable[[str], Number], min_count: int
) -> list[Number]:
    """The numbers on a line of a mesh, between blanks or commas."""
    try:
        values = [kind(word) for word in line.translate(_MESH_ROW).split()]
    except ValueError:
        values = None
    if values is None or len(values) < min_count or (kind is int and _TOO_LONG.search(line)):
        raise InputError(
            f"Line {number} ({line.strip()[:60]!r}) is not a row of {max(min_count, 1)} or more "
            f"{'whole ' * (kind is int)}numbers. Correct it, or export the mesh again."
        )
    return values
