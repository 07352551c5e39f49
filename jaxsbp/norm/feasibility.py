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
    piece = neighbours.piece[neighbours.home] * planner.selection.tapered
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
            limiting = nodes[(found.lower.marginals[:-1] * volumes).argmax()]
            bound = " with weights of at least min_weight" if min_weight.any() else ""
            raise InfeasibleNormError(
                f"No positive norm exists on these {len(points)} nodes at degree {planner.degree}"
                f"{bound}. The cloud is short of nodes near {where(points[limiting])}. "
                f"Call repair_nodes, or lower the degree{' or min_weight' * bool(bound)}."
            )
    return float(margin), failure


def _maximise_margin(points: np.ndarray, mass: Nodal, v: Nodal, order: int, enough: float) -> Any:
    """Minimise -t over the rules m ≥ tv with the moments of `mass`, up to `order`."""
    low, high = points.min(axis=0), points.max(axis=0)
    root = np.sqrt(v / v.sum())
    q = np.linalg.qr(root[:, None] * monomials((2 * points - low - high) / (high - low), order))[0]
    basis = (q / root[:, None]).T
    moments = basis @ mass
    # The rule of least norm is v times a polynomial. On a fine cloud it already shows the margin.
    if (moments @ basis).min() >= enough * v.sum():
        return SimpleNamespace(success=True, fun=-enough)
    # The unknowns are the excess weights, in units of the mean, and then t.
    matrix = np.column_stack([basis, basis @ v / v.mean()])
    cost, bounds = np.append(np.zeros(len(v)), -1), [(0, None)] * len(v) + [(None, None)]
    return scipy.optimize.linprog(cost, A_eq=matrix, b_eq=moments / v.mean(), bounds=bounds)
