"""Whether a positive norm exists, and how large its weights can be (paper section 4.2).

A norm is a quadrature rule of degree 2p - 1 on the nodes, so this does not depend on the stencils.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from jaxsbp.core.polynomials import monomials
from jaxsbp.errors import InfeasibleNormError
from jaxsbp.stencils.plan import StencilPlanner

# A smaller margin than this is within the tolerance of the linear program that measures it.
MIN_MARGIN = 1e-7
# The basis at so many nodes takes a few megabytes, and their linear program a fraction of a second.
NODES_AT_ONCE = 8192

Nodal = Float[np.ndarray, " nodes"]


def feasibility_margin(
    planner: StencilPlanner, mass: Nodal, v: Nodal, min_weight: Nodal, enough: float
) -> tuple[float, str]:
    """The largest t ≤ `enough` for which a rule with the moments of `mass` has m ≥ min_weight + tv.

    Each piece of the domain needs a rule of its own, unless stencils cross walls. The second result
    is empty, or a sentence on a piece whose margin could not be measured.
    """
    neighbours, order = planner.neighbours, 2 * planner.degree - 1
    points, where = planner.cloud.points, neighbours.geometry.where
    piece = neighbours.piece[neighbours.home] * planner.tapered
    # Along a periodic axis, the only polynomial is the constant.
    bounded = np.delete(points, neighbours.geometry.tables.periodic, axis=1)
    margin, failure, order = enough, "", order * bool(bounded.size)
    bounded = bounded if order else points
    for nodes in (np.flatnonzero(piece == number) for number in np.unique(piece)):
        volumes = np.maximum(v[nodes], 1e-12 * v.mean())
        found = _maximise_margin(bounded[nodes], (mass - min_weight)[nodes], volumes, order, enough)
        if not found.success:
            failure = (
                "The linear program that measures how large the weights can be failed on the "
                f"{len(nodes)} nodes round {where(points[nodes].mean(axis=0))}: "
                f"{found.message.rstrip('.')}. "
            )
        elif (margin := min(margin, -found.fun)) <= MIN_MARGIN:
            limiting = nodes[found.limiting]
            bound = " with weights of at least min_weight" if min_weight.any() else ""
            raise InfeasibleNormError(
                f"No positive norm exists on these {len(points)} nodes at degree {planner.degree}"
                f"{bound}. The cloud is short of nodes near {where(points[limiting])}. "
                f"Call repair_nodes, or lower the degree{' or min_weight' * bool(bound)}."
            )
    return float(margin), failure


def _maximise_margin(points: np.ndarray, mass: Nodal, v: Nodal, order: int, enough: float) -> Any:
    """Minimise -t over the rules m ≥ tv with the moments of `mass`, up to `order`.

    The basis is never held at all the nodes. The linear program starts on a sample of them, and
    takes in those whose reduced costs are negative, which is column generation.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    x, shares = (2 * points - low - high) / (high - low), v / v.sum()
    runs = [slice(k, k + NODES_AT_ONCE) for k in range(0, len(v), NODES_AT_ONCE)]
    factors = [np.linalg.qr(shares[k, None] ** 0.5 * monomials(x[k], order), "r") for k in runs]
    inverse = np.linalg.pinv(np.linalg.qr(np.vstack(factors), "r"))

    def basis(nodes: Any) -> Float[np.ndarray, "nodes basis"]:
        return monomials(x[nodes], order) @ inverse

    def polynomial(coefficients: np.ndarray) -> Nodal:
        return np.concatenate([basis(k) @ coefficients for k in runs])

    moments, of_volumes = sum(np.stack([mass[k], v[k]]) @ basis(k) for k in runs) / v.mean()
    # The rule of least norm is v times a polynomial. On a fine cloud it already shows the margin.
    if polynomial(moments).min() >= enough * len(v):
        return SimpleNamespace(success=True, fun=-enough)
    sample = np.arange(0, len(v), len(runs))
    while True:
        # The unknowns are the excess weights, in units of the mean, and then t.
        matrix, cost = np.column_stack([basis(sample).T, of_volumes]), np.zeros(len(sample) + 1)
        cost[-1], bounds = -1, [(0, None)] * len(sample) + [(None, None)]
        found = scipy.optimize.linprog(cost, A_eq=matrix, b_eq=moments, bounds=bounds)
        left_out = np.setdiff1d(np.arange(len(v)), sample)
        if found.success:
            reduced = -polynomial(found.eqlin.marginals)
            found.limiting = (reduced * v).argmax()
            left_out = left_out[reduced[left_out] * len(v) < -MIN_MARGIN]
        if not len(left_out) or (found.success and -found.fun >= enough):
            return found
        sample = np.union1d(sample, left_out[:: len(left_out) // len(sample) + 1])
