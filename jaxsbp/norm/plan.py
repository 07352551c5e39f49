"""Choose stencils and solve the norm, growing the one and easing the other until both serve."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsbp.core.padding import padded
from jaxsbp.core.polynomials import basis_size
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.plan import CutMesh
from jaxsbp.errors import InfeasibleNormError, warn
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.norm.programs import least_change, room
from jaxsbp.norm.weights import NormPlan, Weights, solve_norm
from jaxsbp.stencils.fits import Fit, fit_cells
from jaxsbp.stencils.groups import Contacts, Stencils, one_group, two_groups
from jaxsbp.stencils.layout import Layout, make_layout
from jaxsbp.stencils.neighbours import GeodesicNeighbours
from jaxsbp.stencils.selection import Selection

# The default bound on each weight, in nodal volumes.
FRACTION = 0.1
# Where the nodes allow less, the bound takes this share of what they allow.
SHARE = 0.25
# Less room than this, in nodal volumes, is within the tolerance of the LP that measures it.
NO_ROOM = 1e-7
# Up to this many nodes, measuring the room first costs less than one failed solve.
MEASURE_FIRST = 5000
ATTEMPTS = 8
# Multipliers beyond this mean large changes of weight, and so a short time step. Each step of
# growth in the stencils there divides them by about RELIEF.
STRAIN = 400.0
RELIEF = 2.2
# Strained weights end up at their bound, and the time step with them, so the bound then rises.
RAISED = 0.3
# Strain counts this much more at nodes under half the mean size, which set the time step but add
# little to the error.
URGENCY = 4.0
# On fewer nodes than this many stencils hold, wider ones would span the geometry and lose accuracy.
FINE = 30


class NormSolution(NamedTuple):
    groups: tuple[Stencils, ...]
    layout: Layout
    norm: NormPlan
    fits: tuple[Fit, ...]
    weights: Weights


def plan_norm(
    geometry: HostGeometry,
    cloud: Cloud,
    shape: CutMesh,
    min_sizes: MinimumSizes,
    degree: int,
    stencil: str,
    mode: str,
    min_weight: np.ndarray | None,
    devices: Mesh | None = None,
) -> NormSolution:
    count, cells, integrals = len(cloud.points), len(shape.cells.leaf), shape.integrals
    panels = jax.device_get(shape.panels)
    ends = panels.links.left[: shape.links], panels.links.right[: shape.links]
    reach = GeodesicNeighbours(geometry, cloud, shape.cells, *ends)
    reach.check_pieces(basis_size(2 * degree - 1, geometry.dim), degree)
    selection = Selection(reach, np.asarray(integrals.moments), degree, stencil == "wide")
    least = np.zeros(count) if min_weight is None else min_weight[cloud.order]
    fraction, inner = FRACTION * (min_weight is None), padded(cloud.points, min_sizes.nodes)
    unmeasured = ""
    for attempt in range(ATTEMPTS):
        contacts = Contacts.of(selection.nodes, *ends, min_sizes.nodes)
        members = one_group(cells, len(integrals.moments))
        if mode != "lp" and not min_sizes.overallocate:
            members = two_groups(contacts, (selection.nodes >= 0).sum(axis=1), panels.walls.cell)
        host = tuple(selection.stencils(rows, min_sizes) for rows in members)
        groups = jax.device_put(host)
        # The device fits the cells while the host lays out the matrix.
        fits, rules = fit_cells(groups, integrals.bases, inner, integrals.moments, degree)
        layout = jax.device_put(make_layout(cloud.order, host, contacts, panels, min_sizes))
        # Memory is at its peak while the norm is solved.
        del contacts
        v = np.asarray(rules.volumes)[:count]
        mass: Any = sum(
            np.bincount(group.nodes.ravel(), np.ravel(np.asarray(rule.weights)), count)
            for group, rule in zip(host, rules.groups, strict=True)
        )
        if mode != "unconstrained" and (attempt or count <= MEASURE_FIRST):
            margin, unmeasured = _room(reach, mass, v, least, degree, selection.tapered)
            fraction = min(fraction, SHARE * margin)
        change = None
        if mode == "lp":
            change = least_change(jax.device_get(rules), host[0].nodes, mass, fraction * v + least)
        norm = NormPlan(
            np.array(fraction),
            padded(least, min_sizes.nodes),
            np.ones(min_sizes.nodes),
            change,
            mode,
        )
        pressure = -mass / v
        if mode != "lp" or change is not None:
            weights = solve_norm(norm, layout, groups, rules, count)
            pressure = np.asarray(weights.multipliers)[:count] if mode == "barrier" else pressure
            above = mode == "unconstrained" or (np.asarray(weights.mass)[:count] >= least).all()
            if weights.converged and above and not np.asarray(weights.short).any():
                ample = not attempt and mode == "barrier" and fraction == FRACTION
                if ample and _relieve(selection, pressure, v):
                    fraction = RAISED
                    continue
                if devices is not None:
                    contacts = Contacts.of(selection.nodes, *ends, min_sizes.nodes)
                    layout = jax.device_put(
                        make_layout(cloud.order, host, contacts, panels, min_sizes, devices)
                    )
                if unmeasured:
                    warn(
                        f"{unmeasured}The weights are positive, but their bound was not fitted to "
                        "the cloud, so the errors may be larger and the time step shorter than "
                        "usual. Call repair_nodes, or lower the degree."
                    )
                norm = replace(norm, multipliers=weights.multipliers)
                return NormSolution(groups, layout, norm, fits, weights)
        # With no proof that a norm exists, each further solve may run to its limit in vain.
        if unmeasured and attempt:
            break
        # A solve that broke down into NaN marks every node.
        hard = ~(pressure < 0.1 * pressure.max()) if attempt < 2 else np.ones(count, bool)
        grown = selection.tapered and selection.widen(selection.holding(hard))
        if not grown and not fraction and (attempt or count <= MEASURE_FIRST):
            break
        fraction /= 3
    thin = " The paper's stencils can overlap too little in thin parts: a small cut_size adds more."
    hint = "" if selection.tapered else thin
    solver = "linear program" if mode == "lp" else "solver"
    raise InfeasibleNormError(
        f"No positive norm was found on these {count} nodes at degree {degree}, though one may "
        f"exist: the {solver} did not converge near "
        f"{geometry.where(cloud.points[pressure.argmax()])}. {unmeasured}"
        "Call repair_nodes, lower the degree or min_weight, or use the default stencil and norm."
        + hint
    )


def _relieve(selection: Selection, multipliers: np.ndarray, v: np.ndarray) -> bool:
    """Widen the stencils that strain to lift a weight, and say whether any grew."""
    small = v < v.mean() / 2**selection.dim
    strain = multipliers * np.where(small, URGENCY, 1)
    if len(v) < FINE * selection.first or not selection.tapered or strain.max() <= STRAIN:
        return False
    cells = selection.holding(strain >= np.where(small, STRAIN / 3, 0.1 * strain.max()))
    steps = min(int(np.ceil(np.log(strain.max() / STRAIN) / np.log(RELIEF))), 3)
    return selection.widen(cells, steps)


def _room(
    reach: GeodesicNeighbours,
    mass: np.ndarray,
    v: np.ndarray,
    least: np.ndarray,
    degree: int,
    by_piece: bool,
) -> tuple[float, str]:
    """The least room over the domain's pieces, and a sentence on any that could not be measured.

    It depends on the nodes, not on the stencils.
    """
    unmeasured = ""
    points, piece, margin = reach.cloud.points, reach.piece[reach.home] * by_piece, np.inf
    for nodes in (np.flatnonzero(piece == number) for number in np.unique(piece)):
        volumes = np.maximum(v[nodes], 1e-12 * v.mean())
        found = room(points[nodes], mass[nodes], volumes, least[nodes], 2 * degree - 1)
        if found.failure is not None:
            unmeasured = (
                "The linear program that measures how large the weights can be failed on the "
                f"{len(nodes)} nodes round {reach.geometry.where(points[nodes].mean(axis=0))}: "
                f"{found.failure.rstrip('.')}. "
            )
            continue
        if found.margin <= NO_ROOM:
            place = reach.geometry.where(points[nodes[found.pressure.argmax()]])
            bound = " with weights of at least min_weight" if least.any() else ""
            raise InfeasibleNormError(
                f"No positive norm exists on these {len(points)} nodes at degree {degree}{bound}. "
                f"The cloud is short of nodes near {place}. "
                f"Call repair_nodes, or lower the degree{' or min_weight' * bool(bound)}."
            )
        margin = min(margin, found.margin)
    return float(margin), unmeasured
