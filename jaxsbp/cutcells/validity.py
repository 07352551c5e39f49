"""Whether a plan's boundary is still the boundary of the domain. Nothing here is differentiated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.spans import along
from jaxsbp.geometry.tables import Tables

# The step, over the box's width, of the differences that scale a level to a distance.
DIFFERENCE_STEP = 1e-8
# Crossings of outlines are sought among this many chords of each span.
CHORDS_PER_SPAN = 4
# Chords are compared in runs of this length, and only if the runs' bounding boxes meet.
RUN = 128


def side(
    tables: Tables, x: Float[Array, " dim"], tolerance: Array, outlines: Array
) -> Float[Array, ""]:
    """1 inside the domain, -1 outside, and 0 near its boundary or where an outline would decide.

    `outlines` has the side of each outline on which x lies, or 0 if that is not known.
    """
    extent, step = tables.extent, DIFFERENCE_STEP * tables.extent.max()
    distances = [tables.quadrics.level(x)]
    for field in tables.fields:
        inner = jnp.clip(x, 0, extent)
        steps = jnp.where(2 * inner < extent, step, -step) * np.eye(len(x) + 1, len(x), -1)
        levels = jax.vmap(field)(inner + steps)
        slope = jnp.linalg.norm(levels[1:] - levels[0]) / step
        distances.append(levels[:1] / jnp.maximum(slope, 1e-150))
    distance = jnp.concatenate(distances)
    signs = jnp.where(jnp.abs(distance) <= tolerance, 0, jnp.sign(distance))
    return evaluate(tables.formula, jnp.concatenate([signs, outlines]), jnp)


def crossings(tables: Tables) -> Int[Array, " 2"]:
    """How many pairs of the outlines' chords clearly cross, and how many cross or touch.

    Neighbours along an outline are left out.
    """
    if not len(tables.spans):
        return jnp.zeros(2, int)
    t = (np.arange(CHORDS_PER_SPAN)[:, None] + [0, 1]) / CHORDS_PER_SPAN
    ends = along(tables.spans[:, None, None], t[None])[0]
    live = tables.following >= 0
    ends = jnp.where(live[:, None, None, None], ends, jnp.nan).reshape(-1, RUN, 2, 2)
    number = jnp.arange(len(live) * CHORDS_PER_SPAN).reshape(-1, CHORDS_PER_SPAN)
    last = np.arange(CHORDS_PER_SPAN) == CHORDS_PER_SPAN - 1
    following = jnp.where(last, CHORDS_PER_SPAN * tables.following[:, None], number + 1)
    chord = ends[:, :, 1] - ends[:, :, 0]
    length = jnp.sqrt((chord * chord).sum(axis=2, keepdims=True))
    margin = TUNING.boundary_tolerance[1] * length
    # One row for each chord, so that a run is one slice.
    rows = jnp.concatenate(
        [
            ends.min(axis=2) - margin,
            ends.max(axis=2) + margin,
            ends.reshape(-1, RUN, 4),
            chord[..., ::-1] * np.array([1.0, -1.0]) / length,
            margin,
            *(index.reshape(-1, RUN, 1) for index in (number, following)),
        ],
        axis=2,
    )
    low, high = jnp.nanmin(rows[..., :2], axis=1), jnp.nanmax(rows[..., 2:4], axis=1)
    runs = (live.sum() * CHORDS_PER_SPAN + RUN - 1) // RUN

    def add_pair(pair: Array, total: Array) -> Array:
        a, b = jax.lax.div(pair, runs), jax.lax.rem(pair, runs)
        meet = (a <= b) & ((low[a] <= high[b]) & (low[b] <= high[a])).all()
        return jax.lax.cond(meet, lambda: total + _count(rows[a], rows[b]), lambda: total)

    return jax.lax.fori_loop(0, runs * runs, add_pair, jnp.zeros(2, int))


class _Chords(NamedTuple):
    """`low` and `high` bound a chord with its `margin`. `following` is the next one's `number`."""

    low: Array
    high: Array
    start: Array
    end: Array
    normal: Array
    margin: Array
    number: Array
    following: Array

    @staticmethod
    def of(rows: Array) -> "_Chords":
        return _Chords(*jnp.split(rows, [2, 4, 6, 8, 10, 11, 12], axis=-1))

    def straddle(self, other: "_Chords") -> Array:
        """How far each chord reaches to both sides of the line through the other."""
        a, b = (
            ((x - other.start) * other.normal).sum(axis=-1, keepdims=True)
            for x in (self.start, self.end)
        )
        return jnp.minimum(jnp.maximum(a, b), -jnp.minimum(a, b))


def _count(first: Array, second: Array) -> Int[Array, " 2"]:
    i, j = _Chords.of(first[:, None]), _Chords.of(second[None])
    depth = jnp.minimum(i.straddle(j), j.straddle(i)) / jnp.minimum(i.margin, j.margin)
    near = ((i.low <= j.high) & (j.low <= i.high)).all(axis=2, keepdims=True)
    other = (i.number < j.number) & (i.following != j.number) & (j.following != i.number)
    return (near & other & (depth > np.array([1, -0.5]))).sum(axis=(0, 1))
