"""Coefficients and data that a user gives as constants or as functions of one point."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.checks import as_field, as_floats, concrete, located, require_x64
from jaxsbp.construction.operators import Operators
from jaxsbp.errors import InputError
from jaxsbp.fingerprints import fingerprint
from jaxsbp.padding import is_traced, namespace, padded, rung


class Datum(eqx.Module):
    """A constant or a function. Either way its arrays are leaves, so it passes through `jit`."""

    arrays: Any
    function: Callable[..., Any] | None = eqx.field(static=True)
    name: str = eqx.field(static=True)
    call: str = eqx.field(static=True)
    version: str | None = eqx.field(static=True)

    def __init__(self, value: Any, name: str, dim: int, *, timed: bool = True) -> None:
        self.name, self.call, self.version = name, "f(x, t)" if timed else "f(x)", None
        if callable(value):
            version = fingerprint(value, np.zeros(dim), *(0.0,) * timed)
            self.version = version if isinstance(version, str) else None
            self.arrays, self.function = eqx.partition(value, eqx.is_array)
        else:
            self.arrays, self.function = as_floats(value, name), None

    @property
    def constant(self) -> bool:
        return self.function is None

    def __call__(self, x: Float[Array, " dim"], *time: Any) -> Array:
        if self.function is None:
            return jnp.asarray(self.arrays)
        try:
            return jnp.asarray(eqx.combine(self.arrays, self.function)(x, *time), float)
        except TypeError as error:
            raise InputError(
                f"{self.name} must be a constant, or a function {self.call} of one point that is "
                f"written with jax.numpy. Calling it gave: {str(error).splitlines()[0]}"
            ) from error

    def at(self, points: Float[Array, "points dim"], *time: Any) -> Float[Array, "points ..."]:
        """The values at all points."""
        return sampled(lambda x: self(x, *time), points)

    def checked(self, points: Array, t: Any, shape: tuple[int, ...] = ()) -> Array:
        """The same at time t. They must be finite, and have the given shape at a point."""
        values = sampled(lambda x: self(x, t), points, self.name)
        if values.shape[1:] != shape:
            raise InputError(
                f"{self.name} has shape {values.shape[1:]} at a point. Give it the shape {shape}."
            )
        return values


def checked_operators(ops: Any) -> Operators:
    require_x64()
    if not isinstance(ops, Operators):
        raise InputError(f"ops must come from operators or build, not be {ops!r:.60}.")
    if not is_traced(ops.mass):
        ops.check()
    return ops


def checked_state(u: Any, shape: tuple[int, ...]) -> Any:
    u = as_field(u, shape[0], "u", "node")
    if u.shape != shape:
        raise InputError(f"The state has shape {u.shape}. Give one of shape {shape}.")
    return u


def confined(points: Float[Array, "points dim"], mask: Any) -> Float[Array, "points dim"]:
    """Points off the mask repeat one on it. Data need no value or derivative off their own part."""
    xp = namespace(points, mask)
    points, mask = xp.asarray(points), xp.asarray(mask)
    return xp.where(mask[:, None], points, points[mask.argmax()])


def root(square: Any) -> Any:
    """The square root, with a derivative of zero at zero."""
    xp = namespace(square)
    return xp.sqrt(xp.where(square == 0, 1.0, square)) * (square > 0)


def sampled(function: Callable[[Array], Array], points: Array, name: str | None = None) -> Any:
    """`jax.vmap(function)(points)`, at a padded size if concrete. With a name, NaN is refused."""
    if is_traced(points):
        return jax.vmap(function)(points)
    count = len(points)
    values = jax.vmap(function)(jax.device_put(padded(points, rung(count), np.asarray(points)[0])))
    values = namespace(values).asarray(values)[:count]
    if name is not None:
        check_finite(values, points, name)
    return values


def non_negative(value: Any, name: str, ndim: int) -> Any:
    value = as_floats(value, name)
    if value.ndim != ndim or (not is_traced(value) and (value < 0).any()):
        raise InputError(f"{name} must be one number, zero or more.")
    return value


def check_finite(values: Array, points: Array, name: str) -> None:
    """Refuse concrete data that is NaN or infinite somewhere."""
    if is_traced(values, points):
        return
    values, points = concrete((values, points))
    for row in np.flatnonzero(~np.isfinite(values.reshape(len(points), -1)).all(axis=1))[:1]:
        raise InputError(
            f"{name} is {values[row]} at {located(points[row])}. Make it finite in all the domain."
        )


def columns(values: Array, like: Array, name: str) -> Array:
    """Values at points, shaped to broadcast against the fields of `like`."""
    if values.ndim > 1 and values.shape[1:] != like.shape[1:]:
        raise InputError(
            f"{name} has shape {values.shape[1:]} at a point, and the state has {like.shape[1:]}. "
            "Give one number, or one for each field of the state."
        )
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
