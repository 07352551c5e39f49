"""The options that several commands share, and a parser that reports in one line."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxsbp.construction.options import MAX_DEGREE
from jaxsbp.files.limits import MAX_NODES

# The options of the readers, which have the same names here.
READER_OPTIONS = ("columns", "decimal", "encoding", "skip_lines", "variable")
_NEGATIVE = re.compile(r"-[0-9.]")


class UsageError(Exception):
    """The arguments do not fit the command."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        raw = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=raw, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def escape_negative_values(arguments: Sequence[str]) -> list[str]:
    """argparse takes -1e-3 and -x+1 for options, unless a space leads them."""
    return [
        " " + word if _NEGATIVE.match(word) or before == "--level-set" else word
        for before, word in zip(["", *arguments], arguments, strict=False)
    ]


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text.strip()!r:.40} is not a finite number")


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{value:g} is not positive")
    return value


def whole(minimum: int, maximum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if (value := number(text)) % 1 or not minimum <= value <= maximum:
            raise argparse.ArgumentTypeError(f"give a whole number from {minimum} to {maximum:,}")
        return int(value)

    return parse


def path(text: str) -> Path:
    return Path(text[1:] if text[:1] == " " and _NEGATIVE.match(text, 1) else text)


def _column(text: str) -> int | str:
    return int(text) if re.fullmatch(r" ?-?[0-9]{1,9}", text) else text


def add_degree(parser: argparse.ArgumentParser, default: int) -> None:
    text = f"the degree of the operators, 1 to {MAX_DEGREE} (default {default})"
    parser.add_argument("--degree", "-p", type=whole(1, MAX_DEGREE), metavar="P", help=text)
    parser.set_defaults(default_degree=default)


def add_picture(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--picture", type=path, metavar="FILE", help="a .png, .pdf or .svg file")
    group.add_argument("--no-picture", action="store_true", help="draw nothing")


def add_surface(parser: argparse.ArgumentParser) -> None:
    text = "in 3D, draw the boundary or its parts of these names, and write .vtu and .pvd on it"
    parser.add_argument("--surface", nargs="*", metavar="NAME", help=text)


def add_output(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("-o", "--output", type=path, action="append", metavar="FILE", help=text)


def add_geometry(parser: argparse.ArgumentParser, source: str) -> None:
    """The source, and all that says where the domain and the nodes are."""
    parser.add_argument("source", nargs="?", type=path, metavar="FILE", help=source)
    add_degree(parser, 2)
    add = parser.add_argument_group("domain (all parts are intersected)").add_argument
    many: dict[str, Any] = {"type": number, "nargs": "+"}
    add("--box", **many, metavar="X", help="X0 X1 [Y0 Y1 [Z0 Z1]] (default: round nodes or shapes)")
    add("--periodic", nargs="+", choices=list("xyz"), metavar="AXIS", help="x, y or z: repeats")
    add("--hole", **many, action="append", metavar="X", help="a ball to leave out: centre, radius")
    add("--level-set", action="append", metavar="EXPR", help="keep where EXPR >= 0")
    one_file: dict[str, Any] = {"type": path, "metavar": "FILE"}
    add("--shape", **one_file, action="append", help="an airfoil, an outline or a closed surface")
    add("--naca", metavar="DIGITS", help="a four-digit section as a body")
    add("--inside", action="store_true", help="keep the inside of the bodies, not the outside")
    add("--mesh", **one_file, help="keep what a 2D or 3D mesh covers")
    add("--chord", type=positive, metavar="C", help="the length of a 2D body")
    add("--angle", type=number, metavar="DEG", help="its angle of attack")
    add("--position", type=number, nargs=2, metavar=("X", "Y"), help="its leading edge")
    add("--resolution", type=int, metavar="N", help="fit a surface smoothly, on N intervals")
    add = parser.add_argument_group("nodes (generated, unless FILE holds some)").add_argument
    add("--count", "-n", type=whole(1, MAX_NODES), metavar="N", help="how many to generate")
    add("--grading", type=positive, metavar="G", help="far spacing over that at the shapes")
    add("--seed", type=whole(0, 2**32 - 1), metavar="S", help="of the random draw (default 0)")
    add("--repair", action="store_true", help="move or add given nodes until a norm exists")
    add_reading(parser)


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading an ambiguous FILE").add_argument
    add("--columns", type=_column, nargs="+", metavar="C", help="names, or positions from 0")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--skip-lines", type=int, metavar="N", help="lines to drop from the top")
    add("--variable", metavar="NAME", help="the array of a .npz or .mat file")
