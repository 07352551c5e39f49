"""Choose stencils and solve the norm, growing the one and easing the other until both serve."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsbp.construction.cells import Fits, fit
from jaxsbp.construction.norm import Weights, balance
from jaxsbp.construction.programs import least_change, room
from jaxsbp.errors import InfeasibleNormError
from jaxsbp.geometry.probe import Probe
from jaxsbp.padding import padded
from jaxsbp.planner.boundary import Settled
from jaxsbp.planning.cloud import Cloud
from jaxsbp.planning.layout import Layout, make_layout
from jaxsbp.planning.plan import Norm
from jaxsbp.planning.reach import Reach
from jaxsbp.planning.sizes import Floors
from jaxsbp.planning.stencils import Selection, Stencils
from jaxsbp.polynomials import basis_size

# The default bound on each weight, in nodal volumes.
FRACTION = 0.1
# Where the nodes allow less, the bound takes this share of what they allow.
SHARE = 0.25
# Less room than this, in nodal volumes, is within the tolerance of the LP that measures it.
NO_ROOM = 1e-7
# Up to this many nodes, measuring the room first costs less than one failed solve.
MEASURE_FIRST = 5000
ATTEMPTS = 8


class Rule(NamedTuple):
    stencils: Stencils
    layout: Layout
    norm: Norm
    fits: Fits
    weights: Weights


def settle_weights(
    probe: Probe,
    cloud: Cloud,
    shape: Settled,
    floors: Floors,
    degree: int,
    stencil: str,
    mode: str,
    min_weight: np.ndarray | None,
) -> Rule:
    count, cells, integrals = len(cloud.points), len(shape.cells.leaf), shape.integrals
    links = jax.device_get(shape.panels.links)
    reach = Reach(probe, cloud, shape.cells, links.left[: shape.links], links.right[: shape.links])
    reach.check_pieces(basis_size(2 * degree - 1, probe.dim), degree)
    selection = Selection(reach, np.asarray(integrals.moments), degree, stencil == "wide")
    least = np.zeros(count) if min_weight is None else min_weight[cloud.order]
    fraction, inner = FRACTION * (min_weight is None), padded(cloud.points, floors.nodes)
    for attempt in range(ATTEMPTS):
        host = selection.stencils(len(integrals.moments), floors)
        stencils, live = jax.device_put(host), shape.panels.frames.live
        # The device fits the cells while the host lays out the matrix.
        fits = fit(stencils, integrals.bases, live, inner, integrals.moments, degree)
        layout = lay_out(cloud, shape, host, floors, None)
        v = np.asarray(fits.volumes)[:count]
        mass = np.bincount(host.nodes.ravel(), np.ravel(np.asarray(fits.weights)), count)
        if mode != "unconstrained" and (attempt or count <= MEASURE_FIRST):
            fraction = min(
                fraction, SHARE * _room(reach, mass, v, least, degree, selection.tapered)
            )
        change = None
        if mode == "lp":
            change = least_change(jax.device_get(fits), host.nodes, mass, fraction * v + least)
        norm = Norm(
            np.array(fraction), padded(least, floors.nodes), np.ones(floors.nodes), change, mode
        )
        pressure = -mass / v
        if mode != "lp" or change is not None:
            weights = balance(norm, layout, stencils.nodes, fits, count)
            pressure = (
                np.nan_to_num(np.asarray(weights.multipliers)[:count])
                if mode == "barrier"
                else pressure
            )
            above = mode == "unconstrained" or (np.asarray(weights.mass)[:count] >= least).all()
            if weights.converged and above and not np.asarray(weights.short).any():
                return Rule(
                    stencils, layout, replace(norm, multipliers=weights.multipliers), fits, weights
                )
        hard = pressure >= 0.1 * pressure.max() if attempt < 2 else np.ones(count, bool)
        grown = selection.tapered and selection.widen(
            np.flatnonzero(hard[host.nodes[:cells]].any(axis=1))
        )
        if not grown and not fraction and (attempt or count <= MEASURE_FIRST):
            break
        fraction /= 3
    raise InfeasibleNormError(
        f"No positive norm was found on these {count} nodes at degree {degree}, though one may "
        f"exist: the solver did not converge near {probe.where(cloud.points[pressure.argmax()])}. "
        "Call repair_nodes, lower the degree or min_weight, or use the default stencil and norm."
    )


def lay_out(
    cloud: Cloud, shape: Settled, stencils: Stencils, floors: Floors, mesh: Mesh | None
) -> Layout:
    links, walls = jax.device_get((shape.panels.links, shape.panels.walls))
    cells = len(shape.cells.leaf)
    return jax.device_put(
        make_layout(cloud.order, stencils, cells, links, shape.links, walls, floors, mesh)
    )


def _room(
    reach: Reach, mass: np.ndarray, v: np.ndarray, least: np.ndarray, degree: int, by_piece: bool
) -> float:
    """The least room over the domain's pieces. It depends on the nodes, not on the stencils."""
    points, piece, margin = reach.cloud.points, reach.piece[reach.home] * by_piece, np.inf
    for nodes in (np.flatnonzero(piece == number) for number in np.unique(piece)):
        volumes = np.maximum(v[nodes], 1e-12 * v.mean())
        found = room(points[nodes], mass[nodes], volumes, least[nodes], 2 * degree - 1)
        if found.margin <= NO_ROOM:
            place = reach.probe.where(points[nodes[found.pressure.argmax()]])
            bound = " with weights of at least min_weight" if least.any() else ""
            raise InfeasibleNormError(
                f"No positive norm exists on these {len(points)} nodes at degree {degree}{bound}. "
                f"The cloud is short of nodes near {place}. "
                f"Call repair_nodes, or lower the degree{' or min_weight' * bool(bound)}."
            )
        margin = np.fmin(margin, found.margin)
    return float(margin)
