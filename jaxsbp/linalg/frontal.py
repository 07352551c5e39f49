"""Multifrontal sparse LU and Cholesky factors (Duff and Reid 1983).

Separators are a whole stencil thick, so the fronts are large and LAPACK runs near its peak. That is
several times faster than SuperLU here. Pivots are sought within a front only.
"""

import itertools

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.linalg.blas import dgemm, dgemv, dsyrk, dtrsm
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf

from jaxsbp.linalg.dissection import Dissection, Front


class _LU:
    """A front as the factors of A₁₁, with A₂₁ and A₁₁⁻¹A₁₂."""

    def __init__(
        self, front: Front, pivots: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self.own, self.rest, self.lower = front.own, front.rest, lower
        self.lu = dgetrf(pivots, overwrite_a=True)[:2]
        self.upper = dgetrs(*self.lu, upper, overwrite_b=True)[0] if upper.size else upper

    def complement(self, update: np.ndarray) -> np.ndarray:
        return dgemm(-1.0, self.lower, self.upper, 1.0, update, overwrite_c=True)

    def forward(self, x: np.ndarray, transpose: bool) -> None:
        if not transpose:
            x[self.own] = dgetrs(*self.lu, x[self.own])[0]
        x[self.rest] -= _product(self.upper if transpose else self.lower, x[self.own], transpose)

    def backward(self, x: np.ndarray, transpose: bool) -> None:
        x[self.own] -= _product(self.lower if transpose else self.upper, x[self.rest], transpose)
        if transpose:
            x[self.own] = dgetrs(*self.lu, x[self.own], trans=1)[0]


class _Cholesky:
    """A front as L₁₁ and L₂₁. Nothing above a diagonal is read."""

    def __init__(self, front: Front, pivots: np.ndarray, lower: np.ndarray) -> None:
        self.own, self.rest = front.own, front.rest
        self.root, failed = dpotrf(pivots, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.lower = dtrsm(1.0, self.root, lower, side=1, lower=True, trans_a=1, overwrite_b=True)

    def complement(self, update: np.ndarray) -> np.ndarray:
        return dsyrk(-1.0, self.lower, 1.0, update, lower=True, overwrite_c=True)

    def forward(self, x: np.ndarray, _: bool) -> None:
        x[self.own] = dtrsm(1.0, self.root, x[self.own], lower=True)
        x[self.rest] -= _product(self.lower, x[self.own], False)

    def backward(self, x: np.ndarray, _: bool) -> None:
        left = x[self.own] - _product(self.lower, x[self.rest], True)
        x[self.own] = dtrsm(1.0, self.root, left, lower=True, trans_a=1)


class Factors:
    """Cholesky's if the dissection is symmetric, with `LinAlgError` unless definite; else LU."""

    def __init__(self, matrix: scipy.sparse.csr_array, dissection: Dissection) -> None:
        self.dissection, symmetric = dissection, dissection.symmetric
        self.steps: list[_LU | _Cholesky] = []
        pending: list[np.ndarray] = []
        for front in dissection.fronts:
            children = [pending.pop() for _ in front.children]
            *blocks, update = _assembled(front, matrix.data, children, symmetric)
            if blocks[0].size:
                self.steps.append(step := (_Cholesky if symmetric else _LU)(front, *blocks))
                update = step.complement(update) if update.size else update
            pending.append(update)

    def solve(self, b: Float[np.ndarray, "rows columns"], trans: str = "N") -> np.ndarray:
        """A⁻¹b, or A⁻ᵀb if `trans` is "T"."""
        x = b[self.dissection.order]
        for step in self.steps:
            step.forward(x, trans == "T")
        for step in reversed(self.steps):
            step.backward(x, trans == "T")
        result = np.empty_like(x)
        result[self.dissection.order] = x
        return result


def _product(block: np.ndarray, x: np.ndarray, transpose: bool) -> np.ndarray | float:
    """NumPy has its own BLAS, whose threads would spin on the cores that SciPy's need."""
    if not block.size:
        return 0.0
    if x.shape[1] == 1:
        return dgemv(1.0, block, x[:, 0], trans=transpose)[:, None]
    return dgemm(1.0, block, x, trans_a=transpose)


def _assembled(
    front: Front, values: np.ndarray, children: list[np.ndarray], symmetric: bool
) -> list[np.ndarray]:
    """A₁₁, A₂₁, then A₁₂ unless symmetric, and A₂₂, with the children's Schur complements added."""
    sizes = front.own.stop - front.own.start, len(front.rest)
    quarters = [(0, 0), (1, 0), *[(0, 1)] * (not symmetric), (1, 1)]
    ends = np.cumsum([sizes[i] * sizes[j] for i, j in quarters[:-1]])
    kept = np.zeros(ends[-1])
    kept[front.places] = values[front.entries]
    pieces = *np.split(kept, ends[:-1]), np.zeros(sizes[1] ** 2)
    blocks = [a.reshape(sizes[j], sizes[i]).T for a, (i, j) in zip(pieces, quarters, strict=True)]
    for runs, update in zip(front.children, children, strict=True):
        for block, (i, j) in zip(blocks, quarters, strict=True):
            triangle = itertools.combinations_with_replacement(runs[j], 2)
            pairs = triangle if symmetric and i == j else itertools.product(runs[j], runs[i])
            for (columns, n), (rows, m) in pairs:
                block[rows, columns] += update[m, n]
    return blocks
