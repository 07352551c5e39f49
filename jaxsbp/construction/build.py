"""`build`: the floats of the paper's Algorithm 2, recomputed from the nodes and the domain."""

from typing import Any

from jaxtyping import Array

from jaxsbp.construction.assembly import assemble_operators
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.records import Plan, Stages, structure_of
from jaxsbp.core.checks import require_x64
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import pad
from jaxsbp.cutcells.cloud import checked_nodes
from jaxsbp.cutcells.integrals import cell_integrals
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults, face_quadrature
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, checked_domain, unrolled
from jaxsbp.geometry.surfaces import Surfaces, tabulate
from jaxsbp.norm.weights import solve_norm
from jaxsbp.stencils.fits import fit_cells


def build(plan: Plan, nodes: Any, domain: Domain) -> Operators:
    """The operators on `nodes` and `domain`, which may have moved a little since `plan`.

    This works under `jit`, `vmap`, `jvp` and `grad`. A kernel cannot raise, so there a failure
    gives NaN weights, and `ops.check()` names its cause.

    Args:
        plan: What `plan` returned for nearly these nodes and nearly this domain.
        nodes: The cloud, of shape (N, d), with as many nodes as were planned for.
        domain: The same shapes as were planned for. Only their numbers may differ.

    Returns:
        The operators, which are differentiable in the nodes and in the domain's numbers.

    Raises:
        InputError: The nodes or the shape have moved beyond what the plan covers.
        InfeasibleNormError: The plan gives no positive norm on the moved nodes.

    Example:
        The area of the box [0, a] × [0, 1] grows with a at the rate 1.

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> plan = sbp.plan(nodes, domain, degree=2)
        >>> def area(a):
        ...     return sbp.build(plan, nodes, sbp.Domain([0, 0], jnp.array([a, 1]))).mass.sum()
        >>> round(float(jax.grad(area)(1.0)), 8)
        1.0
    """
    nodes, surfaces = covered(plan, nodes, domain)
    cells, lower, devices = plan.cells, domain.lower, plan.stencils.layout.pattern.devices
    nodes = pad(nodes, len(cells.slack))
    quadrature, faults = face_quadrature(
        cells.mesh, cells.panels, surfaces.tables, lower, nodes, cells.slack, plan.degree, devices
    )
    stages = stages_on(plan, nodes, lower, quadrature, faults)
    return assemble_operators(plan, domain, surfaces, stages)


def covered(plan: Plan, nodes: Any, domain: Domain) -> tuple[Any, Surfaces]:
    """The nodes and the domain's surfaces, which must be as many and of the kinds as planned."""
    require_x64()
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from jaxsbp.plan, not be {plan!r:.60}.")
    nodes = checked_nodes(nodes, checked_domain(domain).dim)
    surfaces = tabulate(*unrolled(domain, plan.images))
    if len(nodes) != plan.count:
        raise InputError(f"The plan is for {plan.count} nodes, not {len(nodes)}. Call plan again.")
    if structure_of(surfaces) != plan.structure:
        raise InputError(
            "The domain is not made of the same shapes, with as many points, as the one that was "
            "planned for. Only its numbers may change: call plan again."
        )
    return nodes, surfaces


def stages_on(
    plan: Plan, nodes: Array, lower: Array, quadrature: FaceQuadrature, faults: Faults
) -> Stages:
    """The cells' moments, fits and positive weights, from the quadrature on their faces."""
    (groups, layout), degree = plan.stencils, plan.degree
    devices = layout.pattern.devices
    integrals = cell_integrals(plan.cells.panels, quadrature, degree, devices)
    offsets = _inner_offsets(nodes, lower, layout.pattern.order)
    fits, rules = fit_cells(
        groups, plan.norm.halo, integrals.bases, offsets, integrals.moments, degree
    )
    weights = solve_norm(plan.norm, groups, rules, plan.count)
    return Stages(nodes, quadrature, faults, integrals, fits, weights)


@kernel()
def _inner_offsets(nodes: Array, lower: Array, order: Array) -> Array:
    return nodes[order] - lower
