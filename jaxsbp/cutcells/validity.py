"""Whether a plan's boundary is still the boundary of the domain. Nothing here is differentiated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.chunks import chunked
from jaxsbp.cutcells.roots import DIFFERENCE_STEP
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.outlines import along
from jaxsbp.geometry.surfaces import Surfaces

# By dimension, how far a boundary point may lie from the true boundary, over the box's width.
BOUNDARY_TOLERANCE = {1: 4e-6, 2: 4e-6, 3: 1e-4}
# Up to this many spans, crossings are sought on several chords of each.
FEW_SPANS = 500


def side(
    surfaces: Surfaces, x: Float[Array, " dim"], tolerance: Array, outlines: Int[Array, " outlines"]
) -> Float[Array, ""]:
    """1 inside the domain, -1 outside, and 0 near its boundary, given the sides of the outlines."""
    step = DIFFERENCE_STEP * surfaces.extent.max()
    distances = [surfaces.quadrics.level(jnp.arange(surfaces.first_field), x)]
    for field in surfaces.fields:
        inner = jnp.clip(x, 0, surfaces.extent)
        steps = jnp.where(2 * inner < surfaces.extent, step, -step) * jnp.eye(
            len(x) + 1, len(x), -1
        )
        levels = jax.vmap(field)(inner + steps)
        slope = jnp.linalg.norm(levels[1:] - levels[0]) / step
        distances.append(levels[:1] / jnp.maximum(slope, 1e-150))
    distance = jnp.concatenate(distances)
    signs = jnp.where(jnp.abs(distance) <= tolerance, 0, jnp.sign(distance))
    return evaluate(surfaces.formula, jnp.concatenate([signs, outlines]), jnp)


def outside(
    surfaces: Surfaces, points: Float[Array, "points dim"], tolerance: Array
) -> Bool[Array, " points"]:
    unknown = jnp.zeros(len(surfaces.span_counts))
    return ~(chunked(lambda x, gap: side(surfaces, x, gap, unknown), points, tolerance) >= 0)


def crossings(surfaces: Surfaces) -> Int[Array, " 2"]:
    """How many pairs of the outlines' chords clearly cross, and how many cross or touch.

    Neighbours along an outline are left out.
    """
    if not surfaces.span_counts:
        return jnp.zeros(2, int)
    each = 4 if len(surfaces.spans) <= FEW_SPANS else 1
    points = along(surfaces.spans[:, None], jnp.linspace(0, 1, each + 1)[None])[0]
    start, chord = points[:, :-1].reshape(-1, 2), jnp.diff(points, axis=1).reshape(-1, 2)
    normal = chord[:, ::-1] * jnp.array([1, -1]) / jnp.linalg.norm(chord, axis=1, keepdims=True)
    counts = each * jnp.array(surfaces.span_counts)
    outline = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=len(start))
    tolerance = BOUNDARY_TOLERANCE[2] * surfaces.extent.max()

    def straddle(gap: Array, chord: Array, normal: Array) -> Array:
        a, b = (gap * normal).sum(axis=-1), ((gap + chord) * normal).sum(axis=-1)
        return jnp.minimum(jnp.maximum(a, b), -jnp.minimum(a, b))

    def count(k: Array) -> Array:
        gap = start - start[k]
        depth = jnp.minimum(straddle(gap, chord, normal[k]), straddle(-gap, chord[k], normal))
        apart = (jnp.arange(len(start)) - k + 1) % counts[outline[k]] > 2
        other = (outline != outline[k]) | apart
        reach = (jnp.linalg.norm(chord, axis=1) + jnp.linalg.norm(chord[k])) / 2
        other &= jnp.linalg.norm(gap + (chord - chord[k]) / 2, axis=1) <= reach + tolerance
        return jnp.stack(
            [(other & (depth > tolerance)).sum(), (other & (depth > -tolerance / 2)).sum()]
        )

    return jax.lax.map(count, jnp.arange(len(start))).sum(axis=0)
