"""The norm's linear programs, solved on the host."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.optimize import linprog

from jaxsbp.core.polynomials import monomials
from jaxsbp.norm.interior_point import iterates
from jaxsbp.stencils.fits import CellRules

# The LP aims this far above its bound, in nodal volumes, to stay clear of the solver's tolerance.
MARGIN = 1e-4
# What a unit of weight that is still missing costs, against a unit of change.
SHORTFALL = 1e7
# Columns that join the LP in one round, for each node.
JOINING = 4
# Beyond this many short nodes times the squared size of the basis, HiGHS takes too long.
HARD = 1e5
# Once the bound is met, too small a share of new columns to pay for another round.
FEW = 0.01


class Room(NamedTuple):
    """The most that all weights can exceed their bounds by, in nodal volumes.

    `pressure` is largest on the nodes that limit it. If the program was not solved, `failure` says
    why, and `margin` is NaN.
    """

    margin: float
    pressure: Float[np.ndarray, " nodes"]
    failure: str | None = None


def room(
    points: np.ndarray, mass: np.ndarray, v: np.ndarray, least: np.ndarray, order: int
) -> Room:
    """Maximise t over the rules m >= least + t v with the moments of `mass`, up to `order`."""
    low, high = points.min(axis=0), points.max(axis=0)
    root = np.sqrt(v / v.sum())
    q = np.linalg.qr(root[:, None] * monomials((2 * points - low - high) / (high - low), order))[0]
    values = (q / root[:, None]).T
    # The unknowns are the excess weights, in units of the mean, and then t.
    matrix = np.column_stack([values, values @ v / v.mean()])
    cost, bounds = np.append(np.zeros(len(v)), -1), [(0, None)] * len(v) + [(None, None)]
    result = linprog(cost, A_eq=matrix, b_eq=values @ (mass - least) / v.mean(), bounds=bounds)
    if not result.success:
        return Room(np.nan, np.ones(len(v)), str(result.message))
    return Room(-result.fun, result.lower.marginals[:-1] * v)


def least_change(
    rules: CellRules, stencils: np.ndarray, mass: np.ndarray, bound: np.ndarray
) -> Float[np.ndarray, "cells stencil"] | None:
    """Zy for the least |y|₁ that lifts every m to its bound, if there is such a y.

    Z spans the changes that keep a cell's moments. Most of its columns are never used, so a column
    joins the program only when the nodes' prices say that it would lower the cost.
    """
    (rule,) = rules.groups
    v, size = np.asarray(rules.volumes)[: len(mass)], rule.span.shape[2]
    need = (bound - mass) / v + MARGIN
    null = np.linalg.qr(rule.span, mode="complete")[0][:, :, size:]
    gain = (rule.volumes[:, None] * rule.taper / v[stencils])[..., None] * null
    cost = np.broadcast_to(rule.volumes[:, None] / v.mean(), gain[:, 0].shape)
    y, active = np.zeros(cost.shape), np.zeros(cost.shape, bool)
    missing, penalty = np.maximum(need, 0), SHORTFALL * v / v.mean()
    prices, hard = penalty * (need > 0), (need > 0).sum() * size**2 > HARD
    while True:
        worth = np.abs(np.einsum("ck,ckz->cz", prices[stencils], gain)) / np.maximum(cost, 1e-300)
        worth[active] = 0
        joining = np.argsort(-worth, axis=None)[: min((worth > 1 + 1e-6).sum(), JOINING * len(v))]
        enough = active.any() and hard or len(joining) <= FEW * active.sum()
        if not len(joining) or (enough and missing.max() <= MARGIN / 2):
            break
        active.flat[joining] = True
        cell, column = np.nonzero(active)
        where = stencils[cell].ravel(), np.arange(len(cell)).repeat(stencils.shape[1])
        lift = scipy.sparse.csc_array((gain[cell, :, column].ravel(), where), (len(v), len(cell)))
        y[active], prices = _restricted(cost[active], lift, need, penalty, hard)
        missing = need - lift @ y[active]
    return np.einsum("ckz,cz->ck", null, y) if missing.max() <= MARGIN / 2 else None


def _restricted(
    cost: np.ndarray,
    lift: scipy.sparse.csc_array,
    need: np.ndarray,
    penalty: np.ndarray,
    hard: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise cost·|y| + penalty·max(need - lift y, 0). Returns y and the nodes' prices."""
    lift.eliminate_zeros()
    identity = scipy.sparse.eye_array(len(need))
    matrix = scipy.sparse.hstack([lift, -lift, identity, -identity], format="csc")
    costs = np.concatenate([cost, cost, penalty, 0 * need])
    if not hard and (result := linprog(costs, A_eq=matrix, b_eq=need, method="highs-ipm")).success:
        steps: Any = [(result.x, result.eqlin.marginals)]
    else:
        steps = iterates(costs, matrix, need, MARGIN / 4)
    found, y, prices = None, np.zeros(len(cost)), np.zeros(len(need))
    for x, prices in steps:
        y = x[: len(cost)] - x[len(cost) : 2 * len(cost)]
        if (need - lift @ y).max() <= MARGIN / 2:
            found = y, prices
    return found or (y, prices)
