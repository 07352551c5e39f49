"""The cubic spans of an outline. Each formula serves NumPy and JAX, and any leading axes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.padding import AnyArray, namespace
from jaxsbp.geometry.vectors import dot

# Each Jacobi sweep of the spline equations at least halves the error.
JACOBI_SWEEPS = 60
# Newton's method finds the nearest point of a span from the best of these samples, in these steps.
FOOT_SAMPLES, FOOT_STEPS = 9, 6
# Its second derivative is kept above this fraction of the convex part, so that each step descends.
MIN_CONVEXITY = 0.1


class Knots(NamedTuple):
    """The first `count` points go round an outline, and the rest are padding.

    The curvature is continuous at the `smooth` ones. A polygon has None there. Spans that are no
    spline may give their own `moments`: the second derivative by t at the start and at the end.
    """

    points: Float[AnyArray, "knots 2"]
    smooth: Bool[AnyArray, " knots"] | None
    count: Int[AnyArray, ""]  # type: ignore[assignment]
    moments: Float[AnyArray, "knots 2 2"] | None = None


def spans_through(knots: Knots, origin: Float[AnyArray, " 2"]) -> Float[AnyArray, "knots 4 2"]:
    """The coefficients of 1, t, t², t³ on each span, relative to `origin`.

    The padding goes round the outline again, so that every row is a real span.
    """
    xp = namespace(knots, origin)
    # The previous point, the point itself and the next, along the first axis.
    around = (xp.arange(len(knots.points)) + xp.arange(-1, 2)[:, None]) % knots.count
    points = xp.asarray(knots.points)[around]
    chords = points[1:] - points[:-1]
    start = end = xp.zeros_like(chords[1])
    if knots.smooth is not None:
        start, end = _end_moments(xp, chords, xp.asarray(knots.smooth)[around, None], around)
    elif knots.moments is not None:
        start, end = xp.moveaxis(xp.asarray(knots.moments)[around[1]], 1, 0)
    terms = points[1] - origin, chords[1] - start / 3 - end / 6, start / 2, (end - start) / 6
    return xp.stack(terms, axis=1)


def _end_moments(xp: Any, chords: Any, smooth: Any, around: Any) -> tuple[Any, Any]:
    """The second derivative by t at both ends of each span of the spline in chord length.

    At a corner a span takes the moment of its other end, and between two corners it has none.
    """
    length = xp.sqrt(dot(chords, chords))[..., None]
    tangent = chords / length
    scale = smooth[1] / (length * (3 - smooth[::2])).sum(axis=0)
    slope_jump, coupling = 6 * scale * (tangent[1] - tangent[0]), scale * length

    def sweep(moment: Any) -> Any:
        return slope_jump - (coupling * moment[around[::2]]).sum(axis=0)

    moments = _iterated(sweep, slope_jump, JACOBI_SWEEPS)[around[1:]]
    start, end = xp.where(smooth[1:], moments, moments[::-1]) * length[1] ** 2
    return start, end


def along(span: Any, t: Any) -> tuple[Any, Any, Any]:
    """Position, velocity and acceleration on spans (..., 4, 2)."""
    a, b, c, d = (span[..., k, :] for k in range(4))
    t = t[..., None]
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d


def foot(span: Float[AnyArray, "... 4 2"], x: Float[AnyArray, "... 2"]) -> Float[AnyArray, "..."]:
    """The parameter of the point of a span nearest to x. The span is continued past its ends."""
    xp = namespace(span, x)

    def newton_step(t: Any) -> Any:
        position, velocity, acceleration = along(span, t)
        gap, speed = position - x, dot(velocity, velocity)
        slope = xp.maximum(speed + dot(gap, acceleration), MIN_CONVEXITY * speed)
        return t - dot(gap, velocity) / slope

    samples = along(span[..., None, :, :], np.linspace(0, 1, FOOT_SAMPLES))[0]
    gaps = samples - x[..., None, :]
    nearest = dot(gaps, gaps).argmin(axis=-1)
    return _iterated(newton_step, nearest.astype(float) / (FOOT_SAMPLES - 1), FOOT_STEPS)


def left_offset(span: Any, x: Any, t: Any) -> tuple[Any, Any]:
    """The distance of x from a span, positive on its left, and its gradient. `t` is x's foot."""
    position, velocity, _ = along(span, t)
    speed = namespace(velocity).sqrt(dot(velocity, velocity))[..., None]
    normal = velocity[..., ::-1] * np.array([-1.0, 1.0]) / speed
    return dot(x - position, normal), normal


def _iterated(step: Callable[[Any], Any], state: Any, count: int) -> Any:
    if namespace(state) is not np:
        return jax.lax.scan(lambda state, _: (step(state), None), state, length=count)[0]
    for _ in range(count):
        state = step(state)
    return state
