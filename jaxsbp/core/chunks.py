"""Batched loops that hold one chunk of intermediate values at a time, in reverse mode too."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsbp.core.functions import nested_programs

# Divides every large padded size, and keeps a chunk's matrices in cache.
CHUNK = 256
# A batch needs no loop if none of its intermediate arrays holds more numbers than this. It then
# makes a smaller program.
AT_ONCE = 2**22
# A GPU needs far more work in each launch, and has no cache to stay within.
ACCELERATOR_FACTOR = 64


def chunk_size(on_cpu: int) -> int:
    """The size that suits the default device."""
    return on_cpu if jax.default_backend() == "cpu" else ACCELERATOR_FACTOR * on_cpu


def in_chunks(arrays: Any, size: int) -> Any:
    """Arrays of shape (n, ...) as (n / size, size, ...), with a smaller size if n asks for it."""
    count = len(jax.tree.leaves(arrays)[0])
    size = max(k for k in range(1, min(size, count) + 1) if count % k == 0)
    return jax.tree.map(lambda a: a.reshape(count // size, size, *a.shape[1:]), arrays)


def chunked(function: Callable[..., Any], *arrays: Any) -> Any:
    """`jax.vmap(function)(*arrays)`."""
    batch = jax.jit(jax.vmap(function), inline=True)
    if _fits_at_once(batch, arrays):
        return batch(*arrays)
    one_chunk = jax.checkpoint(lambda chunk: batch(*chunk), prevent_cse=False)
    result = jax.lax.map(one_chunk, in_chunks(arrays, chunk_size(CHUNK)))
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), result)


def accumulated(
    function: Callable[..., Any],
    shapes: Sequence[tuple[int, ...]],
    batches: Sequence[tuple[Any, ...]],
    size: int = CHUNK,
) -> tuple[jax.Array, ...]:
    """Totals of the given shapes. For each item, `function` gives each total (rows, values).

    A batch holds the arguments for many items, and batches may differ in their shapes.
    """
    batch = jax.jit(jax.vmap(function), inline=True)

    def added(sums: Any, terms: Any) -> Any:
        pairs = zip(sums, terms, strict=True)
        return tuple(total.at[rows].add(values) for total, (rows, values) in pairs)

    def add_chunk(sums: Any, chunk: Any) -> tuple[Any, None]:
        return added(sums, jax.checkpoint(batch, prevent_cse=False)(*chunk)), None

    totals = tuple(map(jnp.zeros, shapes))
    for arrays in batches:
        if _fits_at_once(batch, arrays):
            totals = added(totals, batch(*arrays))
        else:
            totals = jax.lax.scan(add_chunk, totals, in_chunks(arrays, chunk_size(size)))[0]
    return totals


def _fits_at_once(batch: Any, arrays: Any) -> bool:
    if any(array.size > AT_ONCE for array in jax.tree.leaves(arrays)):
        return False
    parts = nested_programs(batch.trace(*arrays).jaxpr)
    results: Any = (v.aval for part in parts for equation in part.eqns for v in equation.outvars)
    return all(result.size <= AT_ONCE for result in results)
