"""Nodes on which a positive norm exists, from nodes on which none does."""

from enum import IntEnum
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.construction.options import MAX_DEGREE, checked_positive
from jaxsbp.construction.plan import plan
from jaxsbp.core.checks import whole_number
from jaxsbp.core.periodic import wrapped
from jaxsbp.core.polynomials import basis_size
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.errors import InfeasibleNormError
from jaxsbp.geometry.domain import Domain, host_geometry, unrolled
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import host_nodes, moved_inside
from jaxsbp.placement.fitting import MomentFitter
from jaxsbp.placement.generation import coarse_cloud
from jaxsbp.placement.moments import Component, Components
from jaxsbp.placement.stretch import Stretch, applied
from jaxsbp.placement.thickness import missing_rows, rows_for


class _Remedy(IntEnum):
    """From the smallest change to the largest. Each includes those before it."""

    MOVE = 0  # Move a few nodes.
    PERTURB = 1  # First move all at random, off any lines or curves on which they lie.
    INSERT = 2  # Add nodes through thin parts, and where the rule lacks them.
    FILL = 3  # Add nodes in the widest gaps, for a rule that exists but that stencils cannot reach.


def repair_nodes(
    nodes: Any, domain: Domain, *, degree: int, min_weight: Any = None, add: bool = True
) -> Float[np.ndarray, "nodes dim"]:
    """Nodes near the given ones, on which `plan` finds a positive norm.

    A positive norm needs a quadrature rule of degree 2p-1 with positive weights, on the nodes of
    each connected component of the domain. Coarse or uneven clouds may have none. This moves a few
    nodes, by short steps, until there is one, and adds nodes only where that fails. A plate with
    p rows of nodes or fewer through its thickness is filled up to 2p. A stretched cloud stays so.

    Args:
        nodes: The cloud, of shape (N, d), inside the domain.
        domain: Where the operators live.
        degree: The degree p of the operators.
        min_weight: A lower bound on the weights, one number or one for each node. New nodes take
            the smallest of these.
        add: Whether nodes may be added where moving is not enough.

    Returns:
        The given nodes in their order, followed by any new ones. A good cloud comes back unchanged.

    Raises:
        InputError: Nodes coincide, or lie outside the domain.
        InfeasibleNormError: `min_weight` is too large, or `add=False` and moving is not enough.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> nodes = nodes[nodes.sum(axis=1) > 0.7]  # Leave a corner bare.
        >>> repaired = sbp.repair_nodes(nodes, domain, degree=2)
        >>> print(sbp.operators(repaired, domain, degree=2).mass.min() > 0)
        True
    """
    geometry, degree = host_geometry(domain), whole_number(degree, "degree", 1, MAX_DEGREE)
    nodes = host_nodes(nodes, geometry)
    bounds = np.zeros(len(nodes))
    if min_weight is not None:
        bounds = bounds + checked_positive(min_weight, "min_weight", bounds.shape)
    if (needed := basis_size(2 * degree - 1, geometry.dim)) > len(nodes):
        _require_add(add, f"There are {len(nodes)} nodes, and this degree needs at least {needed}.")
        candidates = coarse_cloud(geometry)
        nodes = _with_farthest(nodes, candidates, needed - len(nodes))
    # A plate with p rows or fewer may carry a norm, but its fits cannot see across it.
    new, share = missing_rows(geometry, nodes - geometry.origin, degree, degree + 1)
    if share > 0.5 and len(new):
        _require_add(add, _too_thin(geometry, new, degree))
        nodes = np.concatenate([nodes, geometry.origin + new])
    Cloud(nodes, geometry, degree)  # It raises for nodes that coincide or lie outside.
    if (error := _plan_error(nodes, domain, degree, bounds)) is None:
        return nodes
    repair = _Repair(domain, degree, add)
    for remedy, margin in product(_Remedy, (TUNING.repair_margin, TUNING.repair_wide_margin)):
        if remedy == _Remedy.INSERT and add:
            new = missing_rows(geometry, nodes - geometry.origin, degree, rows_for(degree))[0]
            nodes = np.concatenate([nodes, geometry.origin + new])
        nodes = repair(nodes, _extended(bounds, len(nodes)), remedy, margin)
        if (error := _plan_error(nodes, domain, degree, bounds)) is None:
            return nodes
    advice = "Make a new cloud with generate_nodes" if add else "Allow new nodes with add=True"
    new = missing_rows(geometry, nodes - geometry.origin, degree, rows_for(degree))[0]
    if len(new) and not add:
        advice = f"{_too_thin(geometry, new, degree)} {advice}"
    raise InfeasibleNormError(
        f"No {'repair' if add else 'move'} of these {len(bounds)} nodes that was tried gives a "
        f"positive norm at degree {degree}. {advice}, or lower the degree"
        f"{' or min_weight' * bool(bounds.any())}."
    ) from error


class _Repair:
    """One attempt at a repair, which treats each component of the domain by itself."""

    def __init__(self, domain: Domain, degree: int, add: bool) -> None:
        geometry, self.add, self.rng = host_geometry(domain), add, np.random.default_rng(0)
        # A rule for the box, with its seams as walls, is also one for the periodic domain.
        opened, self.period = Domain(*unrolled(domain, geometry.images)[:3]), geometry.period
        self.geometry, self.components = host_geometry(opened), Components(opened, degree, self.rng)

    def __call__(self, nodes: Points, bounds: np.ndarray, remedy: _Remedy, margin: float) -> Points:
        """Nodes that need not move keep every bit of their coordinates."""
        origin = self.geometry.origin
        points, nodes, added = wrapped(nodes - origin, self.period), nodes.copy(), []
        labels, insert = self.components.label_of(points), self.add and remedy >= _Remedy.INSERT
        for label, component in enumerate(self.components.all):
            rows = np.flatnonzero(labels == label)
            new = self._start(component, points[rows], remedy, margin)
            for _ in component.means:
                own = np.append(bounds[rows], np.full(len(new) - len(rows), bounds.min()))
                fitter = MomentFitter(self.geometry, component, new, own, margin)
                fitter.solve()
                new = fitter.points
                if fitter.converged or not insert:
                    break
                new = np.vstack([new, fitter.best_candidate()])
            moved = np.flatnonzero((new[: len(rows)] != points[rows]).any(axis=1))
            nodes[rows[moved]] = origin + new[moved]
            added.append(origin + new[len(rows) :])
        return np.concatenate([nodes, *added])

    def _start(
        self, component: Component, points: Points, remedy: _Remedy, margin: float
    ) -> Points:
        """At least as many points as the component has moments, from which to start the fit."""
        if (missing := len(component.means) - len(points)) > 0:
            _require_add(
                self.add,
                f"The piece of the domain at {self.geometry.where(component.candidates[0])} has "
                f"{len(points)} nodes and needs {len(component.means)}.",
            )
        if self.add and remedy >= _Remedy.FILL:
            missing = max(missing, int(np.ceil(margin * len(points))))
        points = _with_farthest(points, component.candidates, missing)
        if remedy < _Remedy.PERTURB:
            return points
        stretch = Stretch.of(self.geometry, points)
        h, step = stretch.finest, applied(stretch.units, self.rng.uniform(-1, 1, points.shape))
        step *= TUNING.repair_perturbation
        return moved_inside(self.geometry, points, points + step, TUNING.min_node_depth * h, h)


def _plan_error(nodes: Points, domain: Domain, degree: int, bounds: np.ndarray) -> Exception | None:
    """What `plan` finds wrong with the nodes. Errors that no repair can cure are raised."""
    min_weight = _extended(bounds, len(nodes)) if bounds.any() else None
    try:
        plan(nodes, domain, degree=degree, min_weight=min_weight)
    except (InfeasibleNormError, CloudError) as error:
        return error
    return None


def _extended(bounds: np.ndarray, count: int) -> Float[np.ndarray, " count"]:
    """The bounds on the weights of the given nodes, and the smallest of them for each new one."""
    return np.append(bounds, np.full(count - len(bounds), bounds.min() if len(bounds) else 0))


def _too_thin(geometry: HostGeometry, new: Points, degree: int) -> str:
    return (
        f"The domain is too thin for its nodes near {geometry.where(new[0])}: degree {degree} "
        f"needs {rows_for(degree)} rows through its thickness, which takes {len(new)} more nodes."
    )


def _require_add(add: bool, reason: str) -> None:
    if not add:
        raise InfeasibleNormError(f"{reason} Allow new nodes with add=True, or lower the degree.")


def _with_farthest(points: Points, candidates: Points, count: int) -> Points:
    """Farthest-point sampling: add `count` candidates, each the farthest from all before it."""
    gap = KDTree(points).query(candidates)[0]
    for _ in range(min(count, len(candidates))):
        points = np.vstack([points, candidates[gap.argmax()]])
        gap = np.minimum(gap, np.linalg.norm(candidates - points[-1], axis=1))
    return points
