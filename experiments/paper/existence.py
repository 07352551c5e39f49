"""Whether any rule with large enough weights exists on a conic's nodes, found without operators.

No construction can succeed more often. The test is cheap enough to run on very many conics.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander2d
from scipy.optimize import linprog

from experiments.cases import conic_coefficients

GAUSS = 48


def conic_rule(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on 1 - a x² - b y² >= 0 in the square, from Gauss rules on lines."""
    (a, b), (t, w), (s, along) = conic_coefficients(seed), leggauss(GAUSS), leggauss(4)
    if a > 0:
        x, across = np.sin(np.pi / 2 * t) / a**0.5, np.pi / 2 * w * np.cos(np.pi / 2 * t) / a**0.5
    else:
        # The hyperbola leaves the square at the kink, if at all.
        kink = min(np.sqrt((1 - b) / a), 1)
        ends = np.array([-1, -kink, 0, kink, 1])
        halves = np.diff(ends)[:, None] / 2
        x, across = (ends[:-1, None] + halves * (t + 1)).ravel(), (halves * w).ravel()
    height = np.minimum(np.sqrt((1 - a * x**2) / b), 1)
    points = np.column_stack([x.repeat(len(s)), np.outer(height, s).ravel()])
    return points, np.outer(across * height, along).ravel()


def best_least_weight(nodes: np.ndarray, rule: tuple[np.ndarray, np.ndarray], p: int) -> float:
    """The greatest t for which weights of at least t match `rule` to degree 2p - 1."""
    (points, weights), order = rule, 2 * p - 1
    kept, scale = np.indices((order + 1,) * 2).sum(axis=0).ravel() <= order, abs(points).max(axis=0)
    at_nodes, at_points = (
        legvander2d(*(x / scale).T, [order] * 2)[:, kept] for x in (nodes, points)
    )
    (q, r), mean = np.linalg.qr(at_nodes), weights.sum() / len(nodes)
    result = linprog(
        np.append(np.zeros(len(nodes)), -1),
        A_eq=np.column_stack([q.T, q.sum(axis=0)]),
        b_eq=np.linalg.solve(r.T, weights @ at_points) / mean,
        bounds=[(0, None)] * len(nodes) + [(None, None)],
    )
    return -result.fun * mean
