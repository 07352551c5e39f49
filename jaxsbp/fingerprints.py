"""JAX caches a kernel by the identity of its functions, which misses a change in what they read."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxsbp.padding import is_traced


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """What `function` computes now. As static data, it keeps a stale kernel from being reused."""
    try:
        program = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    except (TypeError, ValueError, IndexError):
        # The function fails again where it is used, and is explained there.
        return None
    if is_traced(program.consts):
        return object()
    digest = hashlib.sha256(str(program.jaxpr).encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()
