"""`plan`: every discrete choice, stage by stage. It solves the norm once, to check its stencils."""

from dataclasses import astuple, replace
from typing import Any, cast

import jax

from jaxsbp.construction.assembly import assemble_operators
from jaxsbp.construction.build import build
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.options import Options
from jaxsbp.construction.records import Plan, Stages, structure_of
from jaxsbp.core.checks import concrete
from jaxsbp.core.padding import is_traced, padded
from jaxsbp.core.progress import display, report
from jaxsbp.core.shards import device_mesh
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.team import Team
from jaxsbp.cutcells.cloud import Cloud, checked_nodes
from jaxsbp.cutcells.footprint import Footprint
from jaxsbp.cutcells.locator import make_locator
from jaxsbp.cutcells.plan import plan_cut_cells
from jaxsbp.cutcells.record import CutCellPlan
from jaxsbp.cutcells.stretching import warn_if_stretched
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.errors import warn
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.norm.plan import plan_norm
from jaxsbp.stencils.plan import StencilPlanner


def plan_stages(
    nodes: Any, domain: Domain, options: Options, carrying: bool = True
) -> tuple[Plan, Surfaces, Stages]:
    """The plan, with the floats that were computed on the way to it.

    Only a plan for `carrying` nodes has a footprint, which every process holds whole.
    """
    team = Team(device_mesh(options.devices))
    geometry, count, options = team.together(lambda: _checked(nodes, domain, options, team))
    team.check_same(
        "the nodes or the domain",
        (concrete(checked_nodes(nodes, geometry.dim)), geometry.origin, geometry.tables),
    )
    team.check_same("the options of plan", astuple(replace(options, devices=None, max_memory=None)))
    degree, paper = options.degree, options.stencil == "paper"
    min_sizes = MinimumSizes.of(count, geometry.dim, options.overallocate, team.size)
    cloud = Cloud(nodes, geometry, degree, euclidean=paper, team=team)
    warn_if_stretched(cloud, geometry)

    # The background mesh and its quadrature: section 3.2.
    report("background mesh")
    tree = grow_tree(geometry, cloud, one_node=paper, cut_size=options.cut_size)
    report("cut cells")
    cut = plan_cut_cells(geometry, cloud, tree, degree, min_sizes, carrying)
    locator = jax.device_put(make_locator(cut.cells, geometry.extent, min_sizes.cells))
    crossings = jax.device_put(cut.crossings)
    metric = None
    if cloud.stretched:
        metric = padded(cloud.metric[cloud.order.argsort()], min_sizes.nodes, cloud.metric[0])
    cells = CutCellPlan(cut.mesh, cut.panels, locator, cut.slack, crossings, jax.device_put(metric))

    # The stencils, section 3.2.2, which widen until they carry a positive norm, section 4.
    report("stencils and norm")
    planner = StencilPlanner(geometry, cloud, cut, degree, min_sizes, paper)
    # The norm sets the peak memory, and every process holds the whole tree.
    cut, tree = cut._replace(cells=None, graph=None), None  # type: ignore[arg-type, assignment]
    norm, groups, fits, weights = plan_norm(planner, options.norm, options.min_weight)
    stencils = planner.finish(groups)

    if len(cut.tips):
        warn(
            f"The level set has a kink or cusp at {geometry.where(cut.tips[0])} that was not "
            f"resolved ({len(cut.tips)} in all). The operators are right, but the point does not "
            "follow the shape, so derivatives by the shape are wrong near it. Write sharp corners "
            "with &, | and -, or as a Polygon or a Spline."
        )
    structure, footprint = structure_of(geometry.surfaces), cast(Footprint, cut.footprint)
    result = Plan(cells, stencils, norm, footprint, degree, count, structure, geometry.images)
    stages = Stages(cut.nodes, cut.quadrature, cut.faults, cut.integrals, fits, weights)
    return result, geometry.surfaces, stages


def _checked(
    nodes: Any, domain: Domain, options: Options, team: Team
) -> tuple[HostGeometry, int, Options]:
    geometry = host_geometry(domain)
    count = len(checked_nodes(nodes, geometry.dim))
    return geometry, count, options.checked(count, geometry.dim, len(team.parts) / team.size)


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
    progress: bool = False,
) -> Plan:
    """Make every discrete choice for these nodes and this domain, on the host.

    The choices are the background cells, each cell's stencil, the sparsity of the matrices and the
    bound on the weights. `build` then computes the operators from them, under `jit` and `grad` too.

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
        devices: A mesh or list of devices, each of which gets one part of the cloud. They may
            belong to several processes, all of which must then make the same calls.
        progress: Whether to show the stage that planning has reached, and when it is compiling.

    Returns:
        The plan, which serves while the nodes and the domain move a little.

    Raises:
        InputError: An argument cannot be used.
        InfeasibleNormError: The nodes carry no positive norm.

    Warns:
        AccuracyWarning: The cloud is stretched further than the stencils can follow.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> plan = sbp.plan(nodes, domain, degree=2)
        >>> sbp.build(plan, nodes + 0.001, domain)
        Operators(degree=2, nodes=144, dim=2)
    """
    options = Options(degree, stencil, norm, min_weight, cut_size, max_memory, devices)
    with display(progress, "plan"):
        return plan_stages(nodes, domain, options)[0]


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
    progress: bool = False,
) -> Operators:
    """`build(plan(nodes, domain, ...), nodes, domain)`, without doing any work twice.

    Args:
        nodes: The cloud, of shape (N, d).
        domain: Where the operators live.
        degree: The degree p to which derivatives are exact, from 1 to 4.
        stencil: As in `plan`.
        norm: As in `plan`.
        min_weight: As in `plan`.
        cut_size: As in `plan`.
        max_memory: As in `plan`.
        devices: As in `plan`.
        progress: As in `plan`.

    Raises:
        InputError: An argument cannot be used.
        InfeasibleNormError: The nodes carry no positive norm.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> x, y = nodes.T
        >>> bool(abs(ops.derivative(x * y, 0) - y).max() < 1e-10)
        True
    """
    options = Options(degree, stencil, norm, min_weight, cut_size, max_memory, devices)
    with display(progress, "operators"):
        result, surfaces, stages = plan_stages(nodes, domain, options, carrying=False)
        report("assembly")
        if is_traced(nodes, domain):
            return build(result, nodes, domain)
        # Assembly sets the peak memory, and the norm has been solved.
        result = replace(result, norm=None)  # type: ignore[arg-type]
        return assemble_operators(result, domain, surfaces, stages)
