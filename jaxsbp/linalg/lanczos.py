"""The smallest eigenvalues of a self-adjoint sparse matrix, by ARPACK with shift and invert."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxsbp.linalg.dissection import Dissection
from jaxsbp.linalg.factorisation import Assembled, is_symmetric
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.frontal import Factors
from jaxsbp.linalg.pattern import BLOCK

# The first shift lies this share of the median diagonal entry below zero. That is far above
# round-off, so that a rigid motion keeps the factors regular, and still near the least eigenvalue.
FIRST_SHIFT = 1e-9
# A shift that is not below all eigenvalues grows by this factor.
SHIFT_FACTOR = 10.0
# ARPACK is asked for this many more, so that it does not stop within a repeated eigenvalue.
SPARE = 3


def lowest_modes(assembled: Assembled, weights: np.ndarray, count: int) -> np.ndarray | None:
    """The eigenvectors of -A as rows, orthonormal in the weights; or None if A is not symmetric."""
    matrix, size = assembled.matrix, len(weights)
    sizes = abs(matrix).max(axis=1).toarray()
    if not (
        np.isfinite(sizes).all() and weights.min() > 0 and is_symmetric(matrix, weights, sizes)
    ):
        return None
    root = np.sqrt(weights)
    symmetric = (
        scipy.sparse.diags_array(-root) @ matrix @ scipy.sparse.diags_array(1 / root)
    ).tocsr()
    if count + SPARE >= size - 1:
        vectors = np.linalg.eigh(symmetric.toarray())[1]
    else:
        shift, factors = _below_spectrum(
            symmetric, assembled.unknowns, size // len(assembled.order)
        )
        inverse = scipy.sparse.linalg.LinearOperator(
            matrix.shape, lambda v: factors.solve(v.reshape(-1, 1)), dtype=float
        )
        values, vectors = scipy.sparse.linalg.eigsh(
            symmetric, count + SPARE, sigma=shift, OPinv=inverse, v0=random_field((size,))
        )
        vectors = vectors[:, values.argsort()]
    modes = vectors.T[:count] / root
    return modes * np.sign(modes[np.arange(count), abs(modes).argmax(axis=1)])[:, None]


def _below_spectrum(
    matrix: scipy.sparse.csr_array, order: np.ndarray, fields: int
) -> tuple[float, Factors]:
    """A shift with Cholesky's factors. Only a shift below all eigenvalues has them."""
    shift = -FIRST_SHIFT * (np.median(abs(matrix.diagonal())) or 1.0)
    while True:
        shifted = (matrix - shift * scipy.sparse.eye_array(len(order))).tocsr()
        try:
            return shift, Factors(shifted, Dissection(shifted, order, fields * BLOCK, True))
        except np.linalg.LinAlgError:
            shift *= SHIFT_FACTOR
