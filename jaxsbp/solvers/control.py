"""Control flow that runs in NumPy on concrete values, and is staged out on traced ones.

A solver written with these is one algorithm, and compiles nothing of its own when concrete.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsbp.padding import is_traced

State = TypeVar("State")


def repeat(xp: Any, going: Callable, step: Callable[[State], State], state: State) -> State:
    """`while going(state): state = step(state)`, in the namespace `xp`."""
    if xp is jnp:
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def on_host(fn: Callable, results: Any, *args: Any, vmap_method: str = "sequential") -> Any:
    """`fn(*args)` on NumPy arrays. `results` gives the shapes and types that it returns."""

    def call(*args: Any) -> Any:
        return fn(*jax.tree.map(np.asarray, args))

    if is_traced(args):
        return jax.pure_callback(call, results, *args, vmap_method=vmap_method)
    return call(*args)


def shaped(*shape: int, dtype: Any = np.float64) -> jax.ShapeDtypeStruct:
    """One of the `results` of `on_host`."""
    return jax.ShapeDtypeStruct(shape, dtype)
