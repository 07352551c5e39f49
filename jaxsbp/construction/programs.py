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
SHORTFALL = 1e5
# The LP ends when no cell left out could lower the cost by more than this share of its change.
PRICE_TOLERANCE = 1e-6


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
    """The y of least Σ|y| that keeps each cell's moments and lifts m to its bound, if there is one.

    Most cells need no change, so a cell joins the program only when its prices say that it helps.
    """
    v = fits.volumes[: len(mass)]
    need = (bound - mass) / v + MARGIN
    gain = fits.cell_volumes[:, None] * fits.taper / v[stencils]
    cost = fits.cell_volumes / v.mean()
    change, active = np.zeros(stencils.shape), np.zeros(len(stencils), bool)
    joining = ((need[stencils] > 0) & (fits.taper > 0.5)).any(axis=1) & (cost > 0)
    joining |= ((need[stencils] > 0) & (gain > 0)).any(axis=1) & ~joining.any()
    missing = np.maximum(need, 0)
    while joining.any():
        active |= joining
        parts = fits.span[active], stencils[active], gain[active], cost[active]
        change[active], missing, prices = _restricted(*parts, need, SHORTFALL * v / v.mean())
        worth = gain * prices[stencils]
        joining = ~active & (_distance(fits.span, worth) > cost * (1 + PRICE_TOLERANCE))
    return change if missing.max() <= MARGIN / 2 else None


def _distance(span: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """An upper bound on each row's distance from the span in the maximum norm, by Lawson's method."""
    bound, rows = np.abs(worth).max(axis=1), np.flatnonzero(worth.any(axis=1))
    q, b, weight = span[rows], worth[rows, :, None], np.ones((len(rows), span.shape[1], 1))
    for _ in range(8):
        weighted = (weight * q).swapaxes(1, 2)
        gram = weighted @ q + 1e-12 * np.eye(q.shape[2])
        gap = np.abs(b - q @ np.linalg.solve(gram, weighted @ b))
        bound[rows] = np.minimum(bound[rows], gap.max(axis=(1, 2)))
        weight = weight * gap + 1e-300
        weight /= weight.max(axis=1, keepdims=True)
    return bound


def _restricted(
    span: np.ndarray,
    stencils: np.ndarray,
    gain: np.ndarray,
    cost: np.ndarray,
    need: np.ndarray,
    penalty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The change on some cells, the weight that is still missing, and the nodes' prices."""
    cell, slot = np.nonzero(gain > 0)
    size, unknown = span.shape[2], np.arange(len(cell))
    rows = (size * cell[:, None] + np.arange(size)).ravel()
    shape = size * len(span), len(cell)
    moments = scipy.sparse.csr_array(
        (span[cell, slot].ravel(), (rows, unknown.repeat(size))), shape
    )
    lift = scipy.sparse.csr_array(
        (gain[cell, slot], (stencils[cell, slot], unknown)), (len(need), len(cell))
    )
    unused = scipy.sparse.csr_array((shape[0], len(need)))
    result = linprog(
        np.concatenate([cost[cell], cost[cell], penalty]),
        A_ub=scipy.sparse.hstack([-lift, lift, -scipy.sparse.eye_array(len(need))]),
        b_ub=-need,
        A_eq=scipy.sparse.hstack([moments, -moments, unused]),
        b_eq=np.zeros(shape[0]),
    )
    if not result.success:
        raise SolverError(f'HiGHS failed on the norm: {result.message} Try norm="barrier".')
    up, down, missing = np.split(result.x, [len(cell), 2 * len(cell)])
    change = np.zeros(gain.shape)
    change[cell, slot] = up - down
    return change, missing, -result.ineqlin.marginals
