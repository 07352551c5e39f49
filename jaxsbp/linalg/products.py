"""Sums of products of sparse matrices, which second derivatives need."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxsbp.core.indexing import in_threads
from jaxsbp.core.padding import on_device
from jaxsbp.core.shards import gathered
from jaxsbp.linalg.fields import row_sum
from jaxsbp.linalg.pattern import Pattern
from jaxsbp.linalg.sparse import SparseMatrix, warn_of_listing

# The rows of a product that one thread forms at a time.
ROWS_AT_ONCE = 1024


class MatrixProducts(eqx.Module):
    """A = P + Σ LR, a sum of products of sparse matrices, such as the matrix of `Diffusion`.

    A product has 2ᵈ times the entries of its factors, so it is formed only by `to_scipy`.
    `A @ u` applies the factors in turn, to a field of shape (N,) or (N, ...).

    Args:
        plain: P.
        factors: The pairs (L, R). All matrices must come from the same operators.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> stiffness = sbp.Diffusion(ops, 1.0).matrix.scale(rows=-ops.mass)
        >>> stiffness
        MatrixProducts(144 x 144)
        >>> bool(abs(stiffness.to_scipy() - stiffness.T.to_scipy()).max() < 1e-10)
        True
    """

    plain: SparseMatrix
    factors: tuple[tuple[SparseMatrix, SparseMatrix], ...]

    @property
    def size(self) -> int:
        """N."""
        return self.plain.size

    @property
    def pattern(self) -> Pattern:
        """The sparsity pattern of each factor."""
        return self.plain.pattern

    def __matmul__(self, u: Any) -> Float[Array, "nodes ..."]:
        terms = (left @ (right @ u) for left, right in self.factors)
        return on_device(row_sum(self.plain @ u, *terms))

    @property
    def T(self) -> "MatrixProducts":
        """Aᵀ.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> a = sbp.Diffusion(ops, 1.0).matrix
            >>> bool(abs(a.T.to_scipy() - a.to_scipy().T).max() < 1e-9)
            True
        """
        return MatrixProducts(self.plain.T, tuple((b.T, a.T) for a, b in self.factors))

    def scale(self, rows: Any = 1.0, columns: Any = 1.0) -> "MatrixProducts":
        """diag(rows) A diag(columns).

        Args:
            rows: A factor for each row, or one for all.
            columns: A factor for each column, or one for all.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> a, x = sbp.Diffusion(ops, 1.0).matrix, ops.nodes[:, 0]
            >>> bool(abs(a.scale(rows=x) @ x - x * (a @ x)).max() < 1e-9)
            True
        """
        factors = tuple((a.scale(rows=rows), b.scale(columns=columns)) for a, b in self.factors)
        return MatrixProducts(self.plain.scale(rows, columns), factors)

    def add_diagonal(self, diagonal: Any) -> "MatrixProducts":
        """A + diag(diagonal).

        Args:
            diagonal: A number for each node, or one for all.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> a, x = sbp.Diffusion(ops, 1.0).matrix, ops.nodes[:, 0]
            >>> bool(abs(a.add_diagonal(2.0) @ x - a @ x - 2 * x).max() < 1e-9)
            True
        """
        return MatrixProducts(self.plain.add_diagonal(diagonal), self.factors)

    def diagonal(self) -> Float[Array, " nodes"]:
        """The diagonal of A.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> bool((sbp.Diffusion(ops, 1.0).matrix.diagonal() < 0).all())
            True
        """
        terms = (SparseMatrix(a.pattern, a.blocks * b.T.blocks, a.size) for a, b in self.factors)
        ones = 1 + 0 * self.plain.diagonal()
        return sum((term @ ones for term in terms), self.plain.diagonal())

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A on the host, with its products multiplied out.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> sbp.Diffusion(ops, 1.0).matrix.to_scipy().shape
            (12, 12)
        """
        warn_of_listing(self.pattern)
        return self._unsorted().sorted_indices()

    def _unsorted(self) -> scipy.sparse.csr_array:
        """L₁R₁ + L₂R₂ is the real part of (L₁ - iL₂)(R₁ + iR₂), for half the work on indices."""
        pattern, count = jax.tree.map(gathered, self.pattern).joined(), len(self.pattern.order)
        blocks = [[gathered(a.blocks) for a in pair] for pair in self.factors]
        wanted: list[Any] = [(gathered(self.plain.blocks), None)]
        for (a, b), (c, d) in zip_longest(blocks[::2], blocks[1::2], fillvalue=(None, None)):
            wanted += (a, c), (b, d)

        def on_host(parts: tuple[Any, Any]) -> scipy.sparse.csr_array:
            joined = (
                parts[0] if parts[1] is None else np.stack(parts, axis=-1).view(complex)[..., 0]
            )
            return pattern.to_scipy(joined)

        plain, *factors = in_threads(on_host, wanted)
        left = scipy.sparse.hstack([plain, *factors[::2]], format="csr").conj(copy=False)
        right = scipy.sparse.vstack([scipy.sparse.eye_array(count, format="csr"), *factors[1::2]])
        return pattern.matrix_in_user_order(sparse_product(left, right), self.size)

    def __repr__(self) -> str:
        return f"MatrixProducts({self.size} x {self.size})"


Matrix = SparseMatrix | MatrixProducts


def map_factors(function: Callable[[SparseMatrix], SparseMatrix], matrix: Matrix) -> Matrix:
    """The matrix with `function` applied to each `SparseMatrix` in it."""
    return jax.tree.map(function, matrix, is_leaf=lambda a: isinstance(a, SparseMatrix))


def sparse_product(left: scipy.sparse.csr_array, right: Any) -> scipy.sparse.csr_array:
    """The real part of left @ right, on all cores."""
    shares = [left[k : k + ROWS_AT_ONCE] for k in range(0, left.shape[0], ROWS_AT_ONCE)]
    return scipy.sparse.vstack(in_threads(lambda share: (share @ right).real, shares))
