"""The outlines in a text file, less the notes below them."""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np
import shapely

from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.decoding import numbered_lines
from jaxsbp.files.numerals import is_missing, is_number
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.outlines.rings import ordered, parse_points
from jaxsbp.files.tables import fields

# A table that ends within this fraction of the chord from the trailing edge lacks no row.
TRAILING_EDGE_GAP = 1e-3

_WORD = re.compile(r"[^\W\d_]{2,}")
_DATE = re.compile(r"\W*[0-9]{1,4}([./-])[0-9]{1,2}\1[0-9]{1,4}\b")
_DECIMAL = re.compile(r"\W*\w?[.,][0-9]|\W*[0-9]+[.,][0-9]")


class Run(NamedTuple):
    """Rows on consecutive lines. `above` holds the other lines since the run before."""

    first: int
    last: int
    above: list[tuple[int, str]]


def parse_outlines(text: str, options: ReaderOptions, *, xyz: bool = False) -> list[np.ndarray]:
    """The points of each outline. Blank lines, comments or titles may part several."""
    lines, skip = text.split("\n"), options.skip_lines or 0

    def parse(last: int, dropped: set[int]) -> np.ndarray:
        kept = ("" if k in dropped else line for k, line in enumerate(lines[:last], 1))
        return parse_points("\n".join(kept), options, xyz=xyz)

    runs, below = _runs([line for line in numbered_lines(text) if line[0] > skip])
    if not 0 < len(runs) <= TUNING.max_outline_blocks or (len(runs) == 1 and not below):
        return [parse(len(lines), set())]
    between = {number for run in runs[1:] for number, _ in run.above}
    try:
        points = parse(runs[-1].last, between)
    except InputError:
        # The whole text has the same fault or an earlier one, and reports it.
        return [parse(len(lines), set())]
    sizes = [run.last - run.first + 1 for run in runs]
    finite = (np.abs(points) < limits.MAX_COORDINATE).all()
    if not (finite and sum(sizes[1:]) <= len(points) <= limits.MAX_OUTLINE_POINTS):
        return [parse(len(lines), set())]
    blocks = np.split(points, len(points) - np.cumsum(sizes[:0:-1], dtype=int)[::-1])
    count = next((k for k in range(1, len(runs)) if _are_notes(runs, blocks, k)), len(runs))
    below, last = (below if count == len(runs) else runs[count].above), runs[count - 1].last
    if below and not _is_note(*below[0], last, blocks[:count]):
        last = len(lines)
    titles = [line for run in runs[1:count] for line in run.above]
    if all(_is_title(line) for _, line in titles) and _are_separate_outlines(blocks[:count]):
        parse(last, {number for number, _ in titles})
        return blocks[:count]
    return [parse(last, set())]


def _runs(lines: list[tuple[int, str]]) -> tuple[list[Run], list[tuple[int, str]]]:
    """The runs of rows of the commonest kind, and the lines below the last."""
    content = [(k, fields.bare_line(s)) for k, s in lines if fields.comment_text(s) is None]
    content = [(number, line) for number, line in content if line.strip(' \t,;|"')]
    if not content:
        return [], []
    sample = fields.sample([line for _, line in content])
    separator = fields.detect_separator(sample)
    kind, _ = fields.typical_row(sample, separator)
    runs: list[Run] = []
    others = []
    for number, line in content:
        if tuple(map(is_number, fields.split(line, separator))) != kind:
            others.append((number, line))
        elif runs and runs[-1].last == number - 1:
            runs[-1] = runs[-1]._replace(last=number)
        else:
            runs.append(Run(number, number, others))
            others = []
    return (runs, others) if sum(kind) > 1 and all(kind) else ([], [])


def _is_title(line: str) -> bool:
    """Whether the line has words, and does not start as a row does."""
    return not _DECIMAL.match(line) and not all(map(is_missing, _WORD.findall(line)))


def _is_note(number: int, line: str, last_row: int, blocks: list[np.ndarray]) -> bool:
    """Whether the first line below the rows is certainly no damaged row."""
    worded, apart = bool(_DATE.match(line)) or _is_title(line), number > last_row + 1
    if not _ends_with_airfoil(blocks):
        return worded and apart
    x = blocks[-1][:, 0]
    at_trailing_edge = x.max() - x[-1] <= TRAILING_EDGE_GAP * np.ptp(x)
    if apart:
        return worded or at_trailing_edge
    return worded and (at_trailing_edge or not re.search("[0-9]", line))


def _are_notes(runs: list[Run], blocks: list[np.ndarray], count: int) -> bool:
    """Whether the first `count` blocks end with a whole airfoil, and the rest only tabulate values.

    Such a table, as of a polar, runs one way. It has a caption, or lies far from the airfoil.
    """
    steps = [np.diff(block[:, 0]) for block in blocks[count:]]
    if not all((step >= 0).all() or (step <= 0).all() for step in steps):
        return False
    if not _ends_with_airfoil(blocks[:count]):
        return False
    data, rest = np.vstack(blocks[:count]), np.vstack(blocks[count:])
    # Two blocks that each run one way may be the surfaces of another airfoil.
    if any(_is_whole_airfoil(np.vstack(blocks[k : k + 2])) for k in range(count, len(blocks))):
        return False
    beyond = np.maximum(data.min(axis=0) - rest, rest - data.max(axis=0)).max(axis=1)
    far = beyond > TUNING.airfoil_edge_tolerance * np.ptp(data[:, 0])
    return bool(runs[count].above) or bool(far.all())


def _ends_with_airfoil(blocks: list[np.ndarray]) -> bool:
    return _is_whole_airfoil(blocks[-1]) or _is_whole_airfoil(np.vstack(blocks))


def _is_whole_airfoil(points: np.ndarray) -> bool:
    """Whether the points run from a trailing edge round the nose, and all the way back."""
    if len(points) < 3 or (points.shape[1] == 3 and np.ptp(points[:, 2])):
        return False
    ring, airfoil = ordered(points, dat=True)
    x = ring[:, 0] - ring[:, 0].min()
    return airfoil and bool(x[-1] > (1 - TUNING.airfoil_edge_region) * x.max())


def _are_separate_outlines(blocks: list[np.ndarray]) -> bool:
    """Whether the blocks are outlines of their own, and not stretches of one."""
    if len(blocks) < 2 or (shortest := min(map(len, blocks))) < 3:
        return False
    if blocks[0].shape[1] == 3 and np.ptp(np.vstack(blocks)[:, 2]):
        return False
    for block in blocks:
        edges = np.linalg.norm(np.roll(block, -1, axis=0) - block, axis=1)
        collinear = not shapely.convex_hull(shapely.multipoints(block[:, :2])).area
        if collinear or edges[-1] > TUNING.max_closing_edge_ratio * edges[:-1].max():
            return False
    rings = [shapely.LinearRing(block[:, :2]) for block in blocks]
    joined = ordered(np.vstack(blocks), dat=True)
    whole = shapely.LinearRing(joined.ring)
    if joined.airfoil and whole.is_simple and shortest < TUNING.min_airfoil_points:
        return False
    # Stretches of one outline are shorter when joined end to end than when each is closed.
    if sum(ring.length for ring in rings) < whole.length:
        return True
    return not whole.is_simple and not any(a.intersects(b) for a, b in combinations(rings, 2))
