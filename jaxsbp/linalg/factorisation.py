"""Factors on the host: Cholesky or LU by fronts, or SuperLU's if a matrix needs more pivoting."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float
from scipy.linalg.blas import dnrm2 as norm

from jaxsbp.linalg.dissection import Dissection
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.frontal import Factors
from jaxsbp.linalg.pattern import BLOCK

# Factors are accepted by their residual for a random right-hand side. The multifrontal ones pivot
# little, so their test is strict. SuperLU's fail only if the matrix is singular, which leaves a
# residual of 1 / sqrt(N) or more.
MAX_FRONTAL_RESIDUAL = 1e-8
MAX_PIVOTED_RESIDUAL = 1e-5
# A matrix counts as symmetric if its products with a field, from either side, agree to this.
MAX_ASYMMETRY = 1e-12


class Assembled(NamedTuple):
    """A matrix on one or more unknowns at each node, and the nodes in the inner order.

    With its rows times the `weights`, it may be symmetric.
    """

    matrix: scipy.sparse.csr_array
    order: np.ndarray
    weights: np.ndarray | None = None

    @property
    def unknowns(self) -> np.ndarray:
        """The rows in the inner order."""
        fields = self.matrix.shape[0] // len(self.order)
        return (fields * self.order[:, None] + np.arange(fields)).ravel()


class Factorisation(NamedTuple):
    """The `factors` of diag(scale) A. `sizes` holds the largest entry in each row of A."""

    factors: Any
    scale: Float[np.ndarray, "rows 1"]
    sizes: Float[np.ndarray, "rows 1"]

    @property
    def dissection(self) -> Dissection | None:
        return self.factors.dissection if isinstance(self.factors, Factors) else None

    def solve(self, b: Float[np.ndarray, "rows columns"], transpose: bool = False) -> np.ndarray:
        """A⁻¹b or A⁻ᵀb."""
        if transpose:
            return self.scale * self.factors.solve(b, "T")
        return self.factors.solve(self.scale * b)


def factorise(assembled: Assembled, known: Dissection | None = None) -> Factorisation | None:
    """None if the matrix is singular. The `known` dissection is kept if it serves."""
    matrix = assembled.matrix
    if not np.diff(matrix.indptr).all():
        return None
    sizes = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1])[:, None]
    if not (np.isfinite(sizes).all() and sizes.all()):
        return None
    probe = random_field(sizes.shape)
    with np.errstate(all="ignore"):
        for factors, scale, tolerance in _attempts(assembled, sizes, known):
            result = Factorisation(factors, scale, sizes)
            error = norm(matrix @ result.solve(sizes * probe) / sizes - probe)
            if error <= tolerance * norm(probe):
                return result
    return None


def _attempts(assembled: Assembled, sizes: np.ndarray, known: Any) -> Iterator[tuple]:
    """Factors from the cheapest on, each with the scale of the rows and its tolerance."""
    matrix, order, weights = assembled
    fields, unknowns = len(sizes) // len(order), assembled.unknowns

    def scaled(scale: np.ndarray) -> scipy.sparse.csr_array:
        values = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
        return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

    def by_fronts(scale: np.ndarray, symmetric: bool) -> tuple:
        serves = known is not None and known.serves(matrix, symmetric)
        dissection = known if serves else Dissection(matrix, unknowns, fields * BLOCK, symmetric)
        return Factors(scaled(scale), dissection), scale, MAX_FRONTAL_RESIDUAL

    if weights is not None and is_symmetric(matrix, weights, sizes[:, 0]):
        with suppress(np.linalg.LinAlgError):
            yield by_fronts(np.sign(weights[0] * matrix[0, 0]) * weights[:, None], True)
    yield by_fronts(1 / sizes, False)
    try:
        yield scipy.sparse.linalg.splu(scaled(1 / sizes).tocsc()), 1 / sizes, MAX_PIVOTED_RESIDUAL
    except RuntimeError as error:
        if "singular" not in str(error):
            raise


def is_symmetric(matrix: scipy.sparse.csr_array, weights: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the matrix, whose rows have these sizes, is symmetric once they are weighted."""
    field = random_field(weights.shape)
    difference = weights * (matrix @ field) - matrix.T @ (weights * field)
    return bool(norm(difference) <= MAX_ASYMMETRY * norm(weights * sizes))
