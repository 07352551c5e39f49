"""Operators from a plan: every float is recomputed from the nodes and the domain."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.checks import require_x64
from jaxsbp.chunks import chunked
from jaxsbp.construction.assembly import assemble
from jaxsbp.construction.cells import Fits, cell_operators, fit
from jaxsbp.construction.geometry import Faults, Placed, place
from jaxsbp.construction.integrals import Integrals, integrate, length
from jaxsbp.construction.norm import Weights, balance
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.status import Status
from jaxsbp.construction.traces import Boundary, Faces, Trace
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, checked_domain
from jaxsbp.geometry.shape import SIDE_NAMES
from jaxsbp.geometry.surfaces import Surfaces, tabulate
from jaxsbp.padding import is_traced, pad, trim
from jaxsbp.planning.cloud import checked_nodes
from jaxsbp.planning.layout import Layout
from jaxsbp.planning.mesh import Mesh
from jaxsbp.planning.panels import Panels
from jaxsbp.planning.plan import Plan, structure_of
from jaxsbp.planning.stencils import Stencils
from jaxsbp.sparse import SparseMatrix

# The most by which a cell may miss the divergence theorem, relative to the area of a side.
MOST_LEAK = 1e-7


class Stages(NamedTuple):
    """What a build computes before it assembles. `nodes` are padded, in the user's order."""

    nodes: Float[Array, "nodes dim"]
    placed: Placed
    faults: Faults
    integrals: Integrals
    fits: Fits
    weights: Weights


def build(plan: Plan, nodes: Any, domain: Domain) -> Operators:
    """The operators on `nodes` and `domain`, which may have moved a little since `plan`.

    This works under `jit`, `vmap`, `jvp` and `grad`. There a failure gives NaN weights, and
    `ops.check()` names its cause. On concrete inputs it raises.
    """
    require_x64()
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from jaxsbp.plan, not be {plan!r:.60}.")
    nodes = checked_nodes(nodes, checked_domain(domain).dim)
    table = tabulate(domain.lower, domain.upper, domain.shape)
    if len(nodes) != plan.count:
        raise InputError(f"The plan is for {plan.count} nodes, not {len(nodes)}. Call plan again.")
    if structure_of(table) != plan.structure:
        raise InputError(
            "The domain is not made of the same shapes, with as many points, as the one that was "
            "planned for. Only its numbers may change: call plan again."
        )
    every, degree = pad(nodes, len(plan.slack)), plan.degree
    placed, faults = place(plan.mesh, plan.panels, table, domain.lower, every, plan.slack, degree)
    integrals = integrate(plan.panels, placed, degree)
    inner = inner_offsets(every, domain.lower, plan.layout.pattern.order)
    fits = fit(
        plan.stencils, integrals.bases, plan.panels.frames.live, inner, integrals.moments, degree
    )
    weights = balance(plan.norm, plan.layout, plan.stencils.nodes, fits, plan.count)
    return finish(plan, domain, table, Stages(every, placed, faults, integrals, fits, weights))


@jax.jit
def inner_offsets(nodes: Array, lower: Array, order: Array) -> Array:
    return nodes[order] - lower


def finish(plan: Plan, domain: Domain, table: Surfaces, stages: Stages) -> Operators:
    """Assemble the operators, and raise if a concrete build has failed."""
    layout, count = plan.layout, plan.count
    status, mass, skew, cells, walls, links = _assembled(
        plan.mesh,
        plan.panels,
        plan.stencils,
        layout,
        plan.crossings,
        domain.lower,
        stages,
        plan.degree,
    )
    if not is_traced(mass):
        status.check()
    names = tuple((side,) for side in SIDE_NAMES[: 2 * domain.dim]) + table.names[2 * domain.dim :]
    shared = layout, cells.trace.inverse, count
    return Operators(
        nodes=trim(stages.nodes, count),
        mass=trim(mass, count),
        skew=tuple(SparseMatrix(layout.pattern, blocks, count) for blocks in skew),
        boundary=Boundary(*walls[:3], *shared, *walls[3:], names),
        faces=Faces(*links, cells.trace, *shared, plan.panels.links),
        domain=domain,
        _cells=Reconstruction(
            cells.origin,
            cells.bases,
            cells.radius,
            cells.trace,
            plan.panels,
            stages.placed,
            plan.degree,
        ),
        _locator=plan.locator,
        _status=status,
    )


class _Cells(NamedTuple):
    origin: Array
    bases: Any
    radius: Array
    trace: Trace


@partial(jax.jit, static_argnames="degree")
def _assembled(
    mesh: Mesh,
    panels: Panels,
    stencils: Stencils,
    layout: Layout,
    crossings: Array,
    lower: Array,
    stages: Stages,
    degree: int,
) -> tuple[Any, ...]:
    """S = Σ_cells S_c + ½ Σ_links (P_aᵀ G P_b - its transpose), and the traces."""
    pattern, links, walls = layout.pattern, panels.links, panels.walls
    integrals, bases = stages.integrals, stages.integrals.bases
    status = _status(mesh, panels, layout, crossings, *jax.lax.stop_gradient((lower, stages)))
    # A product, unlike a selection, makes the gradient of a failed build NaN too.
    poison = jnp.where(status.code == 0, 1.0, jnp.nan)
    nodes = pattern.order[stencils.nodes]
    local = bases.local(stages.nodes[nodes] - lower)
    inverse, factor = chunked(
        partial(cell_operators, degree=degree),
        local,
        stages.fits.taper,
        stages.weights.cells,
        bases.width,
    )
    inverse *= poison
    half = assemble(layout, inverse.swapaxes(1, 2), -factor, (links, integrals.coupling / 2))
    skew = tuple(jnp.moveaxis(half - pattern.transpose(half), 3, 0))

    x, normals = stages.placed.points[walls.panel], stages.placed.normals[walls.panel] * poison
    area = length(normals)
    outward = jnp.where(
        area[..., None] == 0,
        walls.normal[:, None],
        normals / jnp.where(area == 0, 1, area)[..., None],
    )
    values = bases.of(walls.cell).at(x, degree)[:, None]
    wall_trace = Trace(
        nodes[layout.wall_cells], inverse[layout.wall_cells], layout.wall_slot[:, None], values
    )
    labels = jnp.repeat(jnp.where(walls.live, walls.label, -1), x.shape[1])
    dim = len(lower)
    boundary = (
        lower + x.reshape(-1, dim),
        (area * walls.live[:, None]).ravel(),
        wall_trace,
        outward.reshape(-1, dim),
        labels,
    )

    sides = jnp.stack([links.left, links.right], axis=1)
    values = bases.of(sides).at(integrals.link_points[:, None, None], degree)
    trace = Trace(nodes, inverse, sides, values * np.array([1, -1])[:, None, None])
    radius = (length(local).max(axis=1) + 1) * bases.width
    faces = lower + integrals.link_points, integrals.link_weights * poison
    mass = stages.weights.mass[pattern.rank] * poison
    return status, mass, skew, _Cells(lower, bases, radius, trace), boundary, faces


def _status(
    mesh: Mesh, panels: Panels, layout: Layout, crossings: Array, lower: Array, stages: Stages
) -> Status:
    faults, weights, rank = stages.faults, stages.weights, layout.pattern.rank
    anchors = lower + stages.integrals.bases.anchor
    stuck = ~weights.converged & (weights.multipliers >= weights.multipliers.max())
    return Status.first(
        (0, faults.vertices, lower + mesh.points[mesh.movers.index] * stages.placed.extent),
        (0, faults.panels, anchors[panels.walls.cell]),
        (0, ~(stages.integrals.leak <= MOST_LEAK), anchors),
        (1, faults.crossings[:1] > crossings, anchors),
        (2, faults.nodes | ~jnp.isfinite(stages.nodes).all(axis=1), stages.nodes),
        (3, stages.fits.singular, anchors),
        (4, (weights.short | stuck)[rank], stages.nodes),
    )
