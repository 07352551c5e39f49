"""Sizes on a geometric ladder, so that similar inputs share compiled kernels."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# NumPy's while a plan is being made, and JAX's once it is on the device.
AnyArray: TypeAlias = Any

# Below this size a compilation costs more than padding does, so rungs are a factor 2 apart.
COARSE_BELOW = 4096


def padded_size(size: float, floor: int = 8) -> int:
    """The least rung of the ladder that holds both `size` and `floor`."""
    size = max(int(np.ceil(size)), floor, 1)
    power = 1 << (size - 1).bit_length()
    step = power if size <= COARSE_BELOW else power // (4 if size <= 8 * COARSE_BELOW else 32)
    return -(-size // step) * step


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_jit() -> bool:
    """Whether even operations on concrete arrays are traced, as they are in `jit` or a loop."""
    return is_traced(jnp.zeros(()))


def namespace(*trees: Any) -> Any:
    """JAX under a transformation, and otherwise NumPy, which compiles nothing for a new size."""
    return jnp if is_traced(*trees) else np


def padded(array: Any, size: int, fill: Any = 0) -> AnyArray:
    """A host array, lengthened to `size` rows with `fill`."""
    array = np.asarray(array)
    result = np.empty((size, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    result[len(array) :] = fill
    return result


def pad(array: Any, size: int) -> Array:
    """Append zero rows. Concrete arrays go through the host, which compiles nothing."""
    if is_traced(array):
        return jnp.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))
    return jax.device_put(padded(array, size))


def trim(array: Any, size: int) -> Array:
    """Keep the first rows. Concrete arrays go through the host, which compiles nothing."""
    return array[:size] if is_traced(array) else jax.device_put(np.asarray(array)[:size])
