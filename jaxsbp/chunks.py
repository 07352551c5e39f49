"""Batched loops that hold one chunk of intermediate values at a time, in reverse mode too."""

import math
from collections.abc import Callable
from typing import Any

import jax

# Divides every large rung of the ladder, and keeps a chunk's matrices in cache.
CHUNK = 256


def in_chunks(arrays: Any, size: int) -> Any:
    """Arrays of shape (n, ...) as (n / size, size, ...), with a smaller size if n asks for it."""
    count = len(jax.tree.leaves(arrays)[0])
    size = math.gcd(count, size)
    return jax.tree.map(lambda a: a.reshape(count // size, size, *a.shape[1:]), arrays)


def chunked(function: Callable[..., Any], *arrays: Any, size: int = CHUNK) -> Any:
    """`jax.vmap(function)(*arrays)`."""
    batch = jax.checkpoint(lambda chunk: jax.vmap(function)(*chunk), prevent_cse=False)
    result = jax.lax.map(batch, in_chunks(arrays, size))
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), result)


def accumulated(function: Callable[..., Any], totals: Any, *arrays: Any, size: int = CHUNK) -> Any:
    """Add up what `function` gives for each item: one pair (rows, values) for each total."""
    batch = jax.checkpoint(jax.vmap(function), prevent_cse=False)

    def add(sums: Any, chunk: Any) -> tuple[Any, None]:
        pairs = zip(sums, batch(*chunk), strict=True)
        return tuple(total.at[rows].add(values) for total, (rows, values) in pairs), None

    return jax.lax.scan(add, tuple(totals), in_chunks(arrays, size))[0]
