"""Whether a plan's boundary is still the boundary of the domain. Nothing here is differentiated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.outlines import along
from jaxsbp.geometry.surfaces import Surfaces

# The step, over the box's width, of the differences that scale a level to a distance.
DIFFERENCE_STEP = 1e-8
# Crossings of outlines are sought among this many chords of each span.
CHORDS_PER_SPAN = 4
# Chords are compared in runs of this length, and only if the runs' bounding boxes meet.
RUN = 128


def side(
    surfaces: Surfaces, x: Float[Array, " dim"], tolerance: Array, outlines: Array | None = None
) -> Float[Array, ""]:
    """1 inside the domain, -1 outside, and 0 near its boundary or where an outline would decide.

    `outlines` has the side of each outline on which x lies, or 0 if that is not known.
    """
    extent, step = surfaces.extent, DIFFERENCE_STEP * surfaces.extent.max()
    distances = [surfaces.quadrics.level(jnp.arange(surfaces.first_field), x)]
    for field in surfaces.fields:
        inner = jnp.clip(x, 0, extent)
        steps = jnp.where(2 * inner < extent, step, -step) * jnp.eye(len(x) + 1, len(x), -1)
        levels = jax.vmap(field)(inner + steps)
        slope = jnp.linalg.norm(levels[1:] - levels[0]) / step
        distances.append(levels[:1] / jnp.maximum(slope, 1e-150))
    distance = jnp.concatenate(distances)
    signs = jnp.where(jnp.abs(distance) <= tolerance, 0, jnp.sign(distance))
    outlines = jnp.zeros(len(surfaces.span_counts)) if outlines is None else outlines
    return evaluate(surfaces.formula, jnp.concatenate([signs, outlines]), jnp)


def crossings(surfaces: Surfaces) -> Int[Array, " 2"]:
    """How many pairs of the outlines' chords clearly cross, and how many cross or touch.

    Neighbours along an outline are left out.
    """
    none = jnp.zeros(2, int)
    if not surfaces.span_counts:
        return none
    points = along(surfaces.spans[:, None], jnp.linspace(0, 1, CHORDS_PER_SPAN + 1)[None])[0]
    ends = jnp.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    last = CHORDS_PER_SPAN * jnp.cumsum(jnp.array(surfaces.span_counts)) - 1
    following = (jnp.arange(len(ends)) + 1).at[last].set(jnp.append(0, last[:-1] + 1))
    ends = jnp.pad(ends, [(0, -len(ends) % RUN), (0, 0), (0, 0)], constant_values=jnp.nan)
    runs = jnp.arange(len(ends)).reshape(-1, RUN)
    length = jnp.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    margin = TUNING.boundary_tolerance[1] * length
    low, high = ends.min(axis=1) - margin[:, None], ends.max(axis=1) + margin[:, None]

    def straddle(i: Array, j: Array) -> Array:
        """How far chord i reaches to both sides of the line through chord j."""
        normal = (ends[j, 1] - ends[j, 0])[::-1] * jnp.array([1, -1]) / length[j]
        heights = (ends[i] - ends[j, 0]) @ normal
        return jnp.minimum(heights.max(), -heights.min())

    def compare(i: Array, j: Array) -> Array:
        depth = jnp.minimum(straddle(i, j), straddle(j, i)) / jnp.minimum(margin[i], margin[j])
        near = ((low[i] <= high[j]) & (low[j] <= high[i])).all()
        other = (i < j) & (following[i] != j) & (following[j] != i)
        return near & other & (depth > jnp.array([1, -0.5]))

    def count(a: Array, b: Array) -> Array:
        pairs = jax.vmap(jax.vmap(compare, (None, 0)), (0, None))
        meet = (jnp.nanmin(low[a], 0) <= jnp.nanmax(high[b], 0)).all()
        meet &= (jnp.nanmin(low[b], 0) <= jnp.nanmax(high[a], 0)).all()
        return jax.lax.cond(meet, lambda: pairs(a, b).sum(axis=(0, 1)), lambda: none)

    return jax.lax.map(lambda a: jax.lax.map(lambda b: count(a, b), runs), runs).sum(axis=(0, 1))
