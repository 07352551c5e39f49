"""Mehrotra's interior-point method with a sparse factorisation, for LPs that HiGHS finds too hard.

HiGHS solves its Newton systems iteratively. On the paper's small stencils at high degree they are
so ill conditioned that it takes minutes for a thousand nodes, and may then fail.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

MOST_STEPS = 80
# The relative duality gap at which the cost counts as least.
GAP = 1e-4
# The share of the way to the boundary that a step takes.
STEP = 0.995


def iterates(
    cost: np.ndarray, matrix: scipy.sparse.csc_array, b: np.ndarray, tolerance: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Approach the x >= 0 of least cost with Ax = b, with the prices of the rows.

    The last iterates may lose Ax = b to round-off, so the caller picks among them.
    """
    x = np.full(len(cost), max(np.abs(b).max(), 1.0))
    z, prices = cost + np.median(cost), np.zeros(len(b))
    rows = matrix.tocsr()
    for _ in range(MOST_STEPS):
        primal, dual = b - rows @ x, cost - rows.T @ prices - z
        gap = x @ z / (cost @ x + 1)
        if gap < (GAP if np.abs(primal).max() < tolerance else GAP**3):
            break
        normal = (rows @ scipy.sparse.diags_array(x / z) @ rows.T).tocsc()
        normal.setdiag(normal.diagonal() * (1 + 1e-14))
        factors = scipy.sparse.linalg.splu(
            normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        state = rows, factors, x, z, primal, dual
        dx, _, dz = _direction(*state, -x * z)
        reached = (x + _length(x, dx) * dx) @ (z + _length(z, dz) * dz) / (x @ z)
        dx, dy, dz = _direction(*state, reached**3 * np.mean(x * z) - x * z - dx * dz)
        length = STEP * _length(z, dz)
        x, prices, z = x + STEP * _length(x, dx) * dx, prices + length * dy, z + length * dz
        yield x, prices


def _direction(
    rows: scipy.sparse.csr_array,
    factors: scipy.sparse.linalg.SuperLU,
    x: np.ndarray,
    z: np.ndarray,
    primal: np.ndarray,
    dual: np.ndarray,
    products: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A dx = primal, Aᵀdy + dz = dual and z dx + x dz = products, with iterative refinement."""
    dx, dy = (products - x * dual) / z, np.zeros(len(primal))
    for _ in range(3):
        change = factors.solve(primal - rows @ dx)
        dx, dy = dx + x / z * (rows.T @ change), dy + change
    return dx, dy, dual - rows.T @ dy


def _length(positive: np.ndarray, step: np.ndarray) -> float:
    return 1 / max((-step / positive).max(), 1.0)
