"""Coefficients and data: constants, nodal values, or functions of one point."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import (
    as_field,
    as_floats,
    concrete,
    detached,
    located,
    nan_unless,
    require_x64,
)
from jaxsbp.core.compilation import kernel, rowwise
from jaxsbp.core.padding import is_traced, namespace, on_device, pad, padded_size, trim, under_jit
from jaxsbp.core.small import determinant
from jaxsbp.equations.storage import stored, takes_time, with_frozen_functions
from jaxsbp.errors import InputError


class Datum(eqx.Module):
    """A datum with its name. An array with a row for each node holds nodal values."""

    value: Any
    name: str = eqx.field(static=True)

    def __init__(self, value: Any, name: str, dim: int, *, timed: bool = True) -> None:
        self.value, self.name = stored(value, name, dim, timed=timed), name

    @property
    def timed(self) -> bool:
        return callable(self.value) and takes_time(self.value)

    def nodal(self, ops: Operators) -> bool:
        return not callable(self.value) and self.value.shape[:1] == ops.mass.shape

    def __call__(self, x: Float[Array, " dim"], t: Any = None) -> Array:
        if not callable(self.value):
            return jnp.asarray(self.value)
        try:
            return self.value(x, t) if self.timed else self.value(x)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"{self.name} cannot be traced in time. Write f(x, t) with jax.numpy in place of "
                f"numpy or math, and with jnp.where in place of if: {str(error).splitlines()[0]}"
            ) from error

    def at_nodes(self, ops: Operators, t: Any = None) -> Float[Array, "nodes ..."]:
        """The values at the nodes, which must be finite."""
        values = self.value if self.nodal(ops) else self._at(ops.nodes, t)
        check_finite(values, ops.nodes, self.name)
        return values

    def at_boundary(self, ops: Operators, t: Any, mask: Any = None) -> Float[Array, "points ..."]:
        """The same on the boundary. With a mask, the other points repeat one that it marks."""
        if self.nodal(ops):
            values = ops.boundary.interpolate(self.value)
            return values if mask is None else restricted(values, mask)
        points = ops.boundary.points if callable(self.value) else detached(ops.boundary.points)
        points = points if mask is None else restricted(points, mask)
        values = self._at(points, t)
        if mask is None or is_traced(mask) or np.asarray(mask).any():
            check_finite(values, points, self.name)
        return values

    def on_part(self, ops: Operators, t: Any, mask: Any) -> Float[Array, "points ..."]:
        """The values at the marked boundary points, and zero at the rest."""
        return _zero_off(self.at_boundary(ops, t, mask), mask)

    def with_shape(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Values at points, which must have this shape at each."""
        if values.shape[1:] != shape:
            raise InputError(
                f"{self.name} has shape {values.shape[1:]} at a point. Give it the shape {shape}."
            )
        return values

    def spread(self, values: Array, shape: tuple[int, ...]) -> Array:
        """The same, but one number at a point stands for each field."""
        if values.ndim == 1 and shape:
            return values[:, None] * np.ones(shape)
        return self.with_shape(values, shape)

    def _at(self, points: Array, t: Any) -> Any:
        if callable(self.value):
            # Outside a kernel, each operation and each of its derivatives would be a program.
            frozen = with_frozen_functions(self) if is_traced(points) and not under_jit() else self
            if frozen.value is not self.value:
                return _padded_call(partial(_at_points, frozen, t), points)
            return sampled(lambda x: self(x, t), points)
        return namespace(self.value).broadcast_to(self.value, (len(points), *self.value.shape))


@rowwise
def _zero_off(values: Array, mask: Array) -> Array:
    return namespace(values, mask).where(mask, values.T, 0.0).T


@kernel()
def _at_points(datum: Datum, t: Any, points: Array) -> Array:
    return jax.vmap(lambda x: datum(x, t))(points)


def per_field(data: Any, u: Array) -> Any:
    """On a state with as many fields as nodes, a constant has one value for each field."""

    def spread(value: Any) -> Any:
        ambiguous = not callable(value) and np.shape(value) == u.shape[1:]
        return jnp.broadcast_to(value, u.shape) if ambiguous else value

    return jax.tree.map(spread, data, is_leaf=callable)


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


def restricted(rows: Float[Array, "points ..."], mask: Any) -> Any:
    """Rows off the mask repeat one on it. Data need no value or derivative off their own part."""
    if is_traced(rows, mask):
        return _restricted(rows, mask)
    mask = np.asarray(mask)
    return np.asarray(rows)[np.where(mask, np.arange(len(mask)), mask.argmax())]


@kernel()
def _restricted(rows: Array, mask: Array) -> Array:
    """The same on the device. A sum finds the first row, so that no shard needs the others."""
    shape, place = (-1,) + (1,) * (rows.ndim - 1), jnp.arange(len(mask))
    first = place == jnp.where(mask, place, len(mask)).min() % len(mask)
    row = jnp.where(first.reshape(shape), rows, 0).sum(axis=0).astype(rows.dtype)
    return jnp.where(mask.reshape(shape), rows, row)


def or_first(real: Array, values: Array) -> Array:
    """Nodal values whose padding repeats the first, so that any function of them is defined."""
    return jnp.where(real.reshape((-1,) + (1,) * (values.ndim - 1)), values, values[:1])


def safe_sqrt(square: Any) -> Any:
    """The square root, with a derivative of zero at zero."""
    xp = namespace(square)
    return xp.where(square == 0, 0.0, xp.sqrt(xp.where(square == 0, 1.0, square)))


def spacing(ops: Operators) -> Float[Array, " nodes"]:
    """h = (m det G)^(1/d) at each node, for the metric G in which the cloud is even."""
    return (abs(namespace(ops.mass).asarray(ops.mass)) * _determinants(ops)) ** (1 / ops.dim)


def nodal_areas(ops: Operators) -> Float[Array, " nodes"]:
    """m / h, which turns a wave speed into a weight of the misfit."""
    return spacing(ops) ** (ops.dim - 1) / _determinants(ops)


def nodal_metric(ops: Operators) -> Any:
    """G at each node, or None if the cloud is even."""
    return None if ops._metric is None else trim(ops._metric, len(ops.mass))


def _determinants(ops: Operators) -> Any:
    return 1.0 if (metric := nodal_metric(ops)) is None else determinant(metric)


def across_faces(faces: Any, speed: Array) -> Float[Array, " faces"]:
    """The weight of A for a speed that is measured in the cloud's metric, as |aG| is."""
    return speed if faces._shrink is None else speed * faces._shrink


def sampled(function: Callable[[Array], Array], points: Array) -> Any:
    """`jax.vmap(function)(points)`, at a padded size outside `jit`."""
    if under_jit():
        return jax.vmap(function)(points)
    return _padded_call(jax.vmap(function), points)


def _padded_call(batch: Callable[[Array], Array], points: Array) -> Any:
    count, size = len(points), padded_size(len(points))
    if count < size:
        points = restricted(pad(points, size), np.arange(size) < count)
    values = batch(on_device(points))
    return trim(values, count) if is_traced(values) else np.asarray(values)[:count]


def non_negative(value: Any, name: str, ndim: int) -> Any:
    """A value that is negative somewhere is refused, or NaN if traced."""
    value = as_floats(value, name)
    known = concrete(value)
    if value.ndim != ndim or (known is not None and (known < 0).any()):
        raise InputError(f"{name} must be one number, zero or more.")
    return nan_unless((detached(value) >= 0).all(), value)


def within(
    ops: Operators, value: Any, name: str, low: float, high: float
) -> Float[Array, " nodes"]:
    """A coefficient at the nodes. Outside these limits it is refused, or NaN if traced."""
    datum = Datum(value, name, ops.dim, timed=False)
    values = datum.with_shape(datum.at_nodes(ops), ())
    inside = (detached(values) > low) & (detached(values) < high)
    if (known := concrete((inside, values, ops.nodes))) is not None and not known[0].all():
        node, limit = known[0].argmin(), f" and below {high:g}" * (high < np.inf)
        raise InputError(
            f"{name} is {known[1][node]:g} at {located(known[2][node])}. "
            f"Keep it above {low:g}{limit}."
        )
    return nan_unless(inside.all(), values)


def check_finite(values: Array, points: Array, name: str) -> None:
    """Refuse concrete data that is NaN or infinite somewhere."""
    if (known := concrete((values, points))) is None:
        return
    values, points = known
    for row in np.flatnonzero(~np.isfinite(values.reshape(len(points), -1)).all(axis=1))[:1]:
        raise InputError(
            f"{name} is {values[row]} at {located(points[row])}. Make it finite in all the domain."
        )


def aligned(data: Sequence[Array], name: str) -> list[Array]:
    """Several data at points, shaped to broadcast against the one with the most axes."""
    return [broadcast_fields(datum, max(data, key=np.ndim), name) for datum in data]


def broadcast_fields(values: Array, like: Array, name: str) -> Array:
    """Values at points, shaped to broadcast against the fields of `like`."""
    if values.ndim > 1 and values.shape[1:] != like.shape[1:]:
        raise InputError(
            f"{name} has shape {values.shape[1:]} at a point, and the state has {like.shape[1:]}. "
            "Give one number, one for each field of the state, or a row for each node."
        )
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
