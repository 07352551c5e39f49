"""Closed forms for matrices of order 1 to 3, in NumPy or JAX, which need no call to LAPACK."""

from typing import Any

import numpy as np

from jaxsbp.core.padding import namespace


def determinant(matrix: Any) -> Any:
    return (matrix[..., 0, :] * _cofactors(matrix)[..., 0, :]).sum(axis=-1)


def inverse(matrix: Any) -> Any:
    return _cofactors(matrix).swapaxes(-1, -2) / determinant(matrix)[..., None, None]


def _cofactors(matrix: Any) -> Any:
    xp, dim = namespace(matrix), matrix.shape[-1]
    if dim == 3:
        return xp.cross(xp.roll(matrix, -1, axis=-2), xp.roll(matrix, -2, axis=-2))
    return matrix[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]]) if dim == 2 else 1 + 0 * matrix
