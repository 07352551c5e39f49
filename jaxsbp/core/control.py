"""Control flow that runs in NumPy on concrete values, and is staged out on traced ones.

A solver written with these is one algorithm, and compiles nothing of its own when concrete.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxsbp.core.padding import is_traced
from jaxsbp.core.shards import gathered

State = TypeVar("State")


def repeat(xp: Any, going: Callable, step: Callable[[State], State], state: State) -> State:
    """`while going(state): state = step(state)`, in the namespace `xp`."""
    if xp is jnp:
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def on_host(fn: Callable, results: Any, *args: Any, vmap_method: str = "sequential") -> Any:
    """`fn(*args)` on NumPy arrays. `results` gives the shapes and types that it returns.

    `fn` must not call JAX: a callback holds the thread that JAX would wait for.
    """

    def call(*args: Any) -> Any:
        return fn(*jax.tree.map(gathered, args))

    def in_place(_: Any, outputs: Any, *args: Any) -> None:
        # The buffers are XLA's, and `fn` may keep what it is given.
        values = fn(*jax.tree.map(lambda a: np.asarray(a).copy(), args))
        for output, value in zip(jax.tree.leaves(outputs), jax.tree.leaves(values), strict=True):
            np.asarray(output)[...] = value

    if not is_traced(args):
        return call(*args)
    if jax.default_backend() == "cpu":
        # `pure_callback` itself copies its arguments with JAX, and can hang with no idle core.
        return buffer_callback(in_place, results, vmap_method=vmap_method)(*args)
    return jax.pure_callback(call, results, *args, vmap_method=vmap_method)


def shaped(*shape: int, dtype: Any = np.float64) -> jax.ShapeDtypeStruct:
    """One of the `results` of `on_host`."""
    return jax.ShapeDtypeStruct(shape, dtype)
