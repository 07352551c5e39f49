"""Operators from a plan: every float is recomputed from the nodes and the domain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.records import Plan, structure_of
from jaxsbp.construction.status import Status
from jaxsbp.construction.traces import Boundary, Faces, Trace, boundary_quadrature
from jaxsbp.core.checks import require_x64
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced, pad, trim
from jaxsbp.core.polynomials import monomials
from jaxsbp.core.shards import replicate, shard
from jaxsbp.cutcells.cloud import checked_nodes
from jaxsbp.cutcells.integrals import MAX_DIVERGENCE_RESIDUAL, Integrals, cell_integrals, length
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Links, Panels
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults, face_quadrature
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, checked_domain
from jaxsbp.geometry.shape import SIDE_NAMES
from jaxsbp.geometry.surfaces import Surfaces, tabulate
from jaxsbp.linalg.sparse import Pattern, SparseMatrix
from jaxsbp.norm.weights import Weights, solve_norm
from jaxsbp.stencils.fits import Fit, basis_slopes, fit_cells, skew_factor
from jaxsbp.stencils.groups import Stencils
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.tiles import Across, assemble, by_tile


class Stages(NamedTuple):
    """What a build computes before it assembles. `nodes` are padded, in the user's order."""

    nodes: Float[Array, "nodes dim"]
    quadrature: FaceQuadrature
    faults: Faults
    integrals: Integrals
    fits: tuple[Fit, ...]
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
    every, lower = pad(nodes, len(plan.slack)), domain.lower
    quadrature, faults = face_quadrature(
        plan.mesh, plan.panels, table, lower, every, plan.slack, plan.degree
    )
    return assemble_operators(
        plan, domain, table, stages_on(plan, every, lower, quadrature, faults)
    )


def stages_on(
    plan: Plan, nodes: Array, lower: Array, quadrature: FaceQuadrature, faults: Faults
) -> Stages:
    """All that follows from the padded nodes and the rule on the faces."""
    pattern, degree = plan.layout.pattern, plan.degree
    sums = cell_integrals(plan.panels, quadrature, degree, pattern.devices)
    inner = _inner_offsets(nodes, lower, pattern.order)
    fits, rules = fit_cells(plan.groups, sums.bases, inner, sums.moments, degree, pattern.devices)
    weights = solve_norm(plan.norm, plan.layout, plan.groups, rules, plan.count)
    return Stages(nodes, quadrature, faults, sums, fits, weights)


@kernel(light=True)
def _inner_offsets(nodes: Array, lower: Array, order: Array) -> Array:
    return nodes[order] - lower


def assemble_operators(plan: Plan, domain: Domain, table: Surfaces, stages: Stages) -> Operators:
    """Assemble the operators, and raise if a concrete build has failed."""
    layout, panels, count, degree = plan.layout, plan.panels, plan.count, plan.degree
    integrals, lower, pattern = stages.integrals, domain.lower, plan.layout.pattern
    checks = plan.mesh, panels, plan.groups, pattern, plan.crossings
    status, poison, mass = build_status(*checks, lower, stages)
    fits = stages.fits
    if is_traced(mass):
        fits = tuple(part._replace(inverse=poison * part.inverse) for part in fits)
    else:
        status.check()
    halves = list(_halves(layout, plan.groups, integrals, fits, stages.weights.cells, degree))
    # Each half is freed before the next matrix is made.
    skew = [_skew(pattern, halves.pop(0)) for _ in range(domain.dim)]
    nodes, sides, values, radius = _jumps(
        layout, plan.groups, panels.links, integrals, fits, degree
    )
    trace = Trace(
        nodes, replicate(tuple(part.inverse for part in fits), pattern.devices), sides, values
    )
    rules = integrals.bases, lower + integrals.link_points, poison * integrals.link_weights
    bases, points, weights = replicate(rules, pattern.devices)
    wall = boundary_quadrature(layout, panels.walls, stages.quadrature, bases, trace, lower, degree)
    box = tuple((side,) for side in SIDE_NAMES[: 2 * domain.dim])
    names = box + table.labels()[1][len(box) :]
    shared, tapered = (layout, trace.inverses, count), plan.groups[0].tapered
    return Operators(
        nodes=trim(stages.nodes, count),
        mass=trim(mass, count),
        skew=tuple(SparseMatrix(pattern, blocks, count) for blocks in skew),
        boundary=Boundary(
            wall.points,
            poison * wall.weights,
            wall.trace,
            *shared,
            wall.normals,
            wall.labels,
            names,
        ),
        faces=Faces(points, weights, trace, *shared, panels.links),
        domain=domain,
        _cells=Reconstruction(
            lower, bases, radius, trace, layout.row, panels, stages.quadrature, degree, tapered
        ),
        _locator=plan.locator,
        _status=status,
    )


@kernel("degree")
def _halves(
    layout: Layout,
    groups: tuple[Stencils, ...],
    integrals: Integrals,
    fits: tuple[Fit, ...],
    weights: tuple[Array, ...],
    degree: int,
) -> tuple[Array, ...]:
    """For each axis, X with X - Xᵀ = S = Σ_cells S_c + ½ Σ_links (P_aᵀ G P_b - its transpose)."""

    def terms(x: Array, inverse: Array, weights: Array, width: Array) -> tuple[Array, Array]:
        vandermonde = monomials(x, degree)
        slopes = basis_slopes(vandermonde, width, degree, x.shape[1])
        return inverse, -skew_factor(weights, vandermonde, slopes, inverse)

    data = [
        (tiles, by_tile((part.local, part.inverse, w, integrals.bases.width[group.cells])))
        for tiles, group, part, w in zip(layout.tiles, groups, fits, weights, strict=True)
    ]
    coupling = Partial(lambda coupling, link: coupling[link] / 2, integrals.coupling)
    return assemble(layout.pattern, terms, data, Across(tuple(f.inverse for f in fits), coupling))


@kernel(light=True)
def _skew(pattern: Pattern, half: Array) -> Array:
    return shard(half - pattern.transpose(half), pattern.devices)


@kernel("degree", light=True)
def _jumps(
    layout: Layout,
    groups: tuple[Stencils, ...],
    links: Links,
    integrals: Integrals,
    fits: tuple[Fit, ...],
    degree: int,
) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """The stencils in the user's numbers; each link's rows and signed bases; the radii."""
    bases, sides = integrals.bases, jnp.stack([links.left, links.right], axis=1)
    values = bases.of(sides).at(integrals.link_points[:, None, None], degree)
    nodes = tuple(layout.pattern.order[group.nodes] for group in groups)
    reach = jnp.concatenate([length(part.local).max(axis=1) for part in fits])[layout.row]
    signed = values * np.array([1, -1])[:, None, None]
    return replicate(
        (nodes, layout.row[sides], signed, (reach + 1) * bases.width), layout.pattern.devices
    )


@kernel(light=True)
def build_status(
    mesh: FaceMesh,
    panels: Panels,
    groups: tuple[Stencils, ...],
    pattern: Pattern,
    crossings: Array,
    lower: Array,
    stages: Stages,
) -> tuple[Status, Array, Array]:
    """The status; a factor that is 1, or NaN on failure; and the mass times that factor."""
    mass = stages.weights.mass[pattern.rank]
    lower, stages = jax.lax.stop_gradient((lower, stages))
    faults, weights = stages.faults, stages.weights
    anchors = lower + stages.integrals.bases.anchor
    stuck = ~weights.converged & (weights.multipliers >= weights.multipliers.max())
    status = Status.first(
        (0, faults.vertices, lower + mesh.points[mesh.movers.index] * stages.quadrature.extent),
        (0, faults.panels, anchors[panels.walls.cell]),
        (0, ~(stages.integrals.divergence_residual <= MAX_DIVERGENCE_RESIDUAL), anchors),
        (1, faults.crossings[:1] > crossings, anchors),
        (2, faults.nodes | ~jnp.isfinite(stages.nodes).all(axis=1), stages.nodes),
        *((3, f.singular, anchors[g.cells]) for f, g in zip(stages.fits, groups, strict=True)),
        (4, (weights.short | stuck)[pattern.rank], stages.nodes),
    )
    # A product, unlike a selection, makes the gradient of a failed build NaN too.
    poison = jnp.where(status.code == 0, 1.0, jnp.nan)
    return replicate((status, poison, poison * mass), pattern.devices)
