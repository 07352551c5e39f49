"""`plan` and `operators`. A plan shows its worth only when it is built, so they sit above both."""

from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxsbp.construction.build import Stages, assemble_operators, build
from jaxsbp.construction.memory import check_memory
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.records import Plan, structure_of
from jaxsbp.core.checks import as_floats, concrete, whole_number
from jaxsbp.core.padding import is_traced
from jaxsbp.core.shards import device_mesh
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cloud import Cloud, checked_nodes
from jaxsbp.cutcells.locator import make_locator
from jaxsbp.cutcells.plan import plan_cut_cells
from jaxsbp.cutcells.stretching import warn_if_stretched
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.errors import InputError, warn
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import TRACED_ADVICE
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.norm.plan import plan_norm

MAX_DEGREE = 4


def plan(
    nodes: Any,
    domain: Domain,
    *,
    degree: int,
    stencil: str = "wide",
    norm: str = "barrier",
    min_weight: Any = None,
    cut_size: float | None = None,
    max_memory: float | None = None,
    devices: Any = None,
) -> Plan:
    """Make every discrete choice for these nodes and this domain, on the host.

    Args:
        nodes: The cloud, of shape (N, d).
        domain: Where the operators live.
        degree: The degree p to which derivatives are exact, from 1 to 4.
        stencil: "wide" for tapered stencils that respect walls, or "paper" for Algorithm 1.
        norm: "barrier" for an interior point of the norm's inequality, "lp" for the least change
            that meets it, or "unconstrained" for weights of either sign.
        min_weight: A hard lower bound on the weights, one number or one for each node.
        cut_size: The width to which cut cells are refined, if less than the node spacing.
        max_memory: The bytes that the estimate of memory may reach. By default, all there are.
        devices: A mesh or list of devices, among which `build` divides cells and rows.

    Raises:
        InputError: An argument cannot be used.
        InfeasibleNormError: The nodes carry no positive norm.

    Warns:
        AccuracyWarning: The cloud is stretched further than the stencils can follow.
    """
    options = stencil, norm, min_weight, cut_size
    return _planned(nodes, domain, degree, *options, max_memory=max_memory, devices=devices)[0]


def operators(
    nodes: Any,
    domain: Domain,
    *,
    degree: int,
    stencil: str = "wide",
    norm: str = "barrier",
    min_weight: Any = None,
    cut_size: float | None = None,
    max_memory: float | None = None,
    devices: Any = None,
) -> Operators:
    """`build(plan(nodes, domain, ...), nodes, domain)`, without doing any work twice."""
    options = stencil, norm, min_weight, cut_size
    result, table, stages = _planned(
        nodes, domain, degree, *options, max_memory=max_memory, devices=devices
    )
    if is_traced(nodes, domain) or devices is not None:
        return build(result, nodes, domain)
    return assemble_operators(result, domain, table, stages)


def _planned(
    nodes: Any,
    domain: Domain,
    degree: int,
    stencil: str,
    norm: str,
    min_weight: Any,
    cut_size: Any,
    spare: bool = False,
    max_memory: float | None = None,
    devices: Any = None,
) -> tuple[Plan, Surfaces, Stages]:
    degree = whole_number(degree, "degree", 1, MAX_DEGREE)
    _check_choice(stencil, "stencil", "wide", "paper")
    _check_choice(norm, "norm", "barrier", "lp", "unconstrained")
    geometry, mesh = host_geometry(domain), device_mesh(devices)
    if max_memory is not None and not (isinstance(max_memory, Real) and max_memory > 0):
        raise InputError(f"max_memory must be a positive number of bytes, not {max_memory!r:.60}.")
    count = len(checked_nodes(nodes, geometry.dim))
    check_memory(count, geometry.dim, degree, max_memory)
    cloud = Cloud(nodes, geometry, degree)
    warn_if_stretched(cloud, geometry)
    if min_weight is not None:
        if norm == "unconstrained":
            raise InputError('norm="unconstrained" has no bound. Leave out min_weight.')
        if is_traced(min_weight):
            raise InputError(
                "min_weight is traced, but a plan holds it as a constant, which has no derivative. "
                "Give plan a concrete min_weight."
            )
        min_weight = np.broadcast_to(_positive(min_weight, "min_weight", (count,)), count)
    if cut_size is not None:
        cut_size = float(_positive(cut_size, "cut_size", ()))
    min_sizes = MinimumSizes.of(count, geometry.dim, spare)
    tree = grow_tree(geometry, cloud, degree, one_node=stencil == "paper", cut_size=cut_size)
    shape = plan_cut_cells(geometry, cloud, tree, degree, min_sizes)
    rule = plan_norm(geometry, cloud, shape, min_sizes, degree, stencil, norm, min_weight, mesh)
    if len(shape.tips):
        warn(
            f"The level set has a kink or cusp at {geometry.where(shape.tips[0])} that was not "
            f"resolved ({len(shape.tips)} in all). The operators are right, but the point does not "
            "follow the shape, so derivatives by the shape are wrong near it. Write sharp corners "
            "with &, | and -, or as a Polygon or a Spline."
        )
    result = Plan(
        mesh=shape.mesh,
        panels=shape.panels,
        groups=rule.groups,
        layout=rule.layout,
        locator=jax.device_put(make_locator(shape.cells, geometry.extent, min_sizes.cells)),
        norm=jax.device_put(rule.norm),
        slack=shape.slack,
        crossings=shape.faults.crossings[1],
        degree=degree,
        count=count,
        structure=structure_of(geometry.surfaces),
    )
    stages = shape.nodes, shape.quadrature, shape.faults, shape.integrals, rule.fits, rule.weights
    return result, geometry.device, Stages(*stages)


def _check_choice(value: Any, name: str, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r:.60}.")


def _positive(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if (array := concrete(as_floats(value, name))) is None:
        raise InputError(TRACED_ADVICE)
    if array.shape not in ((), shape) or (array <= 0).any():
        each = ", or one for each node" if shape else ""
        raise InputError(f"{name} must be one positive number{each}, not {value!r:.60}.")
    return array
