"""Points and gaps in a box that repeats. A `period` is zero along each axis that does not."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.core.padding import namespace

Period = Float[np.ndarray, " dim"] | None


def period_of(extent: Any, axes: tuple[int, ...]) -> Any:
    """The period of a box with these periodic axes, or None if it has none."""
    return extent * np.isin(np.arange(len(extent)), axes) if axes else None


def shortest(gaps: Any, period: Any) -> Any:
    """Each gap, less the whole periods that make it shortest: the minimum image."""
    if period is None:
        return gaps
    xp = namespace(gaps, period)
    return gaps - period * xp.round(gaps / xp.where(period > 0, period, 1.0))


def wrapped(points: Any, period: Any) -> Any:
    """The image of each offset that lies in the box."""
    if period is None:
        return points
    xp = namespace(points, period)
    inside = points - period * xp.floor(points / xp.where(period > 0, period, 1.0))
    # Round-off may take a point just below the box to its upper side.
    return inside - period * ((inside >= period) & (period > 0))


def whole_periods(period: Float[np.ndarray, " dim"], counts: Any) -> Float[np.ndarray, "n dim"]:
    """Every shift by one of these numbers of periods along each periodic axis."""
    steps = (length * np.array(counts if length else [0]) for length in period)
    return np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, len(period))


def periodic_tree(points: np.ndarray, period: Any) -> KDTree:
    """A tree that finds the nearest images. Any further coordinates of the points do not repeat."""
    if period is None:
        return KDTree(points)
    period = np.pad(period, (0, points.shape[1] - len(period)))
    return KDTree(np.where(period > 0, wrapped(points, period).clip(0), points), boxsize=period)
