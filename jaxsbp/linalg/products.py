"""Sums of products of sparse matrices, which second derivatives need."""

from typing import Any

import equinox as eqx
import scipy.sparse
from jaxtyping import Array, Float

from jaxsbp.linalg.sparse import Pattern, SparseMatrix


class MatrixProducts(eqx.Module):
    """plain + Σ left right, for the pairs (left, right) in `factors`.

    A product has 2ᵈ times the entries of its factors, so it is formed only by `to_scipy`.
    """

    plain: SparseMatrix
    factors: tuple[tuple[SparseMatrix, SparseMatrix], ...]

    @property
    def size(self) -> int:
        return self.plain.size

    @property
    def pattern(self) -> Pattern:
        """That of each factor."""
        return self.plain.pattern

    def __matmul__(self, u: Any) -> Float[Array, "nodes ..."]:
        return sum((left @ (right @ u) for left, right in self.factors), self.plain @ u)

    @property
    def T(self) -> "MatrixProducts":
        return MatrixProducts(self.plain.T, tuple((b.T, a.T) for a, b in self.factors))

    def scale(self, rows: Any = 1.0, columns: Any = 1.0) -> "MatrixProducts":
        """diag(rows) A diag(columns)."""
        factors = tuple((a.scale(rows=rows), b.scale(columns=columns)) for a, b in self.factors)
        return MatrixProducts(self.plain.scale(rows, columns), factors)

    def add_diagonal(self, diagonal: Any) -> "MatrixProducts":
        """A + diag(diagonal)."""
        return MatrixProducts(self.plain.add_diagonal(diagonal), self.factors)

    def diagonal(self) -> Float[Array, " nodes"]:
        terms = (SparseMatrix(a.pattern, a.blocks * b.T.blocks, a.size) for a, b in self.factors)
        ones = 1 + 0 * self.plain.diagonal()
        return sum((term @ ones for term in terms), self.plain.diagonal())

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix on the host."""
        return sum((a.to_scipy() @ b.to_scipy() for a, b in self.factors), self.plain.to_scipy())

    def __repr__(self) -> str:
        return f"MatrixProducts({self.size} x {self.size})"


Matrix = SparseMatrix | MatrixProducts
