"""The paper's linear program (20), which chooses the weights of `norm="lp"`, on the host."""

import clarabel
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.stencils.fits import CellRules


def least_change(
    rules: CellRules,
    stencils: Int[np.ndarray, "cells stencil"],
    shortfall: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, "cells stencil"] | None:
    """Zy for the least |y|₁ with m + Zy ≥ τ, or None if none was found. `shortfall` is τ - m.

    Z spans the changes that keep each cell's moments, as in (6) and (17). The paper minimises
    nothing, so its result depends on the solver. The least change leaves most cells as they are.
    """
    (rule,) = rules.groups
    v = rules.volumes[: len(shortfall)]
    scaled = rule.factors()[0]
    null = np.linalg.qr(scaled, mode="complete")[0][:, :, scaled.shape[2] :]
    gain = (rule.volumes[:, None] * rule.taper / v[stencils])[..., None] * null
    cell, column = np.nonzero(gain.any(axis=1))
    where = stencils[cell].ravel(), np.arange(len(cell)).repeat(stencils.shape[1])
    z = scipy.sparse.csc_array((gain[cell, :, column].ravel(), where), (len(v), len(cell)))
    z.eliminate_zeros()

    # The rows are in nodal volumes. The solver's tolerance is relative to y, which may be vast, so
    # it solves again for what is still missing.
    y, missing = np.zeros(gain[:, 0].shape), shortfall / v + TUNING.lp_margin
    while (worst := missing.max()) > TUNING.lp_margin / 2:
        step = _least_lift(z, np.asarray(rule.volumes[cell] / v.sum()), missing)
        y[cell, column] += step
        missing = missing - z @ step
        if not missing.max() < worst / 2:
            return None
    return np.einsum("ckz,cz->ck", null, y)


def _least_lift(
    z: scipy.sparse.csc_array,
    costs: Float[np.ndarray, " changes"],
    needed: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, " changes"]:
    """The y of least costs · |y| with zy ≥ `needed`. The unknowns are y and t ≥ |y|."""
    one, zero = scipy.sparse.eye_array(len(costs)), np.zeros(len(costs))
    matrix = scipy.sparse.block_array([[-z, None], [one, -one], [-one, -one]], format="csc")
    settings = clarabel.DefaultSettings()
    # Refining each Newton step takes two fifths of the time, and the caller mends what is missed.
    settings.verbose = settings.iterative_refinement_enable = False
    solver = clarabel.DefaultSolver(
        scipy.sparse.csc_array((2 * len(costs),) * 2),
        np.concatenate([zero, costs]),
        matrix,
        np.concatenate([-needed, zero, zero]),
        [clarabel.NonnegativeConeT(matrix.shape[0])],
        settings,
    )
    return np.array(solver.solve().x[: len(costs)])
