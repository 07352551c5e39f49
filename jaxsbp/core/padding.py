"""Sizes on a geometric ladder, so that similar inputs share compiled kernels."""

from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsbp.core.linear import linear_map
from jaxsbp.core.shards import gathered

# NumPy's while a plan is being made, and JAX's once it is on the device.
AnyArray: TypeAlias = Any

# Below this size a compilation costs more than padding does, so rungs are a factor 2 apart.
COARSE_BELOW = 4096

_ZERO = np.zeros((), np.float32)


def padded_size(size: float, floor: int = 8) -> int:
    """The least rung of the ladder that holds both `size` and `floor`."""
    size = max(int(np.ceil(size)), int(floor), 1)
    power = 1 << (size - 1).bit_length()
    step = power if size <= COARSE_BELOW else power // (4 if size <= 8 * COARSE_BELOW else 32)
    return -(-size // step) * step


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_jit() -> bool:
    """Whether even operations on concrete arrays are traced, as they are in `jit` or a loop."""
    return is_traced(jax.device_put(_ZERO))


def on_device(tree: Any) -> Any:
    """The pytree with JAX's arrays. Those that are so already may span processes, and must stay."""
    return jax.tree.map(lambda a: a if isinstance(a, Array) else jax.device_put(a), tree)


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
    """Append zero rows. On a CPU and outside `jit` NumPy does it, which compiles nothing."""
    if not is_traced(array):
        return jax.device_put(_resized(size, array))
    if size == len(array) or under_jit():
        return _resized(size, array)
    forward, backward = partial(_resized, size), partial(_resized, len(array))
    return linear_map(forward, backward, array, (size, *array.shape[1:]))


def trim(array: Any, size: int) -> Array:
    """Keep the first rows, in the same way."""
    return pad(array, min(size, len(array)))


def _resized(size: int, array: Any) -> Any:
    on_accelerator = isinstance(array, Array) and jax.default_backend() != "cpu"
    if not (is_traced(array) or on_accelerator):
        array = gathered(array)
        return array[:size] if size < len(array) else padded(array, size)
    if size <= len(array):
        return array if size == len(array) else array[:size]
    widths = [(0, size - len(array), 0)] + [(0, 0, 0)] * (array.ndim - 1)
    return jax.lax.pad(array, np.zeros((), array.dtype), widths)


def repeated(array: np.ndarray, size: int) -> Any:
    """The array, padded with its first row, or with zeros if it has none."""
    return padded(array, size, array[0] if len(array) else 0)
