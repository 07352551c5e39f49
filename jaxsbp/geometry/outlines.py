"""Closed curves in the plane, as cubic spans between their points."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats, concrete, listed, located
from jaxsbp.errors import InputError
from jaxsbp.geometry.polyline import fine_points
from jaxsbp.geometry.shape import Shape, checked_name, host_or_kernel
from jaxsbp.geometry.spans import Knots, spans_through

# Points closer than this fraction of the outline's width are one point.
SAME_POINT = 1e-13

_spans = host_or_kernel()(spans_through)


class Outline(Shape):
    """The inside of a closed curve."""

    @property
    def dim(self) -> int:
        return 2

    def knots(self) -> Knots:
        """The points between the spans, without padding."""
        raise NotImplementedError

    def spans(self, origin: Float[Array, " 2"]) -> Float[Array, "spans 4 2"]:
        """The coefficients of 1, t, t², t³ on each span, 0 ≤ t ≤ 1, relative to `origin`."""
        return jax.device_put(_spans(self.knots(), origin))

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
        return super().spans(origin)

    def knots(self) -> Knots:
        return Knots(self.vertices, None, np.array(len(self.vertices)))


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
        return super().spans(origin)

    def knots(self) -> Knots:
        smooth = np.ones(len(self.points), bool)
        smooth[list(self.corners)] = False
        return Knots(self.points, smooth, np.array(len(smooth)))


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


def outline_points(outline: Outline) -> np.ndarray:
    """Points close enough together to stand for an outline."""
    return fine_points(spans_through(outline.knots(), np.zeros(2)))[0]
