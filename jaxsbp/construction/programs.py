"""The norm's linear programs, solved on the host by HiGHS."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.optimize import linprog

from jaxsbp.construction.cells import Fits
from jaxsbp.errors import SolverError
from jaxsbp.polynomials import monomials

# The LP aims this far above its bound, in nodal volumes, to stay clear of the solver's tolerance.
MARGIN = 1e-6
# What a unit of weight that is still missing costs, against a unit of change.
SHORTFALL = 1e7
# Columns that join the LP in one round, for each node.
JOINING = 2
# Once the bound is met, too small a share of new columns to pay for another round.
FEW = 0.01


class Room(NamedTuple):
    """The most that all weights can exceed their bounds by, in nodal volumes.

    `pressure` is largest on the nodes that limit it.
    """

    margin: float
    pressure: Float[np.ndarray, " nodes"]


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
        return Room(np.nan, np.ones(len(v)))
    return Room(-result.fun, result.lower.marginals[:-1] * v)


def least_change(
    fits: Fits, stencils: np.ndarray, mass: np.ndarray, bound: np.ndarray
) -> Float[np.ndarray, "cells stencil"] | None:
    """Zy for the least |y|₁ that lifts every m to its bound, if there is such a y.

    Z spans the changes that keep a cell's moments. Most of its columns are never used, so a column
    joins the program only when the nodes' prices say that it would lower the cost.
    """
    v, size = fits.volumes[: len(mass)], fits.span.shape[2]
    need = (bound - mass) / v + MARGIN
    null = np.linalg.qr(fits.span, mode="complete")[0][:, :, size:]
    gain = (fits.cell_volumes[:, None] * fits.taper / v[stencils])[..., None] * null
    cost = np.broadcast_to(fits.cell_volumes[:, None] / v.mean(), gain[:, 0].shape)
    y, active = np.zeros(cost.shape), np.zeros(cost.shape, bool)
    missing, penalty = np.maximum(need, 0), SHORTFALL * v / v.mean()
    prices = penalty * (need > 0)
    while True:
        worth = np.abs(np.einsum("ck,ckz->cz", prices[stencils], gain)) / np.maximum(cost, 1e-300)
        worth[active] = 0
        joining = np.argsort(-worth, axis=None)[: min((worth > 1 + 1e-6).sum(), JOINING * len(v))]
        if len(joining) <= FEW * active.sum() * (missing.max() <= MARGIN / 2):
            break
        active.flat[joining] = True
        cell, column = np.nonzero(active)
        where = stencils[cell].ravel(), np.arange(len(cell)).repeat(stencils.shape[1])
        lift = scipy.sparse.csc_array((gain[cell, :, column].ravel(), where), (len(v), len(cell)))
        result = linprog(
            np.concatenate([cost[active], cost[active], penalty]),
            A_ub=scipy.sparse.hstack([-lift, lift, -scipy.sparse.eye_array(len(v))]),
            b_ub=-need,
            method="highs-ipm",
        )
        if not result.success:
            raise SolverError(f'HiGHS failed on the norm: {result.message} Try norm="barrier".')
        up, down, missing = np.split(result.x, [len(cell), 2 * len(cell)])
        y[active], prices = up - down, -result.ineqlin.marginals
    return np.einsum("ckz,cz->ck", null, y) if missing.max() <= MARGIN / 2 else None
