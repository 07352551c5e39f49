"""Where the entries of a matrix on the nodes lie, and the arithmetic that needs to know.

The nodes are renumbered so that neighbours in space are neighbours in memory. That *inner order*
is hidden from the user. In it a matrix is stored as dense 4 x 4 *blocks*. Each row of blocks is cut
into *strips* of equal length, as in the sliced ELLPACK format, so that every array is rectangular.

With several parts, each stores its own rows. After those it has slots for the blocks of other parts
that its cells add to, or that mirror its own. They serve assembly and transposition, and are zero
in a finished matrix.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.numbering import Numbering, renumbered, shifted
from jaxsbp.core.padding import AnyArray, namespace
from jaxsbp.core.shards import Halo, by_parts, with_halo
from jaxsbp.linalg.strips import multiply

# Nearby nodes share most columns, so dense 4 x 4 blocks replace most gathers by vector loads.
BLOCK = 4
# A block row is cut into strips of this many blocks, so that only its last strip is padded.
STRIP = 4

Blocks = Float[Array, "blocks 4 4"]


class Pattern(Numbering):
    """Where the blocks of a matrix lie. The last strip is always empty. Its halo holds block rows.

    Attributes:
        rows: The block row of each strip.
        columns: The block column of each block.
        mirror: The block that holds each block's transpose. An empty block is its own.
        diagonal: The diagonal block of each block row.
        foreign: The slots for the blocks of other parts.
    """

    rows: Int[AnyArray, " strips"]
    columns: Int[AnyArray, "strips strip"]
    mirror: Int[AnyArray, " blocks"]
    diagonal: Int[AnyArray, " block_rows"]
    foreign: Halo | None = None

    @property
    def width(self) -> float:
        """Stored entries in a row, padding included."""
        parts = 1 if self.devices is None else self.devices.size
        blocks = self.columns.size if self.foreign is None else parts * self.foreign.start
        return blocks * BLOCK**2 / len(self.order)

    @property
    def block_rows(self) -> Int[Array, " blocks"]:
        return jnp.repeat(self.rows, STRIP)

    @property
    def off_diagonal(self) -> Bool[Array, " blocks"]:
        """Within a part, which of its own blocks are neither empty nor on the diagonal."""
        slots = jnp.arange(len(self.mirror))
        used = self.mirror != slots
        return used if self.foreign is None else used & (slots < self.foreign.start)

    def joined(self) -> "Pattern":
        """The pattern of the parts' blocks as those of one matrix. It has no `mirror`."""
        if self.halo is None:
            return self
        parts, each = self.halo.devices.size, self.halo.start
        columns = renumbered(self.halo.numbers(namespace(self)), self.columns)
        diagonal = shifted(self.diagonal, parts, len(self.mirror) // parts)
        return Pattern(
            self.order, self.rank, shifted(self.rows, parts, each), columns, None, diagonal
        )

    def to_scipy(self, blocks: Float[AnyArray, "blocks 4 4"]) -> scipy.sparse.csr_array:
        """A matrix on the host, in the inner order, with its padding and without its zeros.

        For one part's pattern, it is that part's rows, with further columns for its halo.
        """
        count = len(self.diagonal)
        starts = STRIP * np.searchsorted(np.asarray(self.rows), np.arange(count + 1))
        arrays = blocks, np.asarray(self.columns).ravel(), starts.astype(self.columns.dtype)
        shape = BLOCK * count, BLOCK * (count if self.halo is None else self.halo.end)
        matrix = scipy.sparse.bsr_array(arrays, shape=shape).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def matrix_in_user_order(self, matrix: scipy.sparse.csr_array, size: int) -> Any:
        """A matrix on the host, without its padding. The columns of a row are left unsorted."""
        rank = np.asarray(self.rank)[:size]
        return matrix[rank][:, rank]

    def at_columns(self, u: Float[Array, "nodes ..."]) -> Float[Array, "columns ..."]:
        """A field in the inner order, at each part's nodes and then at its halo."""
        if self.halo is None:
            return u
        return with_halo(self.halo, u.reshape(-1, BLOCK, *u.shape[1:])).reshape(-1, *u.shape[1:])

    def multiply(self, blocks: Blocks, u: Float[Array, "nodes ..."]) -> Float[Array, "nodes ..."]:
        """A u, in the inner order."""

        def one_part(own: Pattern, blocks: Array, u: Array) -> Array:
            strips = blocks.reshape(-1, STRIP, BLOCK, BLOCK)
            return multiply(strips, own.columns, own.rows, own.at_columns(u), len(u))

        return by_parts(self.devices, one_part, self, blocks, u)

    def scale(self, blocks: Blocks, rows: Array, columns: Array) -> Blocks:
        """diag(rows) A diag(columns), for factors in the inner order."""

        def one_part(own: Pattern, blocks: Array, rows: Array, columns: Array) -> Array:
            left = rows.reshape(-1, BLOCK)[own.block_rows]
            right = own.at_columns(columns).reshape(-1, BLOCK)[own.columns.ravel()]
            return left[:, :, None] * blocks * right[:, None, :]

        return by_parts(self.devices, one_part, self, blocks, rows, columns)

    def plus_diagonal(self, blocks: Blocks, diagonal: Float[Array, " nodes"]) -> Blocks:
        def one_part(slots: Array, blocks: Array, diagonal: Array) -> Array:
            return blocks.at[slots].add(diagonal.reshape(-1, BLOCK, 1) * jnp.eye(BLOCK))

        return by_parts(self.devices, one_part, self.diagonal, blocks, diagonal)

    def diagonal_of(self, blocks: Blocks) -> Float[Array, " nodes"]:
        def one_part(slots: Array, blocks: Array) -> Array:
            return jnp.diagonal(blocks[slots], axis1=1, axis2=2).ravel()

        return by_parts(self.devices, one_part, self.diagonal, blocks)

    def transpose(self, blocks: Blocks) -> Blocks:
        def one_part(own: Pattern, blocks: Array) -> Array:
            if (foreign := own.foreign) is None:
                return own.mirrored(blocks)
            slots = slice(foreign.start, foreign.end)
            return own.mirrored(blocks.at[slots].set(foreign.received(blocks))).at[slots].set(0.0)

        return by_parts(self.devices, one_part, self, blocks)

    def mirrored(self, blocks: Blocks) -> Blocks:
        """Within a part, the transpose of its share of a sum."""
        return blocks[self.mirror].swapaxes(1, 2)

    def summed(self, blocks: Blocks) -> Blocks:
        """Within a part, its rows of the sum of all the parts' shares."""
        if (foreign := self.foreign) is None:
            return blocks
        slots = slice(foreign.start, foreign.end)
        return foreign.returned(blocks, blocks[slots]).at[slots].set(0.0)
