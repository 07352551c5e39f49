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

    # The unknowns are y and t ≥ |y|, and the rows are in nodal volumes.
    one, zero, needed = scipy.sparse.eye_array(len(cell)), np.zeros(len(cell)), shortfall / v
    matrix = scipy.sparse.block_array([[-z, None], [one, -one], [-one, -one]], format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solver = clarabel.DefaultSolver(
        scipy.sparse.csc_array((2 * len(cell),) * 2),
        np.concatenate([zero, rule.volumes[cell] / v.mean()]),
        matrix,
        np.concatenate([-needed - TUNING.lp_margin, zero, zero]),
        [clarabel.NonnegativeConeT(matrix.shape[0])],
        settings,
    )
    y = np.zeros(gain[:, 0].shape)
    y[cell, column] = solver.solve().x[: len(cell)]
    met = (z @ y[cell, column] >= needed + TUNING.lp_margin / 2).all()
    return np.einsum("ckz,cz->ck", null, y) if met else None
