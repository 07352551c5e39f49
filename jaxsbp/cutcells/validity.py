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
from jaxsbp.geometry.vectors import dot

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
    beyond = np.where(np.isin(range(len(x)), tables.periodic), np.inf, 0)
    for field in tables.fields:
        inner = jnp.clip(x, -beyond, extent + beyond)
        steps = jnp.where(2 * inner < extent, step, -step) * np.eye(len(x) + 1, len(x), -1)
        levels = jax.vmap(field)(inner + steps)
        slope = jnp.linalg.norm(levels[1:] - levels[0]) / step
        distances.append(levels[:1] / jnp.maximum(slope, 1e-150))
    distance = jnp.concatenate(distances)
    signs = jnp.where(jnp.abs(distance) <= tolerance, 0, jnp.sign(distance))
    if tables.seams:
        signs = signs.at[np.array(tables.seams)].set(1)
    return evaluate(tables.formula, jnp.concatenate([signs, outlines]), jnp)


def crossings(tables: Tables) -> Int[Array, " 2"]:
    """How many pairs of the outlines' chords clearly cross, and how many cross or touch.

    Neighbours along an outline are left out.
    """
    if not len(tables.spans):
        return jnp.zeros(2, int)
    t = np.arange(CHORDS_PER_SPAN + 1) / CHORDS_PER_SPAN
    points = along(tables.spans[:, None], t)[0]
    start, end = points[:, :-1], points[:, 1:]
    length = jnp.sqrt(dot(end - start, end - start))[..., None]
    margin = TUNING.boundary_tolerance[1] * length
    # The padding has empty boxes, which meet no others.
    live = tables.following[:, None, None] >= 0
    reach = jnp.where(live, margin, -np.inf)
    number = jnp.arange(length.size).reshape(length.shape)
    following = jnp.where(
        t[1:, None] == 1, CHORDS_PER_SPAN * tables.following[:, None, None], number + 1
    )
    normal = (end - start)[..., ::-1] * np.array([1.0, -1.0]) / length
    box = jnp.minimum(start, end) - reach, -jnp.maximum(start, end) - reach
    chords = _Chords(jnp.concatenate(box, axis=2), start, end, normal, margin, number, following)
    # One row for each chord, so that a run is one slice.
    rows = jnp.concatenate(chords, axis=2).reshape(length.size // RUN, RUN, -1)
    boxes = rows[..., :4].min(axis=1)
    runs = jax.lax.div(live.sum() * CHORDS_PER_SPAN + RUN - 1, RUN)

    def add_pair(pair: Array, total: Array) -> Array:
        a, b = jax.lax.div(pair, runs), jax.lax.rem(pair, runs)
        meet = (a <= b) & _meet(boxes[a], boxes[b])
        return jax.lax.cond(meet, lambda: total + _count(rows[a], rows[b]), lambda: total)

    return jax.lax.fori_loop(0, runs * runs, add_pair, jnp.zeros(2, int))


class _Chords(NamedTuple):
    """A `box` holds a chord with its `margin`, and `following` is the next chord's `number`."""

    box: Array
    start: Array
    end: Array
    normal: Array
    margin: Array
    number: Array
    following: Array

    @staticmethod
    def of(rows: Array) -> "_Chords":
        vectors = rows[..., :4], rows[..., 4:6], rows[..., 6:8], rows[..., 8:10]
        return _Chords(*vectors, rows[..., 10], rows[..., 11], rows[..., 12])

    def straddle(self, other: "_Chords") -> Array:
        """How far each chord reaches to both sides of the line through the other."""
        a, b = (dot(x - other.start, other.normal) for x in (self.start, self.end))
        return jnp.minimum(jnp.maximum(a, b), -jnp.minimum(a, b))


def _meet(a: Array, b: Array) -> Array:
    """Whether boxes meet. Each is its lower corner, and then minus its upper one."""
    apart = jnp.maximum(a[..., :2] + b[..., 2:], b[..., :2] + a[..., 2:])
    return jnp.maximum(apart[..., 0], apart[..., 1]) <= 0


def _count(first: Array, second: Array) -> Int[Array, " 2"]:
    i, j = _Chords.of(first[:, None]), _Chords.of(second[None])
    depth = jnp.minimum(i.straddle(j), j.straddle(i)) / jnp.minimum(i.margin, j.margin)
    other = (i.number < j.number) & (i.following != j.number) & (j.following != i.number)
    counted = (other & _meet(i.box, j.box)) & (depth > np.reshape([1, -0.5], (2, 1, 1)))
    return counted.sum(axis=(1, 2))
