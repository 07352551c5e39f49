"""A matrix laid out for very many products, whose cost is that of reading it from memory."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsbp.core.indexing import ranks
from jaxsbp.core.padding import is_traced, padded_size
from jaxsbp.linalg.sparse import BLOCK, IN_BOUNDS, STRIP, SparseMatrix

# The rows and columns of a strip. One field wants the fewest zeros, and many the fewest gathers.
ONE_FIELD = 4, 16
MANY_FIELDS = 8, 32


class Packed(eqx.Module):
    """Strips of consecutive rows, in the inner order, that share a list of single columns.

    A strip is stored by rows, or `by_columns`, which makes the product with one field faster.
    """

    values: Float[Array, "strips _ _"]
    columns: Int[Array, "strips width"]
    rows: Int[Array, " strips"]
    by_columns: bool = eqx.field(static=True, default=False)

    def __call__(self, u: Float[Array, "nodes ..."]) -> Float[Array, "nodes ..."]:
        near = u.reshape(len(u), -1).at[self.columns].get(**IN_BOUNDS)
        if self.by_columns:
            parts = (self.values[..., None] * near[:, :, None]).sum(axis=1)
        elif near.shape[2] == 1:
            parts = (self.values * near.swapaxes(1, 2)).sum(axis=2, keepdims=True)
        else:
            parts = jnp.einsum("shw,swk->shk", self.values, near)
        # Fused into the scatter, the products would run on one thread.
        parts = jax.lax.optimization_barrier(parts)
        total = jnp.zeros((len(u) // parts.shape[1], *parts.shape[1:]))
        return total.at[self.rows].add(parts, indices_are_sorted=True, **IN_BOUNDS).reshape(u.shape)


def pack(matrix: SparseMatrix, fields: int) -> Packed:
    """The matrix, for states with so many `fields`. If concrete, it drops its columns of zeros."""
    if is_traced(matrix):
        pattern = matrix.pattern
        columns: Any = BLOCK * pattern.columns[..., None] + jnp.arange(BLOCK, dtype=np.int32)
        values: Any = matrix.blocks.reshape(-1, STRIP, BLOCK, BLOCK).swapaxes(1, 2)
        return Packed(
            values.reshape(len(values), BLOCK, -1), columns.reshape(len(values), -1), pattern.rows
        )
    height, width = ONE_FIELD if fields == 1 else MANY_FIELDS
    tall = matrix._in_inner_order().tobsr((height, 1))
    counts = np.diff(tall.indptr)
    strips = -(-counts // width)
    slot = width * np.repeat(np.cumsum(strips) - strips, counts) + ranks(counts)
    strips[-1] += padded_size(strips.sum()) - strips.sum()
    count = strips.sum() * width
    values, columns = np.zeros((count, height)), np.zeros(count, np.int32)
    values[slot], columns[slot] = tall.data[:, :, 0], tall.indices
    rows: Any = np.repeat(np.arange(len(strips), dtype=np.int32), strips)
    values = values.reshape(-1, width, height)
    values = values if fields == 1 else values.swapaxes(1, 2).copy()
    return jax.device_put(Packed(values, columns.reshape(-1, width), rows, fields == 1))
