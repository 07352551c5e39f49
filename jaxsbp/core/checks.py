"""Checks of arguments that several entry points share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsbp.core.padding import is_traced, namespace
from jaxsbp.core.shards import gathered
from jaxsbp.errors import InputError


def require_x64() -> None:
    """Refuse to work in single precision, in which the moment conditions cannot be met."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxsbp needs double precision, and JAX has it off. Call jaxsbp.configure() first, "
            'or jax.config.update("jax_enable_x64", True).'
        )


def as_floats(value: Any, name: str, *, finite: bool = True) -> Any:
    """A float64 array: NumPy if `value` is concrete, and JAX if it is traced."""
    # Under `grad`, even a conversion that changes nothing is compiled for each shape.
    if isinstance(value, jax.core.Tracer) and value.dtype == np.float64 and not value.weak_type:
        return value
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {value!r:.60}.")
    if finite and not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array.astype(np.float64)


def concrete(tree: Any) -> Any:
    """The values of a pytree on the host, or None under `jit` or `vmap`."""
    if is_traced(tree):
        tree = jax.lax.stop_gradient(tree)
    return None if is_traced(tree) else jax.tree.map(gathered, tree)


def detached(tree: Any) -> Any:
    """The values without their derivatives: on the host, except under `jit` or `vmap`."""
    return jax.lax.stop_gradient(tree) if (known := concrete(tree)) is None else known


def nan_unless(ok: Any, value: Any) -> Any:
    """`value` if `ok`, and otherwise NaN, in its derivatives too."""
    if is_traced(value) and not is_traced(ok) and np.ndim(ok) == 0 and ok:
        return value
    return value * namespace(ok, value).where(ok, 1.0, np.nan)


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """`value` as an int within its limits."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        limits = f"{least} or more" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {limits}, not {value!r:.60}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    number = as_floats(value, name)
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be one positive number, not {value!r:.60}.")
    return float(number)


def listed(indices: Any, most: int = 8) -> str:
    """Indices for a message, such as "3, 5, 8 and 12 more"."""
    indices = np.ravel(indices)
    rest = f" and {len(indices) - most} more" if len(indices) > most else ""
    return ", ".join(map(str, indices[:most])) + rest


def located(point: Any) -> str:
    """A point for a message."""
    return "(" + ", ".join(f"{x:.9g}" for x in np.ravel(point)) + ")"


def as_field(value: Any, count: int, name: str, item: str) -> Any:
    """Real values with one row for each of `count` items."""
    if not (isinstance(value, jax.Array) and value.dtype == np.float64):
        value = as_floats(value, name, finite=False)
    if value.shape[:1] != (count,):
        raise InputError(
            f"{name} must have one row for each {item}, shape ({count},) or ({count}, ...), "
            f"not {value.shape}."
        )
    return value
