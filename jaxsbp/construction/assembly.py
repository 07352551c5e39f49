"""The global operators M, S, E and A from those of the cells (paper sections 3.4 and 3.6)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.boundary import Boundary, boundary_terms
from jaxsbp.construction.dissipation import Faces, jump_terms
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.records import Plan, Stages
from jaxsbp.construction.skew import skew_matrices
from jaxsbp.construction.status import Status, build_status
from jaxsbp.construction.traces import Trace
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced, trim
from jaxsbp.core.shards import replicate
from jaxsbp.cutcells.integrals import length
from jaxsbp.cutcells.record import CutCellPlan
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.plan import StencilPlan


def assemble_operators(plan: Plan, domain: Domain, surfaces: Surfaces, stages: Stages) -> Operators:
    """Raise if a concrete build has failed. A traced one gets NaN in all its operators instead."""
    layout, panels, count, degree = plan.stencils.layout, plan.cells.panels, plan.count, plan.degree
    lower, fits, devices = domain.lower, stages.fits, plan.stencils.layout.pattern.devices
    found = _finish(plan.cells, plan.stencils, lower, stages, degree)
    if not is_traced(found):
        found.status.check()
    elif is_traced(found.status.code) or np.asarray(found.status.code):
        fits = tuple(fit._replace(inverse=found.validity * fit.inverse) for fit in fits)

    faces = panels, stages.quadrature, stages.integrals.bases
    skew = skew_matrices(plan.stencils, *faces, fits, stages.weights.cells, degree)
    bases, inverses = replicate((stages.integrals.bases, tuple(f.inverse for f in fits)), devices)
    jump = Trace(found.jump[0], inverses, *found.jump[1:])
    names = surfaces.labels()[1]
    tapered = plan.stencils.groups[0].tapered
    return Operators(
        nodes=trim(stages.nodes, count),
        mass=trim(found.mass, count),
        skew=tuple(SparseMatrix(layout.pattern, blocks, count) for blocks in skew),
        boundary=Boundary(*found.boundary[:3], layout, inverses, count, *found.boundary[3:], names),
        faces=Faces(*found.faces, jump, layout, inverses, count, panels.links, found.shrink),
        domain=domain,
        _cells=Reconstruction(
            lower,
            bases,
            found.radii,
            jump,
            found.stencils,
            layout.row,
            panels,
            stages.quadrature,
            degree,
            tapered,
        ),
        _locator=plan.cells.locator,
        _status=found.status,
        _metric=plan.cells.metric,
    )


class _Finished(NamedTuple):
    """All that the operators hold besides S. `validity` is 1, or NaN if the build has failed.

    `radii` say how far from its anchor a cell's fit is trusted: one cell beyond its farthest node.
    """

    status: Status
    validity: Float[Array, ""]
    mass: Float[Array, " nodes"]
    boundary: tuple[Array, Array, Trace, Array, Array]
    faces: tuple[Array, Array]
    shrink: Array | None
    jump: tuple[tuple[Array, ...], Array, Array]
    radii: Float[Array, " cells"]
    stencils: tuple[Array, ...]


@kernel("degree")
def _finish(
    cells: CutCellPlan, stencils: StencilPlan, lower: Array, stages: Stages, degree: int
) -> _Finished:
    layout, integrals, fits = stencils.layout, stages.integrals, stages.fits
    whole = replicate(jax.lax.stop_gradient((lower, stages)), layout.pattern.devices)
    status = build_status(cells, stencils, *whole)
    # A product, unlike a selection, makes the gradient of a failed build NaN too.
    validity = jnp.where(status.code == 0, 1.0, jnp.nan)
    jump = jump_terms(stencils, cells.panels.links, integrals, degree)
    last = jump[0][-1], validity * fits[-1].inverse
    points, weights, *rest = boundary_terms(
        layout, cells.panels.walls, stages.quadrature, integrals.bases, *last, lower, degree
    )
    local = jax.lax.stop_gradient([fit.local for fit in fits])
    farthest = jnp.concatenate([length(x).max(axis=1) for x in local])[layout.row]
    finished = _Finished(
        status,
        validity,
        validity * stages.weights.mass[layout.pattern.rank],
        (points, validity * weights, *rest),  # type: ignore[arg-type]
        (lower + integrals.link_points, validity * integrals.link_weights),
        integrals.link_shrink,
        jump,
        jax.lax.stop_gradient((farthest + 1) * integrals.bases.width),
        tuple(layout.pattern.order[group.nodes] for group in stencils.groups),
    )
    return replicate(finished, layout.pattern.devices)
