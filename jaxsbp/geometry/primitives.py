"""Balls, boxes, half-spaces and level sets given by a function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats
from jaxsbp.core.functions import check_point_function
from jaxsbp.core.padding import is_traced
from jaxsbp.errors import InputError
from jaxsbp.geometry.parameters import restored_parameters, stored_parameters
from jaxsbp.geometry.programs import Program, traced
from jaxsbp.geometry.shape import Shape, checked_corners, checked_name, checked_point


class Ball(Shape):
    """The points with ‖x − center‖ ≤ radius: an interval, a disc or a ball.

    Args:
        center: The centre, as one to three coordinates.
        radius: The radius, which must be positive.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Example:
        A square with a circular hole:

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1], ~sbp.Ball([0.5, 0.5], 0.25, name="hole"))
        >>> domain.contains([[0.5, 0.5], [0.9, 0.5]]).tolist()
        [False, True]
    """

    center: Float[Array, " dim"]
    radius: Float[Array, ""]

    def __init__(self, center: Any, radius: Any, *, name: str | None = None) -> None:
        self.center, self.radius = checked_point(center, "center"), as_floats(radius, "radius")
        self.name = checked_name(name)
        if self.radius.ndim or (not is_traced(self.radius) and self.radius <= 0):
            raise InputError(f"radius must be one positive number, not {radius!r:.60}.")

    @property
    def dim(self) -> int:
        return self.center.shape[-1]


class Box(Shape):
    """The points with lower ≤ x ≤ upper along every axis.

    Args:
        lower: The corner with the smallest coordinates, of which there are one to three.
        upper: The opposite corner.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Example:
        A square with a step in one corner:

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1], ~sbp.Box([0, 0], [0.4, 0.3], name="step"))
        >>> domain.contains([[0.2, 0.1], [0.2, 0.5]]).tolist()
        [False, True]
    """

    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]

    def __init__(self, lower: Any, upper: Any, *, name: str | None = None) -> None:
        self.lower, self.upper = checked_corners(lower, upper)
        self.name = checked_name(name)

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]


class HalfSpace(Shape):
    """The points with (x − point) · normal ≤ 0.

    Args:
        point: Any point on the bounding plane, as one to three coordinates.
        normal: A vector of any length that is normal to the plane and points out of the shape.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Example:
        The triangle below the diagonal x + y = 1:

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1], sbp.HalfSpace([0.5, 0.5], [1, 1]))
        >>> domain.contains([[0.2, 0.2], [0.8, 0.8]]).tolist()
        [True, False]
    """

    point: Float[Array, " dim"]
    normal: Float[Array, " dim"]

    def __init__(self, point: Any, normal: Any, *, name: str | None = None) -> None:
        self.point, self.normal = checked_point(point, "point"), checked_point(normal, "normal")
        self.name = checked_name(name)
        if self.point.shape != self.normal.shape:
            raise InputError("point and normal must have the same number of coordinates.")
        if not is_traced(self.normal) and not self.normal.any():
            raise InputError("normal is zero. Give the direction that points out of the shape.")

    @property
    def dim(self) -> int:
        return self.point.shape[-1]


class ImplicitShape(Shape):
    """A shape whose level set is known only through its values."""

    def prepared(self, origin: Float[Array, " dim"], upper: Any = jnp.inf) -> Any:
        """A pytree that maps an offset from `origin` to the level set there.

        A user's function is called only in the box from `origin` to `upper`.
        """
        raise NotImplementedError


class LevelSet(ImplicitShape):
    """The points with φ(x) ≥ 0, where φ(x) = fn(x, *params).

    This is how the paper describes a boundary. φ need not be a distance. It must be finite in
    the domain's box and cross zero with a nonzero gradient, and is evaluated only there unless its
    body crosses a periodic side. Sharp edges are best made by set operations on smooth shapes,
    rather than by `min` and `max` in `fn`.

    Args:
        fn: A function, written with `jax.numpy`, that takes one point of shape (d,) and the
            parameters, and returns one real number. If it is a pytree, such as an Equinox module,
            its arrays are differentiable.
        *params: Further arguments of `fn`, which are differentiable. An integer that `fn` uses as
            an index, a count or an exponent stays a constant integer.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Example:
        An ellipse with semi-axes a and b:

        >>> import jaxsbp as sbp
        >>> def phi(x, a, b):
        ...     return 1 - ((x[0] - 0.5) / a) ** 2 - ((x[1] - 0.5) / b) ** 2
        >>> domain = sbp.Domain([0, 0], [1, 1], sbp.LevelSet(phi, 0.4, 0.2))
        >>> domain.contains([[0.8, 0.5], [0.5, 0.8]]).tolist()
        [True, False]
    """

    params: tuple[Any, ...]
    fn_arrays: Any
    fn: Callable[..., Any] = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *params: Any, name: str | None = None) -> None:
        if not callable(fn):
            raise InputError(f"LevelSet needs a function fn(x, *params), not {fn!r:.60}.")
        self.fn_arrays, self.fn = eqx.partition(fn, eqx.is_array)
        self.params = stored_parameters(fn, params)
        self.name = checked_name(name)

    @property
    def dim(self) -> None:
        return None

    def level(self, x: Any) -> Any:
        """The value φ(x), which is positive inside the shape.

        Args:
            x: One point, of shape (d,).
        """
        return eqx.combine(self.fn_arrays, self.fn)(x, *restored_parameters(self.params))

    def prepared(self, origin: Float[Array, " dim"], upper: Any = jnp.inf) -> Any:
        return jax.tree_util.Partial(
            _level, traced(_checked_level, self, np.zeros(len(origin))), origin, upper
        )


def _checked_level(shape: LevelSet, x: Array) -> Array:
    result = check_point_function(
        lambda x: jnp.asarray(shape.level(x)), "The level set", "fn(x, *params)", len(x)
    )
    if result.size != 1 or not jnp.issubdtype(result.dtype, jnp.floating):
        raise InputError(
            "A level set must return one real number for one point, positive inside the "
            f"shape, but this one returns {result.dtype} of shape {result.shape}."
        )
    return jnp.asarray(shape.level(x), float).reshape(())


def _level(level: Program, origin: Array, upper: Array, offset: Array) -> Array:
    # A first-order term restores the digits of the offset that the sum drops far from zero, and
    # continues the function beyond the box.
    x = origin + offset
    rounded = jax.lax.optimization_barrier(jax.lax.stop_gradient(jnp.clip(x, origin, upper)))
    rounding_error = jax.lax.stop_gradient(offset - (rounded - origin))
    correction = jax.lax.stop_gradient(jax.jvp(level, (rounded,), (rounding_error,))[1])
    value = level(rounded + (x - jax.lax.stop_gradient(x)))
    return value + jnp.where(jnp.isfinite(correction), correction, 0.0)
