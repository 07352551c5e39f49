"""A matrix laid out for very many products, whose cost is that of reading it from memory."""

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.core import native
from jaxsbp.core.indexing import ranks
from jaxsbp.core.padding import padded
from jaxsbp.core.part import ALONE, Part
from jaxsbp.linalg.strips import HEIGHT, IN_BOUNDS, multiply

# The columns in a strip. C++ wants the fewest zeros, and JAX the fewest sums to scatter.
SHORT_STRIP = 4
LONG_STRIP = 16


class Packed(eqx.Module):
    """Groups of four rows that share a list of single columns, in the strips of `multiply`.

    `rank` gives the place of each row among those that are stored, if they were reordered.
    """

    values: Float[Array, "strips columns 4 1"]
    columns: Int[Array, "strips columns"]
    rows: Int[Array, " strips"]
    rank: Int[Array, " rows"] | None
    size: int = eqx.field(static=True)

    def __call__(self, u: Float[Array, "columns ..."]) -> Float[Array, "rows ..."]:
        product = multiply(self.values, self.columns, self.rows, u, self.size + -self.size % HEIGHT)
        return product[: self.size] if self.rank is None else product.at[self.rank].get(**IN_BOUNDS)


def pack(
    matrix: scipy.sparse.sparray, room: int = 0, order: np.ndarray | None = None, part: Part = ALONE
) -> Packed:
    """A matrix whose rows are best like their neighbours, in the given `order` if there is one.

    It has `room` for this many entries, so that similar matrices share their kernels.
    """
    length, matrix, rank = SHORT_STRIP if native.available() else LONG_STRIP, matrix.tocsr(), None
    if order is not None:
        matrix, rank = matrix[order], np.argsort(order).astype(np.int32)
    size, width = matrix.shape
    starts = np.pad(matrix.indptr, (0, -size % HEIGHT), "edge")
    tall = scipy.sparse.csr_array(
        (matrix.data, matrix.indices, starts), (len(starts) - 1, width)
    ).tobsr((HEIGHT, 1))
    (columns, values), rows = in_strips(
        tall.indptr, length, room // HEIGHT, tall.indices, tall.data, part=part
    )
    values, columns, rows, rank = jax.device_put((values, columns.astype(np.int32), rows, rank))
    return Packed(values, columns, rows, rank, size)  # type: ignore[arg-type]


def in_strips(
    starts: np.ndarray, length: int, room: int, *entries: np.ndarray, part: Part = ALONE
) -> tuple[list[np.ndarray], np.ndarray]:
    """The entries of ragged rows in strips that zeros fill up, and the row of each strip.

    There is `room` for this many entries. Strips that are only padding lie one row beyond the last.
    """
    counts = np.diff(starts)
    strips = -(-counts // length)
    slot = length * np.repeat(np.cumsum(strips) - strips, counts) + ranks(counts)
    total = part.padded_size(strips.sum(), room // length)
    arrays = [np.zeros((total * length, *a.shape[1:]), a.dtype) for a in entries]
    for array, values in zip(arrays, entries, strict=True):
        array[slot] = values
    rows = padded(np.repeat(np.arange(len(strips), dtype=np.int32), strips), total, len(strips))
    return [a.reshape(total, length, *a.shape[1:]) for a in arrays], rows
