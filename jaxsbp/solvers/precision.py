"""A system for time steps in single precision."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxsbp.core.checks import concrete
from jaxsbp.core.compilation import kernel
from jaxsbp.core.single import in_single, rounded
from jaxsbp.errors import InputError
from jaxsbp.solvers.ordering import Affine
from jaxsbp.solvers.system import System, as_time

# A state outside these sizes leaves its products or its small changes no room in single precision.
SIZES = 1e-15, 1e15


def is_single(dtype: Any) -> bool:
    with suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype) == np.float32
    raise InputError(f"dtype must be jnp.float64 or jnp.float32, not {dtype!r:.60}.")


def to_single(system: System, t: Any, u: Array) -> tuple[System, Array]:
    """The system and its state u at time t."""
    rhs: Any = system.rhs
    if isinstance(rhs, Affine):
        single = in_single(rhs.product, u)
        rhs = Affine(single, rhs.load)
    else:
        rhs = single = in_single(rhs, as_time(t), u)
    if (known := concrete((u, single.correction))) is not None:
        size = abs(known[0]).max()
        if not np.isfinite(known[1]).all() or (size and not SIZES[0] < size < SIZES[1]):
            raise InputError(
                f"The state, whose largest value is {size:.3g}, or its rate of change lies beyond "
                "the range of float32. Choose other units, or leave dtype out."
            )
    mass, u = _weights_and_state(system.mass, u)
    return replace(system, rhs=rhs, mass=mass), u


@kernel()
def _weights_and_state(mass: Array, u: Array) -> tuple[Array, Array]:
    """The weights only compare sizes of states, so any multiple of them serves."""
    return rounded(jax.lax.stop_gradient(mass / mass.max())), rounded(u)
