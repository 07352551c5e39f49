"""Block-sparse matrices on the nodes. All matrices of one plan share one symmetric pattern."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import Numbering, devices_in
from jaxsbp.core.padding import is_traced, pad, trim
from jaxsbp.core.shards import gathered, replicate, shard, warn_of_gathering
from jaxsbp.errors import InputError
from jaxsbp.linalg.pattern import BLOCK, Pattern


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
        warn_of_listing(self.pattern)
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
        warn_of_listing(self.pattern)
        return self._unsorted().sorted_indices()

    def _unsorted(self) -> scipy.sparse.csr_array:
        pattern = jax.tree.map(gathered, self.pattern).joined()
        return pattern.matrix_in_user_order(pattern.to_scipy(gathered(self.blocks)), self.size)

    def _alike(self, other: "SparseMatrix") -> Array:
        """The other matrix's blocks, which must lie where these do."""
        if not isinstance(other, SparseMatrix):
            raise InputError(f"Cannot add {other!r:.60} to {self!r}. Try add_diagonal.")
        same = self.pattern is other.pattern
        if not same and self.blocks.shape == other.blocks.shape:
            pairs = zip(*map(jax.tree.leaves, (self.pattern, other.pattern)), strict=True)
            same = is_traced(self.pattern, other.pattern) or all(
                a is b or _equal(a, b) for a, b in pairs
            )
        if not same:
            raise InputError("These matrices come from different plans. Add them in to_scipy().")
        return other.blocks

    def _with(self, blocks: Array) -> "SparseMatrix":
        return SparseMatrix(self.pattern, shard(blocks, self.pattern.devices), self.size)

    def _pad(self, u: Any) -> Array:
        return pad(u if np.ndim(u) else np.ones(self.size) * u, len(self.pattern.order))

    def __repr__(self) -> str:
        return f"SparseMatrix({self.size} x {self.size})"


def _equal(a: Any, b: Any) -> bool:
    """Arrays that span processes are compared where they lie."""
    whole = all(getattr(array, "is_fully_addressable", True) for array in (a, b))
    return bool((np if whole else jnp).array_equal(a, b))


def warn_of_listing(numbering: Numbering | None) -> None:
    warn_of_gathering(
        devices_in(numbering),
        "Listing the entries of operators gathers them all",
        "Multiply by them instead, or save them as .zarr.",
    )


_transpose = kernel()(Pattern.transpose)


@kernel()
def _multiply(pattern: Pattern, blocks: Array, u: Array) -> Array:
    return pattern.to_user_order(pattern.multiply(blocks, pattern.to_inner_order(u)))


@kernel()
def _scale(pattern: Pattern, blocks: Array, rows: Array, columns: Array) -> Array:
    return pattern.scale(blocks, *map(pattern.to_inner_order, (rows, columns)))


@kernel()
def _add_diagonal(pattern: Pattern, blocks: Array, diagonal: Array) -> Array:
    return pattern.plus_diagonal(blocks, pattern.to_inner_order(diagonal))


@kernel()
def _diagonal(pattern: Pattern, blocks: Array) -> Array:
    return pattern.to_user_order(pattern.diagonal_of(blocks))


@kernel()
def _entries(pattern: Pattern, blocks: Array, size: int) -> tuple[Array, Array, Array]:
    pattern, blocks = replicate((pattern, blocks), pattern.devices)
    pattern = pattern.joined()
    users = jnp.where(pattern.order < size, pattern.order, 0).reshape(-1, BLOCK)
    rows, columns = jnp.broadcast_arrays(
        users[pattern.block_rows][:, :, None], users[pattern.columns.ravel()][:, None, :]
    )
    return rows.ravel(), columns.ravel(), blocks.ravel()
