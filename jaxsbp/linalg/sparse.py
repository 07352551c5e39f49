"""Block-sparse matrices on the nodes. All matrices of one plan share one symmetric pattern.

The nodes are renumbered so that neighbours in space are neighbours in memory. That *inner order*
is hidden from the user. In it a matrix is stored as dense 4 x 4 *blocks*. Each row of blocks is cut
into *strips* of equal length, as in the sliced ELLPACK format, so that every array is rectangular.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import AnyArray, is_traced, pad, trim
from jaxsbp.core.shards import Halo, gathered, in_shards, replicate, shard, with_halo
from jaxsbp.errors import InputError
from jaxsbp.linalg.strips import in_jax, multiply

# Nearby nodes share most columns, so dense 4 x 4 blocks replace most gathers by vector loads.
BLOCK = 4
# A block row is cut into strips of this many blocks, so that only its last strip is padded.
STRIP = 4


class Pattern(eqx.Module):
    """Where the blocks of a matrix lie. The last strip is always empty.

    Attributes:
        order: The user's index of each node of the inner order. Padding nodes come last.
        rank: The inverse of `order`.
        rows: The block row of each strip.
        columns: The block column of each block.
        mirror: The block that holds each block's transpose. An empty block is its own.
        diagonal: The diagonal block of each block row.
        halo: What the devices exchange, if the matrix is sharded.
    """

    order: Int[AnyArray, " nodes"]
    rank: Int[AnyArray, " nodes"]
    rows: Int[AnyArray, " strips"]
    columns: Int[AnyArray, "strips strip"]
    mirror: Int[AnyArray, " blocks"]
    diagonal: Int[AnyArray, " block_rows"]
    halo: Halo | None = None

    @property
    def devices(self) -> Mesh | None:
        return None if self.halo is None else self.halo.devices

    @property
    def width(self) -> float:
        """Stored entries in a row, padding included."""
        return self.columns.size * BLOCK**2 / len(self.order)

    @property
    def block_rows(self) -> Int[Array, " blocks"]:
        return jnp.repeat(self.rows, STRIP)

    def to_inner_order(self, u: Array) -> Array:
        return shard(u[self.order], self.devices)

    def to_user_order(self, u: Array) -> Array:
        return replicate(u, self.devices)[self.rank]

    def to_scipy(self, blocks: Float[np.ndarray, "blocks 4 4"]) -> scipy.sparse.csr_array:
        """A matrix on the host, in the inner order, with its padding and without its zeros."""
        count = len(self.order)
        starts = STRIP * np.searchsorted(np.asarray(self.rows), np.arange(count // BLOCK + 1))
        arrays = blocks, np.asarray(self.columns).ravel(), starts.astype(self.columns.dtype)
        matrix = scipy.sparse.bsr_array(arrays, shape=(count, count)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def matrix_in_user_order(self, matrix: scipy.sparse.csr_array, size: int) -> Any:
        """A matrix on the host, without its padding. The columns of a row are left unsorted."""
        rank = np.asarray(self.rank)[:size]
        return matrix[rank][:, rank]

    def transpose(self, blocks: Float[Array, "blocks 4 4 ..."]) -> Float[Array, "blocks 4 4 ..."]:
        return blocks[self.mirror].swapaxes(1, 2)

    def multiply(
        self, blocks: Float[Array, "blocks 4 4"], u: Float[Array, "nodes ..."]
    ) -> Float[Array, "nodes ..."]:
        """A u, in the inner order."""
        strips = blocks.reshape(-1, STRIP, BLOCK, BLOCK)
        if (halo := self.halo) is None:
            return multiply(strips, self.columns, self.rows, u, len(u))

        def local_product(
            _: None, strips: Array, columns: Array, rows: Array, send: Array, own: Array
        ) -> Array:
            near = with_halo(own, send).reshape(-1, own.shape[2])
            return in_jax(strips, columns, rows, near, size=BLOCK * len(own))

        fields = u.reshape(len(u) // BLOCK, BLOCK, -1)
        arrays = strips, halo.columns, halo.rows, halo.send, fields
        return in_shards(local_product, halo.devices, None, *arrays).reshape(u.shape)


class SparseMatrix(eqx.Module):
    """A sparse N x N matrix on the nodes, which works under `jit`, `vmap` and `grad`.

    `A @ u` takes a field of shape (N,) or (N, ...). Matrices of the same operators can be added and
    subtracted, and `A * c` multiplies by a number. They come from `Operators` and from the
    equations, and are not made by hand.

    Attributes:
        pattern: Where the blocks lie. It is internal, and shared by all matrices of one plan.
        blocks: The stored entries, as dense 4 x 4 blocks.
        size: N.

    Example:
        The matrix S of the paper's equation (2) is skew-symmetric.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> skew = ops.skew[0]
        >>> (skew @ nodes).shape
        (144, 2)
        >>> bool(abs((skew + skew.T).to_scipy()).max() < 1e-14)
        True
    """

    pattern: Pattern
    blocks: Float[Array, "blocks 4 4"]
    size: int = eqx.field(static=True)

    # NumPy then defers to __rmul__ and does not broadcast over the matrix.
    __array_ufunc__ = None

    def __matmul__(self, u: Any) -> Float[Array, "nodes ..."]:
        u = u if hasattr(u, "shape") else np.asarray(u)
        if u.shape[:1] != (self.size,):
            raise InputError(f"Cannot multiply {self!r} by an array of shape {u.shape}.")
        return trim(_multiply(self.pattern, self.blocks, self._pad(u)), self.size)

    def __add__(self, other: "SparseMatrix") -> "SparseMatrix":
        return self._with(self.blocks + self._alike(other))

    def __sub__(self, other: "SparseMatrix") -> "SparseMatrix":
        return self._with(self.blocks - self._alike(other))

    def __mul__(self, scalar: Any) -> "SparseMatrix":
        if jnp.ndim(scalar):
            raise InputError("A matrix is multiplied by a scalar. For diagonals use .scale().")
        return self._with(self.blocks * scalar)

    __rmul__ = __mul__

    def __neg__(self) -> "SparseMatrix":
        return self * -1.0

    @property
    def T(self) -> "SparseMatrix":
        """Aᵀ.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> bool(abs((ops.skew[0].T + ops.skew[0]).to_scipy()).max() < 1e-9)
            True
        """
        return self._with(_transpose(self.pattern, self.blocks))

    def scale(self, rows: Any = 1.0, columns: Any = 1.0) -> "SparseMatrix":
        """diag(rows) A diag(columns).

        Args:
            rows: A factor for each row, or one for all.
            columns: A factor for each column, or one for all.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> s, x = ops.skew[0], ops.nodes[:, 0]
            >>> bool(abs(s.scale(columns=x) @ x - s @ x**2).max() < 1e-9)
            True
        """
        return self._with(_scale(self.pattern, self.blocks, self._pad(rows), self._pad(columns)))

    def add_diagonal(self, diagonal: Any) -> "SparseMatrix":
        """A + diag(diagonal).

        Args:
            diagonal: A number for each node, or one for all.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> float(ops.skew[0].add_diagonal(2.0).diagonal().mean().round(9))
            2.0
        """
        return self._with(_add_diagonal(self.pattern, self.blocks, self._pad(diagonal)))

    def diagonal(self) -> Float[Array, " nodes"]:
        """The diagonal of A.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> bool(abs(ops.skew[0].diagonal()).max() < 1e-9)
            True
        """
        return trim(_diagonal(self.pattern, self.blocks), self.size)

    def entries(self) -> tuple[Int[Array, " nnz"], Int[Array, " nnz"], Float[Array, " nnz"]]:
        """Rows, columns and values. Padding has value 0, and may repeat any position.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> rows, columns, values = ops.skew[0].entries()
            >>> bool(abs(values[rows == columns]).max() < 1e-9)
            True
        """
        return _entries(self.pattern, self.blocks, self.size)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix on the host, without its zeros.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> ops.skew[0].to_scipy().shape
            (12, 12)
        """
        return self._unsorted().sorted_indices()

    def _unsorted(self) -> scipy.sparse.csr_array:
        return self.pattern.matrix_in_user_order(self._in_inner_order(), self.size)

    def _in_inner_order(self) -> scipy.sparse.csr_array:
        """The same with its padding, in the order of the pattern."""
        return self.pattern.to_scipy(gathered(self.blocks, self.pattern.devices))

    def _alike(self, other: "SparseMatrix") -> Array:
        """The other matrix's blocks, which must lie where these do."""
        if not isinstance(other, SparseMatrix):
            raise InputError(f"Cannot add {other!r:.60} to {self!r}. Try add_diagonal.")
        same = self.pattern is other.pattern
        if not same and self.blocks.shape == other.blocks.shape:
            pairs = zip(*map(jax.tree.leaves, (self.pattern, other.pattern)), strict=True)
            same = is_traced(self.pattern, other.pattern) or all(np.array_equal(*p) for p in pairs)
        if not same:
            raise InputError("These matrices come from different plans. Add them in to_scipy().")
        return other.blocks

    def _with(self, blocks: Array) -> "SparseMatrix":
        return SparseMatrix(self.pattern, shard(blocks, self.pattern.devices), self.size)

    def _pad(self, u: Any) -> Array:
        return pad(u if np.ndim(u) else np.ones(self.size) * u, len(self.pattern.order))

    def __repr__(self) -> str:
        return f"SparseMatrix({self.size} x {self.size})"


_transpose = kernel()(Pattern.transpose)


@kernel()
def _multiply(pattern: Pattern, blocks: Array, u: Array) -> Array:
    return pattern.to_user_order(pattern.multiply(blocks, u[pattern.order]))


@kernel()
def _scale(pattern: Pattern, blocks: Array, rows: Array, columns: Array) -> Array:
    left = rows[pattern.order].reshape(-1, BLOCK)[pattern.block_rows]
    right = columns[pattern.order].reshape(-1, BLOCK)[pattern.columns.ravel()]
    return left[:, :, None] * blocks * right[:, None, :]


@kernel()
def _add_diagonal(pattern: Pattern, blocks: Array, diagonal: Array) -> Array:
    squares = diagonal[pattern.order].reshape(-1, BLOCK, 1) * jnp.eye(BLOCK)
    return blocks.at[pattern.diagonal].add(squares)


@kernel()
def _diagonal(pattern: Pattern, blocks: Array) -> Array:
    diagonal = jnp.diagonal(blocks[pattern.diagonal], axis1=1, axis2=2)
    return replicate(diagonal, pattern.devices).ravel()[pattern.rank]


@kernel()
def _entries(pattern: Pattern, blocks: Array, size: int) -> tuple[Array, Array, Array]:
    users = jnp.where(pattern.order < size, pattern.order, 0).reshape(-1, BLOCK)
    rows, columns = jnp.broadcast_arrays(
        users[pattern.block_rows][:, :, None], users[pattern.columns.ravel()][:, None, :]
    )
    return rows.ravel(), columns.ravel(), blocks.ravel()
