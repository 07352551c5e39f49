"""Balls, boxes, half-spaces and level sets given by a function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats
from jaxsbp.core.functions import check_point_function
from jaxsbp.core.padding import is_traced
from jaxsbp.errors import InputError
from jaxsbp.geometry.parameters import restored, stored
from jaxsbp.geometry.shape import Shape, checked_corners, checked_name, checked_point


class Ball(Shape):
    """|x - center| <= radius."""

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
    """lower <= x <= upper along every axis."""

    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]

    def __init__(self, lower: Any, upper: Any, *, name: str | None = None) -> None:
        self.lower, self.upper = checked_corners(lower, upper)
        self.name = checked_name(name)

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]


class HalfSpace(Shape):
    """(x - point) . normal <= 0: the normal, of any length, points out of the shape."""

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


class Field(Shape):
    """A shape whose level set is known only through its values."""

    def prepared(self, origin: Float[Array, " dim"], upper: Any = jnp.inf) -> Any:
        """A pytree that maps an offset from `origin` to the level set there.

        A user's function is called only in the box from `origin` to `upper`.
        """
        raise NotImplementedError


class LevelSet(Field):
    """fn(x, *params) >= 0, for one point x. Write `fn` with `jax.numpy`.

    The parameters are differentiable, and so are the arrays of a `fn` that is itself a pytree.
    An integer that `fn` uses as an index, a count or an exponent stays a constant integer.
    """

    params: tuple[Any, ...]
    fn_arrays: Any
    fn: Callable[..., Any] = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *params: Any, name: str | None = None) -> None:
        if not callable(fn):
            raise InputError(f"LevelSet needs a function fn(x, *params), not {fn!r:.60}.")
        self.fn_arrays, self.fn = eqx.partition(fn, eqx.is_array)
        self.params = stored(fn, params)
        self.name = checked_name(name)

    @property
    def dim(self) -> None:
        return None

    def level(self, x: Any) -> Any:
        return eqx.combine(self.fn_arrays, self.fn)(x, *restored(self.params))

    def prepared(self, origin: Float[Array, " dim"], upper: Any = jnp.inf) -> Any:
        result = check_point_function(
            lambda x: jnp.asarray(self.level(x)), "The level set", "fn(x, *params)", len(origin)
        )
        if result.size != 1 or not jnp.issubdtype(result.dtype, jnp.floating):
            raise InputError(
                "A level set must return one real number for one point, positive inside the "
                f"shape, but this one returns {result.dtype} of shape {result.shape}."
            )
        return jax.tree_util.Partial(_level, self, origin, upper)


def _level(shape: LevelSet, origin: Array, upper: Array, offset: Array) -> Array:
    def level(x: Array) -> Array:
        return jnp.asarray(shape.level(x), float).reshape(())

    # A first-order term restores the digits of the offset that the sum drops far from zero, and
    # continues the function beyond the box.
    x = origin + offset
    rounded = jax.lax.optimization_barrier(jax.lax.stop_gradient(jnp.clip(x, origin, upper)))
    lost = jax.lax.stop_gradient(offset - (rounded - origin))
    correction = jax.lax.stop_gradient(jax.jvp(level, (rounded,), (lost,))[1])
    value = level(rounded + (x - jax.lax.stop_gradient(x)))
    return value + jnp.where(jnp.isfinite(correction), correction, 0.0)
