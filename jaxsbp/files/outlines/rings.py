"""The points of an airfoil or another outline, in order round it."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from jaxsbp.core.checks import located
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.decoding import numbered_lines
from jaxsbp.files.numerals import is_number
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.tables.text import parse_text
from jaxsbp.geometry.corners import Ring
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.polyline import self_intersection

# Each coordinate has this value in the row that parts the elements of a high-lift section.
ELEMENT_MARK = 999.0

# Plot limits or a numeric title further down than this are refused as damaged rows.
_TITLE_LINES = 20
# Coordinates as small as this show that a row of 999 is no point.
_SMALL_COORDINATE = 10

# A line that starts with a decimal, or has a long one and no word, is a row however damaged.
_ROW = re.compile(r"\W*[0-9]*[.,][0-9]|(?!.*[^\W\d_]{2}).*[.,]\w{3}")


class OrderedRing(NamedTuple):
    """Distinct points in order round an outline. An airfoil's start at its trailing edge."""

    ring: Ring
    airfoil: bool


def parse_points(text: str, options: ReaderOptions, *, xyz: bool) -> np.ndarray:
    """The rows of text, below any title and any line of plot limits."""
    if options.skip_lines is not None:
        return parse_text(text, options, xyz=xyz)
    top = numbered_lines("\n".join(text.split("\n", _TITLE_LINES)[:_TITLE_LINES]))
    words = [re.split(r"[\s;]+|(?<=\.),|,(?=\s|\S*\.)", line.strip(" \t,;")) for _, line in top]
    widths = [sum(map(bool, row)) * all(map(is_number, filter(None, row))) for row in words]
    first = next((k for k, width in enumerate(widths) if width > 1), len(top))
    skip = top[first][0] if widths[first : first + 3] == [4, 2, 2] else 0
    try:
        return parse_text(text, replace(options, skip_lines=skip), xyz=xyz)
    except InputError:
        # The name of a section, such as "E 387" or "2032", may pass for a damaged row.
        if skip or first != 1 or _ROW.match(top[0][1]):
            raise
        return parse_text(text, replace(options, skip_lines=top[0][0]), xyz=xyz)


def ordered(points: np.ndarray, *, dat: bool) -> OrderedRing:
    """The ring. With `dat`, an airfoil may have any chord, and not only 1 or 100."""
    if points.shape[1] == 3 and np.ptp(points[:, 2]) == 0:
        points = points[:, :2]
    if points.shape[1] != 2 or not (np.abs(points) < limits.MAX_COORDINATE).all():
        raise InputError(
            "An outline has two columns of finite coordinates. Choose them with columns=, or give "
            "a surface in 3D as an STL file."
        )
    limits.check_outline_count(len(points))
    marked = (points == ELEMENT_MARK).all(axis=1).any()
    if marked and np.median(np.abs(points)) < _SMALL_COORDINATE:
        raise InputError("A row of 999 parts several elements. Put a blank line in its place.")
    ring = _distinct(_joined(points))
    # The two sides of a cusp coincide once they are rounded.
    while len(ring) > 3 and (ring[1] == ring[-1]).all():
        ring = ring[1:-1]
    x, (chord, height) = ring[:, 0] - ring[:, 0].min(), np.ptp(ring, axis=0)
    edge = TUNING.airfoil_edge_tolerance
    unit = any(abs(ring[:, 0].min()) + abs(chord - c) <= edge * c for c in (1, 100))
    # An airfoil runs once along x and back, but for some slack at its edges.
    travel = np.abs(x - np.roll(x, 1)).sum() / 2
    slender = height <= TUNING.max_airfoil_height * chord
    direct = travel <= (1 + TUNING.airfoil_edge_region) * chord
    if not (slender and direct and len(ring) >= TUNING.min_airfoil_points and (dat or unit)):
        return OrderedRing(ring, False)
    if x[0] <= edge * chord:
        return OrderedRing(np.roll(ring, -np.argmax(x), axis=0), True)
    return OrderedRing(ring, bool(x[0] >= (1 - edge) * chord))


def _joined(points: np.ndarray) -> np.ndarray:
    """Lednicer's two surfaces as one ring. Other points stay as they are."""
    counts, rest = points[0], points[1:]
    counted = (counts == np.round(counts)).all() and counts.min() > 1
    split = _second_surface(rest)
    if counted and split and (counts.sum() == len(rest) or counts[1] > np.ptp(rest[:, 0]) / 2):
        if counts.tolist() != [split, len(rest) - split]:
            raise InputError(
                f"The first row announces surfaces of {counts[0]:g} and {counts[1]:g} points, but "
                f"{split} and {len(rest) - split} follow. Correct it, or add the missing points."
            )
        points = rest
    elif not (split := _second_surface(points)) or shapely.Polygon(points).is_valid:
        return points
    return np.vstack([points[:split][::-1], points[split:]])


def _second_surface(points: np.ndarray) -> int:
    """Where the second of two runs from the smallest x to the largest starts, or else 0.

    Each has three points or more: its two edges, and one between them.
    """
    if len(points) < 6:
        return 0
    x, chord = points[:, 0], np.ptp(points[:, 0])
    back = np.flatnonzero(np.diff(x) < -TUNING.airfoil_edge_tolerance * chord)
    if len(back) != 1 or not 2 <= back[0] < len(x) - 3:
        return 0
    spans = x[back[0]] - x[0], x[-1] - x[back[0] + 1]
    return int(back[0]) + 1 if min(spans) > (1 - TUNING.airfoil_edge_region) * chord else 0


def _distinct(ring: Ring) -> Ring:
    """Without points that repeat the one before, or a last point that repeats the first."""
    same = COINCIDENT * np.ptp(ring, axis=0).max()
    ring = ring[np.append(True, np.abs(np.diff(ring, axis=0)).max(axis=1) > same)]
    return ring[:-1] if len(ring) > 1 and np.abs(ring[-1] - ring[0]).max() <= same else ring


def check_simple(ring: Ring) -> None:
    """Refuse a ring that has no area, or that crosses itself."""
    if len(ring) < 3 or not shapely.MultiPoint(ring).convex_hull.area:
        raise InputError("The points enclose no area. Give at least three that are not in line.")
    if not (polygon := shapely.Polygon(ring)).is_valid:
        raise InputError(
            f"The outline crosses or touches itself at {located(self_intersection(polygon))}. "
            "List the points of one outline, in order round it."
        )
