"""Free-form deformation (Sederberg and Parry 1986) of outlines and polyhedra."""

from math import comb
from typing import Any, TypeVar

from jaxsbp.core.checks import as_floats, detached
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import namespace
from jaxsbp.errors import InputError
from jaxsbp.geometry.outlines import Outline, Spline
from jaxsbp.geometry.polyhedron import Polyhedron
from jaxsbp.geometry.shape import (
    Combination,
    Shape,
    checked_corners,
    checked_shape,
    host_or_kernel,
    operands_of,
)

AnyShape = TypeVar("AnyShape", bound=Shape)


def free_form(shape: AnyShape, moves: Any, *, lower: Any = None, upper: Any = None) -> AnyShape:
    """The shape, deformed by moving the control points of a lattice round it.

    A point at the fractions (s, t) of the lattice's box moves by

        Σᵢⱼ Bᵢ(s) Bⱼ(t) moves[i, j],

    where B are the Bernstein polynomials, and likewise in 3D. Only the shape's own points move, so
    the edges of a polygon and the triangles of a polyhedron stay straight. A point beyond the box
    moves with the nearest one of the box. The result is differentiable by `moves`.

    Args:
        shape: A `Polygon`, a `Spline` or a `Polyhedron`, or a combination of them. It keeps its
            names and its corners.
        moves: The displacement of each control point, of shape (m, n, 2) or (l, m, n, 3). The
            points are evenly spaced along each axis, from one side of the box to the other.
        lower: The lattice's corner with the smallest coordinates. By default its box is the
            smallest that holds the shape's points.
        upper: The opposite corner.

    Returns:
        A shape of the same kind.

    Example:
        >>> import numpy as np
        >>> import jaxsbp as sbp
        >>> moves = np.zeros((2, 2, 2))
        >>> moves[:, 1, 0] = 0.5  # The top of the lattice moves to the right.
        >>> sbp.free_form(sbp.Polygon([[0, 0], [1, 0], [0, 1]]), moves).vertices.tolist()
        [[0.0, 0.0], [1.0, 0.0], [0.5, 1.0]]
    """
    every = [getattr(part, _field(part)) for part in operands_of(checked_shape(shape))]
    dim, moves = every[0].shape[1], as_floats(moves, "moves")
    if moves.ndim != dim + 1 or moves.shape[-1] != dim or not moves.size:
        raise InputError(
            f"moves must have an axis for each of the lattice's {dim} directions, and a last one "
            f"of length {dim}, not the shape {moves.shape}."
        )
    if (lower is None) != (upper is None):
        raise InputError("Give both lower and upper, or neither.")
    if lower is None:
        points = namespace(known := detached(every)).concatenate(known)
        lower, upper = points.min(axis=0), points.max(axis=0)
    lower, upper = checked_corners(lower, upper)
    if len(lower) != dim:
        raise InputError(f"lower and upper must have {dim} coordinates, as the shape has.")

    def deformed(part: Any) -> Any:
        if isinstance(part, Combination):
            return replaced(part, parts=tuple(map(deformed, part.parts)))
        name = _field(part)
        return replaced(part, **{name: _moved(getattr(part, name), moves, lower, upper)})

    return deformed(shape)


def bernstein(count: int, t: Any) -> Any:
    """The `count` polynomials of degree count - 1 at each t, along a new last axis."""
    terms = [comb(count - 1, k) * t**k * (1 - t) ** (count - 1 - k) for k in range(count)]
    return namespace(t).stack(terms, axis=-1)


@host_or_kernel()
def _moved(points: Any, moves: Any, lower: Any, upper: Any) -> Any:
    xp = namespace(points, moves, lower, upper)
    t = (points - lower) / (upper - lower)
    t = xp.where(t < 0, 0, xp.where(t > 1, 1, t))
    shifts = xp.tensordot(bernstein(len(moves), t[:, 0]), moves, 1)
    for axis in range(1, points.shape[1]):
        shifts = xp.einsum("pi,pi...->p...", bernstein(moves.shape[axis], t[:, axis]), shifts)
    return points + shifts


def _field(shape: Shape) -> str:
    if not isinstance(shape, Outline | Polyhedron):
        raise InputError(
            f"free_form moves the points of outlines and polyhedra, and a {type(shape).__name__} "
            "has none. Deform the other shapes first, and then combine them with it."
        )
    return "points" if isinstance(shape, Spline) else "vertices"
