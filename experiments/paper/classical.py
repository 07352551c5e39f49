"""Tensor-product SBP on the annulus, with Mattsson and Nordström's operators (JCP 199, 2004)."""

import itertools
import math

import numpy as np
import scipy.sparse as sparse

# The order conditions fix the norm, and all of Q but these entries, which the authors chose.
CHOSEN = {
    3: {(4, 5): 342523 / 518400},
    4: {(5, 6): -231661 / 322560, (5, 7): 7120007 / 33868800, (6, 7): 70710683 / 101606400},
}


def central(p: int, n: int, periodic: bool) -> np.ndarray:
    """The centred difference of order 2p on n points of unit spacing."""
    upper = np.zeros((n, n))
    for k in range(1, p + 1):
        weight = (-1) ** (k + 1) * math.comb(2 * p, p + k) / (k * math.comb(2 * p, p))
        upper += weight * (np.eye(n, k=k) + periodic * np.eye(n, k=k - n))
    return upper - upper.T


def classical(p: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of H, and Q, on n >= 4p points of unit spacing. Q x^k = H k x^(k-1) to k = p."""
    size, chosen = 2 * p, CHOSEN.get(p, {})
    q, h = central(p, n, periodic=False), np.ones(n)
    q[:size, :size], q[0, 0] = 0, -0.5
    for (i, j), value in chosen.items():
        q[i, j], q[j, i] = value, -value
    x = (np.arange(n) / p - 1)[:, None]
    values, slopes = x ** np.arange(p + 1), np.arange(p + 1) * x ** np.arange(-1, p).clip(0) / p
    free = [pair for pair in itertools.combinations(range(size), 2) if pair not in chosen]
    unit = np.eye(size)[:, :, None]
    columns = [unit[i] * values[j] - unit[j] * values[i] for i, j in free]
    columns += [-unit[i] * slopes[i] for i in range(size)]
    system = np.reshape(columns, (len(columns), -1)).T
    # The last weight is the interior's at p = 1, which the conditions alone leave open.
    system, known = (system[:, :-1], slopes[:2] * [[0], [1]]) if p == 1 else (system, 0)
    found = np.linalg.lstsq(system, (known - q[:size] @ values).ravel())[0]
    for (i, j), value in zip(free, found, strict=False):
        q[i, j], q[j, i] = value, -value
    h[: len(found) - len(free)] = found[len(free) :]
    q[abs(q) < 1e-12] = 0
    q[-size:, -size:], h[-size:] = -q[size - 1 :: -1, size - 1 :: -1], h[size - 1 :: -1]
    return h, q


def annulus_system(p: int, n: int) -> tuple[sparse.csc_array, np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, right-hand side, weights and exact solution for advection of exp(x + y)."""
    around = 6 * (n - 1) + 1
    r, theta = np.meshgrid(np.linspace(0.5, 1, n), 2 * np.pi * np.arange(around) / around)
    x, y = (r * np.cos(theta)).ravel(), (r * np.sin(theta)).ravel()
    h, q = classical(p, n)
    radial = sparse.kron(sparse.eye_array(around), sparse.csr_array(q / h[:, None]), "csr")
    angular = sparse.kron(sparse.csr_array(central(p, around, True)), sparse.eye_array(n), "csr")
    jacobian = (radial @ x) * (angular @ y) - (angular @ x) * (radial @ y)
    outward, onward = angular @ (y - x), radial @ (x - y)
    side = np.tile(np.eye(n)[-1] - np.eye(n)[0], around)
    penalty, exact = np.maximum(-side * outward, 0) / h[0], np.exp(x + y)
    matrix = sparse.diags_array(penalty)
    for slope, speed in ((radial, outward), (angular, onward)):
        matrix += (sparse.diags_array(speed) @ slope + slope @ sparse.diags_array(speed)) / 2
    return matrix.tocsc(), (2 * jacobian + penalty) * exact, jacobian * np.tile(h, around), exact
