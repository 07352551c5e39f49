"""Closed curves in the plane, as cubic spans between their points."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats, concrete, listed, located
from jaxsbp.errors import InputError
from jaxsbp.geometry.shape import Shape, checked_name

# Each Jacobi sweep of the spline equations at least halves the error.
JACOBI_SWEEPS = 60
# Points closer than this fraction of the outline's width are one point.
SAME_POINT = 1e-13
# Newton's method finds the nearest point of a span from the best of these samples, in these steps.
FOOT_SAMPLES, FOOT_STEPS = 9, 5
# Its second derivative is kept above this fraction of the convex part, so that each step descends.
MIN_CONVEXITY = 0.1


class Outline(Shape):
    """The inside of a closed curve."""

    @property
    def dim(self) -> int:
        return 2

    def spans(self, origin: Float[Array, " 2"]) -> Float[Array, "spans 4 2"]:
        """The coefficients of 1, t, t², t³ on each span, 0 ≤ t ≤ 1, relative to `origin`."""
        raise NotImplementedError

    def span_names(self) -> tuple[tuple[str, ...], ...]:
        """The names that each span has besides those of the outline, or nothing if none has any."""
        return ()


class Polygon(Outline):
    """The inside of a polygon in the plane, which may neither cross nor touch itself.

    Args:
        vertices: The vertices (n, 2), in order round the polygon in either direction. The first
            may be repeated at the end.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Example:
        >>> import jaxsbp as sbp
        >>> triangle = sbp.Polygon([[0.2, 0.2], [0.8, 0.2], [0.5, 0.8]])
        >>> sbp.Domain([0, 0], [1, 1], triangle).contains([[0.5, 0.5], [0.2, 0.8]]).tolist()
        [True, False]
    """

    vertices: Float[Array, "vertices 2"]

    def __init__(self, vertices: Any, *, name: str | None = None) -> None:
        self.vertices, self.name = _checked_ring(vertices, "vertices"), checked_name(name)

    def spans(self, origin: Float[Array, " 2"]) -> Float[Array, "spans 4 2"]:
        """The edges as cubics c₀ + c₁t + c₂t² + c₃t³, 0 ≤ t ≤ 1, in which c₂ = c₃ = 0.

        Args:
            origin: The point from which positions are measured.

        Returns:
            The coefficients c₀ to c₃ of each edge, of shape (n, 4, 2).
        """
        chords = jnp.roll(self.vertices, -1, axis=0) - self.vertices
        zero = jnp.zeros_like(chords)
        return jnp.stack([self.vertices - origin, chords, zero, zero], axis=1)


class Spline(Outline):
    """The inside of the closed cubic spline through points in the plane.

    The spline is parametrised by chord length, and its curvature is continuous except at the
    corners. The piece between two successive points is a *span*. A span that ends at one corner
    is a parabola, and a span between two corners is straight. The curve may neither cross nor
    touch itself.

    Args:
        points: The points (n, 2), in order round the curve in either direction. The first may be
            repeated at the end.
        corners: The indices of the points at which the tangent may jump.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Example:
        The spline bulges beyond the polygon of its points:

        >>> import jaxsbp as sbp
        >>> points = [[0.9, 0.5], [0.5, 0.9], [0.1, 0.5], [0.5, 0.1]]
        >>> bool(sbp.Domain([0, 0], [1, 1], sbp.Spline(points)).contains([0.75, 0.75]))
        True
        >>> bool(sbp.Domain([0, 0], [1, 1], sbp.Polygon(points)).contains([0.75, 0.75]))
        False
    """

    points: Float[Array, "points 2"]
    corners: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, points: Any, corners: Iterable[int] = (), *, name: str | None = None
    ) -> None:
        self.points, self.name = _checked_ring(points, "points"), checked_name(name)
        given = len(points)
        indices = np.ravel(list(corners) if isinstance(corners, Iterable) else corners)
        if len(indices) and (
            indices.dtype.kind not in "iu" or indices.min() < -given or indices.max() >= given
        ):
            raise InputError(f"corners must be indices of the {given} points, not {corners!r:.60}.")
        self.corners = tuple(sorted({int(i) % given % len(self.points) for i in indices}))

    def spans(self, origin: Float[Array, " 2"]) -> Float[Array, "spans 4 2"]:
        """The curve as one cubic c₀ + c₁t + c₂t² + c₃t³, 0 ≤ t ≤ 1, from each point to the next.

        Args:
            origin: The point from which positions are measured.

        Returns:
            The coefficients c₀ to c₃ of each span, of shape (n, 4, 2).
        """

        # The unknowns are the moments, or second derivatives, at the points.
        previous = partial(jnp.roll, shift=1, axis=0)
        chords = jnp.roll(self.points, -1, axis=0) - self.points
        length = jnp.linalg.norm(chords, axis=1, keepdims=True)
        smooth = ~np.isin(np.arange(len(chords)), self.corners)[:, None]
        slope_jump = 6 * (chords / length - previous(chords / length))

        def end_moments(moment: Array) -> tuple[Array, Array]:
            start = moment * smooth
            end = jnp.roll(start, -1, axis=0)
            return jnp.where(smooth, start, end), jnp.where(np.roll(smooth, -1), end, start)

        def sweep(moment: Array, _: None) -> tuple[Array, None]:
            start, end = end_moments(moment)
            others = previous(length * start) + length * end
            return (slope_jump - others) / (2 * (length + previous(length))), None

        moment, _ = jax.lax.scan(sweep, jnp.zeros_like(chords), length=JACOBI_SWEEPS)
        start, end = (second * length**2 for second in end_moments(moment))
        terms = self.points - origin, chords - start / 3 - end / 6, start / 2, (end - start) / 6
        return jnp.stack(terms, axis=1)


def along(span: Any, t: Any) -> tuple[Any, Any, Any]:
    """Position, velocity and acceleration on spans (..., 4, 2), in NumPy or JAX."""
    a, b, c, d = (span[..., k, :] for k in range(4))
    t = t[..., None]
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d


def left_offset(span: Float[Array, "4 2"], x: Float[Array, " 2"]) -> Float[Array, ""]:
    """The distance from a span, positive on its left. The span is continued past its ends."""

    def newton_step(t: Array, span: Array, x: Array) -> Array:
        position, velocity, acceleration = along(span, t)
        speed = velocity @ velocity
        slope = jnp.maximum(speed + (position - x) @ acceleration, MIN_CONVEXITY * speed)
        return t - (position - x) @ velocity / slope

    fixed = jax.lax.stop_gradient((span, x))
    samples = jnp.linspace(0, 1, FOOT_SAMPLES)
    t = samples[jnp.argmin(((along(fixed[0], samples)[0] - fixed[1]) ** 2).sum(axis=1))]
    t = jax.lax.fori_loop(0, FOOT_STEPS, lambda _, t: newton_step(t, *fixed), t)
    # One differentiated step from the converged foot makes second derivatives right too.
    position, velocity, _ = along(span, newton_step(t, span, x))
    gap = x - position
    return (velocity[0] * gap[1] - velocity[1] * gap[0]) / jnp.linalg.norm(velocity)


def _checked_ring(value: Any, name: str) -> Any:
    ring = as_floats(value, name)
    if ring.ndim != 2 or ring.shape[1] != 2:
        raise InputError(f"{name} must have shape (n, 2), not {ring.shape}. Outlines are 2D.")
    if (known := concrete(ring)) is not None and len(known):
        gaps = np.linalg.norm(np.roll(known, -1, axis=0) - known, axis=1)
        repeated = gaps <= SAME_POINT * np.ptp(known, axis=0).max()
        if repeated[-1]:
            ring = ring[:-1]
        if len(repeats := np.flatnonzero(repeated[:-1])):
            raise InputError(
                f"The outline is degenerate: {name} {listed(repeats + 1)} repeat the one before, "
                f"first at {located(known[repeats[0]])}. Remove the repeats."
            )
    if len(ring) < 3:
        raise InputError(f"An outline needs at least 3 distinct {name}, not {len(ring)}.")
    return ring
