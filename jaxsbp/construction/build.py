"""Operators from a plan: every float is recomputed from the nodes and the domain."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.checks import require_x64
from jaxsbp.chunks import chunked
from jaxsbp.construction.assembly import assemble, transposed_fit
from jaxsbp.construction.cells import Fits, basis_slopes, fit, left_inverse, skew_factor
from jaxsbp.construction.geometry import Faults, Placed, place
from jaxsbp.construction.integrals import Integrals, integrate, length
from jaxsbp.construction.norm import Weights, balance
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.status import Status
from jaxsbp.construction.traces import Boundary, Faces, Trace, boundary_rule
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, checked_domain
from jaxsbp.geometry.shape import SIDE_NAMES
from jaxsbp.geometry.surfaces import Surfaces, tabulate
from jaxsbp.padding import is_traced, pad, trim
from jaxsbp.planning.cloud import checked_nodes
from jaxsbp.planning.layout import Layout
from jaxsbp.planning.mesh import Mesh
from jaxsbp.planning.panels import Links, Panels
from jaxsbp.planning.plan import Plan, structure_of
from jaxsbp.polynomials import monomials
from jaxsbp.shards import split, whole
from jaxsbp.sparse import Pattern, SparseMatrix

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
    mesh, live = plan.layout.pattern.mesh, plan.panels.frames.live
    integrals = integrate(plan.panels, placed, degree, mesh)
    inner = inner_offsets(every, domain.lower, plan.layout.pattern.order)
    fits = fit(plan.stencils, integrals.bases, live, inner, integrals.moments, degree, mesh)
    weights = balance(plan.norm, plan.layout, plan.stencils.nodes, fits, plan.count)
    return finish(plan, domain, table, Stages(every, placed, faults, integrals, fits, weights))


@jax.jit
def inner_offsets(nodes: Array, lower: Array, order: Array) -> Array:
    return nodes[order] - lower


def finish(plan: Plan, domain: Domain, table: Surfaces, stages: Stages) -> Operators:
    """Assemble the operators, and raise if a concrete build has failed."""
    layout, panels, count, degree = plan.layout, plan.panels, plan.count, plan.degree
    integrals, lower, pattern = stages.integrals, domain.lower, plan.layout.pattern
    status, poison, mass = _verdict(plan.mesh, panels, pattern, plan.crossings, lower, stages)
    if not is_traced(mass):
        status.check()
    inner = inner_offsets(stages.nodes, lower, pattern.order)
    cells = plan.stencils.nodes, stages.fits.taper, stages.weights.cells
    skew, trace, radius = _skew(layout, panels.links, integrals, inner, *cells, poison, degree)
    rules = integrals.bases, lower + integrals.link_points, poison * integrals.link_weights
    bases, points, weights = whole(rules, pattern.mesh)
    wall = boundary_rule(layout, panels.walls, stages.placed, bases, trace, lower, degree)
    sides = tuple((side,) for side in SIDE_NAMES[: 2 * domain.dim])
    names = sides + table.labels()[1][len(sides) :]
    shared = layout, trace.inverse, count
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
        _cells=Reconstruction(lower, bases, radius, trace, panels, stages.placed, degree),
        _locator=plan.locator,
        _status=status,
    )


@partial(jax.jit, static_argnames="degree")
def _skew(
    layout: Layout,
    links: Links,
    integrals: Integrals,
    nodes: Array,
    stencils: Array,
    taper: Array,
    weights: Array,
    poison: Array,
    degree: int,
) -> tuple[tuple[Array, ...], Trace, Array]:
    """S = Σ_cells S_c + ½ Σ_links (P_aᵀ G P_b - its transpose); the jumps; the stencils' radii."""
    pattern, bases = layout.pattern, integrals.bases
    local = bases.local(nodes[stencils])
    inverse = poison * chunked(
        lambda f, x: left_inverse(f, monomials(x, degree)), taper, local, mesh=pattern.mesh
    )

    def own(cells: tuple[Array, ...], cell: Array) -> Array:
        x, weights, width, inverse = (array[cell] for array in cells)
        vandermonde = monomials(x, degree)
        slopes = basis_slopes(vandermonde, width, degree, x.shape[1])
        return -skew_factor(weights, vandermonde, slopes, inverse)

    terms = Partial(transposed_fit, inverse), Partial(own, (local, weights, bases.width, inverse))
    across = Partial(lambda coupling, link: coupling[link] / 2, integrals.coupling)
    halves = assemble(layout, *terms, (links, across))
    skew = split(tuple(half - pattern.transpose(half) for half in halves), pattern.mesh)
    sides = jnp.stack([links.left, links.right], axis=1)
    values = bases.of(sides).at(integrals.link_points[:, None, None], degree)
    jumps = Trace(
        pattern.order[stencils], inverse, sides, values * np.array([1, -1])[:, None, None]
    )
    return skew, *whole((jumps, (length(local).max(axis=1) + 1) * bases.width), pattern.mesh)


@jax.jit
def _verdict(
    mesh: Mesh, panels: Panels, pattern: Pattern, crossings: Array, lower: Array, stages: Stages
) -> tuple[Status, Array, Array]:
    """The status; a factor that is 1, or NaN on failure; and the mass times that factor."""
    mass = stages.weights.mass[pattern.rank]
    lower, stages = jax.lax.stop_gradient((lower, stages))
    faults, weights = stages.faults, stages.weights
    anchors = lower + stages.integrals.bases.anchor
    stuck = ~weights.converged & (weights.multipliers >= weights.multipliers.max())
    status = Status.first(
        (0, faults.vertices, lower + mesh.points[mesh.movers.index] * stages.placed.extent),
        (0, faults.panels, anchors[panels.walls.cell]),
        (0, ~(stages.integrals.leak <= MOST_LEAK), anchors),
        (1, faults.crossings[:1] > crossings, anchors),
        (2, faults.nodes | ~jnp.isfinite(stages.nodes).all(axis=1), stages.nodes),
        (3, stages.fits.singular, anchors),
        (4, (weights.short | stuck)[pattern.rank], stages.nodes),
    )
    # A product, unlike a selection, makes the gradient of a failed build NaN too.
    poison = jnp.where(status.code == 0, 1.0, jnp.nan)
    return whole((status, poison, poison * mass), pattern.mesh)
