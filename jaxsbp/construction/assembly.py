"""The global operators M, S, E and A from those of the cells (paper sections 3.4 and 3.6)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.boundary import Boundary, boundary_terms, with_real_padding
from jaxsbp.construction.dissipation import Faces, jump_terms
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.records import Plan, Stages
from jaxsbp.construction.skew import skew_matrices
from jaxsbp.construction.status import Status, build_status
from jaxsbp.construction.traces import Trace
from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import is_traced, trim
from jaxsbp.core.shards import by_parts, replicate
from jaxsbp.cutcells.integrals import Integrals, length
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.cutcells.record import CutCellPlan
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.fits import Fit
from jaxsbp.stencils.plan import StencilPlan


def assemble_operators(plan: Plan, domain: Domain, surfaces: Surfaces, stages: Stages) -> Operators:
    """Raise if a concrete build has failed. A traced one gets NaN in all its operators instead."""
    layout, panels, count, degree = plan.stencils.layout, plan.cells.panels, plan.count, plan.degree
    fits, found = stages.fits, _finish(plan.cells, plan.stencils, domain.lower, stages, degree)
    if not is_traced(found):
        found.status.check()
    elif is_traced(found.status.code) or np.asarray(found.status.code):
        fits = tuple(fit._replace(inverse=found.validity * fit.inverse) for fit in fits)

    faces = panels, stages.quadrature, stages.integrals.bases
    skew = skew_matrices(plan.stencils, *faces, fits, stages.weights.cells, degree)
    inverses, own = tuple(fit.inverse for fit in fits), found.cells
    jump = Trace(own.jump[0], inverses, *own.jump[1:], layout.numbering)
    wall = replaced(own.wall, numbering=layout.numbering)
    names = surfaces.labels()[1]
    tapered = plan.stencils.groups[0].tapered
    return Operators(
        nodes=trim(stages.nodes, count),
        mass=trim(found.mass, count),
        skew=tuple(SparseMatrix(layout.pattern, blocks, count) for blocks in skew),
        boundary=Boundary(
            *own.boundary[:2], wall, layout, inverses, count, *own.boundary[2:], names
        ),
        faces=Faces(*own.faces[:2], jump, layout, inverses, count, panels.links, own.faces[2]),
        domain=domain,
        _cells=Reconstruction(
            own.origin,
            stages.integrals.bases,
            own.radii,
            jump,
            own.stencils,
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


class _CellTerms(NamedTuple):
    """The points, weights and other columns of the `boundary` and the `faces`, and their traces.

    `radii` say how far from its anchor a cell's fit is trusted: one cell beyond its farthest node.
    """

    boundary: tuple[Array, Array, Array, Array]
    faces: tuple[Array, Array, Array | None]
    wall: Trace
    jump: tuple[tuple[Array, ...], Array, Array]
    origin: Float[Array, " dim"]
    radii: Float[Array, " cells"]
    stencils: tuple[Array, ...]


class _Finished(NamedTuple):
    """All that the operators hold besides S. `validity` is 1, or NaN if the build has failed."""

    status: Status
    validity: Float[Array, ""]
    mass: Float[Array, " nodes"]
    cells: _CellTerms


@kernel("degree")
def _finish(
    cells: CutCellPlan, stencils: StencilPlan, lower: Array, stages: Stages, degree: int
) -> _Finished:
    pattern = stencils.layout.pattern
    status = build_status(cells, stencils, *jax.lax.stop_gradient((lower, stages)))
    # A product, unlike a selection, makes the gradient of a failed build NaN too.
    validity = jnp.where(status.code == 0, 1.0, jnp.nan)
    arrays = cells.panels, stencils, stages.quadrature, stages.integrals, stages.fits
    own = by_parts(pattern.devices, _cell_terms, *arrays, shared=(lower, validity, degree))
    if pattern.devices is not None:
        # These few numbers for each point are the user's, in every process.
        boundary, faces = replicate((own.boundary, own.faces), pattern.devices)
        own = own._replace(boundary=with_real_padding(*boundary), faces=faces)
    return _Finished(status, validity, validity * pattern.to_user_order(stages.weights.mass), own)


def _cell_terms(
    panels: Panels,
    stencils: StencilPlan,
    quadrature: FaceQuadrature,
    integrals: Integrals,
    fits: tuple[Fit, ...],
    lower: Array,
    validity: Array,
    degree: int,
) -> _CellTerms:
    layout, jump = stencils.layout, jump_terms(stencils, panels.links, integrals, degree)
    last = jump[0][-1], validity * fits[-1].inverse
    points, weights, wall, normals, labels = boundary_terms(
        layout, panels.walls, quadrature, integrals.bases, *last, lower, degree
    )
    local = jax.lax.stop_gradient([fit.local for fit in fits])
    farthest = jnp.concatenate([length(x).max(axis=1) for x in local])[layout.row]
    return _CellTerms(
        (points, validity * weights, normals, labels),
        (lower + integrals.link_points, validity * integrals.link_weights, integrals.link_shrink),
        wall,
        jump,
        lower,
        jax.lax.stop_gradient((farthest + 1) * integrals.bases.width),
        tuple(layout.in_fields(group.nodes) for group in stencils.groups),
    )
