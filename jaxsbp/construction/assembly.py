"""The global operators M, S, E and A from those of the cells (paper sections 3.4 and 3.6)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.construction.boundary import make_boundary
from jaxsbp.construction.dissipation import Faces, jump_trace
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.records import Plan, Stages
from jaxsbp.construction.skew import skew_matrices
from jaxsbp.construction.status import build_status
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced, trim
from jaxsbp.core.shards import replicate
from jaxsbp.cutcells.integrals import Bases, length
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.shape import SIDE_NAMES
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.fits import Fit
from jaxsbp.stencils.layout import Layout


def assemble_operators(plan: Plan, domain: Domain, surfaces: Surfaces, stages: Stages) -> Operators:
    """Raise if a concrete build has failed. A traced one gets NaN in all its operators instead."""
    layout, panels, count, degree = plan.stencils.layout, plan.cells.panels, plan.count, plan.degree
    integrals, quadrature, fits = stages.integrals, stages.quadrature, stages.fits
    lower = domain.lower
    status, validity, mass = build_status(plan.cells, plan.stencils, lower, stages)
    if is_traced(mass):
        fits = tuple(fit._replace(inverse=validity * fit.inverse) for fit in fits)
    else:
        status.check()

    skew = skew_matrices(plan.stencils, integrals, fits, stages.weights.cells, degree)
    jump = jump_trace(plan.stencils, panels.links, integrals, fits, degree)
    bases, points, weights = replicate(
        (integrals.bases, lower + integrals.link_points, validity * integrals.link_weights),
        layout.pattern.devices,
    )
    sides = tuple((side,) for side in SIDE_NAMES[: 2 * domain.dim])
    names = sides + surfaces.labels()[1][len(sides) :]
    radii, tapered = _radii(layout, bases, fits), plan.stencils.groups[0].tapered
    return Operators(
        nodes=trim(stages.nodes, count),
        mass=trim(mass, count),
        skew=tuple(SparseMatrix(layout.pattern, blocks, count) for blocks in skew),
        boundary=make_boundary(
            layout, panels.walls, quadrature, bases, jump, lower, validity, names, count, degree
        ),
        faces=Faces(points, weights, jump, layout, jump.inverses, count, panels.links),
        domain=domain,
        _cells=Reconstruction(
            lower, bases, radii, jump, layout.row, panels, quadrature, degree, tapered
        ),
        _locator=plan.cells.locator,
        _status=status,
    )


@kernel()
def _radii(layout: Layout, bases: Bases, fits: tuple[Fit, ...]) -> Float[Array, " cells"]:
    """How far from its anchor a cell's fit is trusted: one cell beyond its farthest node."""
    farthest = jnp.concatenate([length(fit.local).max(axis=1) for fit in fits])[layout.row]
    return replicate((farthest + 1) * bases.width, layout.pattern.devices)
