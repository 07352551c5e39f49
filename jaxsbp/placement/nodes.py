"""Move the nodes to minimise an objective."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsbp.construction.records import Plan
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.placement.adam import Adam
from jaxsbp.placement.constraints import NodeConstraints, host_nodes, inward
from jaxsbp.placement.descent import Design, Iterate, descend
from jaxsbp.placement.grading import regraded
from jaxsbp.placement.neighbours import averaging
from jaxsbp.placement.objectives import Objective
from jaxsbp.placement.optimum import Optimum
from jaxsbp.placement.stretch import Stretch, applied


def optimize_nodes(
    objective: Objective,
    nodes: Any,
    domain: Domain,
    *,
    degree: int,
    steps: int,
    optimizer: Any = None,
    pinned: Any = None,
    progress: bool = False,
) -> Optimum:
    """Move the nodes to minimise objective(ops), keeping them inside the domain and apart.

    Every step is planned afresh, so each value is the one that `operators` would give. The default
    search first refines the cloud where the objective's gradient is large, and keeps that only if
    it helps. It then runs Adam, in units of the local spacing. A step that loses the positive norm,
    or gives NaN, is shortened. Ctrl-C ends the search and returns the best nodes so far.
    A wall layer keeps its stretching, since its nodes move in units of its rows' spacing.

    Args:
        objective: A scalar function of the operators, written with `jax.numpy`.
        nodes: The cloud to start from, of shape (N, d).
        domain: Where the operators live.
        degree: The degree p of the operators.
        steps: How many steps to take. The default search shortens its steps towards the last.
        optimizer: An optax optimiser of the coordinates. The default needs no tuning.
        pinned: The nodes that stay put, as indices or as a mask.
        progress: Whether to show a progress bar.

    Returns:
        The best nodes that the search met, and the history of the objective.

    Raises:
        InputError: The objective is no finite scalar at the start, or a node lies outside.
        InfeasibleNormError: The start has no positive norm.

    Warns:
        AccuracyWarning: The search ended on steps that failed at every length.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> def objective(ops):  # It is least where all weights are equal.
        ...     return (ops.mass**2).sum()
        >>> best = sbp.optimize_nodes(objective, nodes, domain, degree=2, steps=2)
        >>> print(best.history.min() < best.history[0])
        True
    """
    nodes = host_nodes(nodes, host_geometry(domain))
    space = _NodeSpace(nodes, domain, ~_mask(pinned, len(nodes)))
    return descend(
        objective, space, Design(nodes, nodes, domain), degree, steps, optimizer, progress
    )


class _NodeSpace:
    """The `DesignSpace` whose variables are the coordinates of the nodes."""

    def __init__(self, nodes: Points, domain: Domain, free: Bool[np.ndarray, " nodes"]) -> None:
        self.geometry, self.free = host_geometry(domain), free
        Cloud(nodes, self.geometry, 1)  # It raises for nodes that have no spacing.
        self.constraints = NodeConstraints(self.geometry, nodes, free)
        self.adam, self.smooth_adam = Adam(nodes), Adam(nodes)

    def nodes_and_domain(self, variables: Any, plan: Plan, at: Design) -> tuple[Any, Domain]:
        return jnp.where(self.free[:, None], variables, jax.lax.stop_gradient(at.nodes)), at.domain

    def regraded(self, at: Iterate) -> Design:
        points = at.design.nodes - self.geometry.origin
        free = self.free & ~Stretch.of(self.geometry, points).stretched
        return self._design(at, regraded(self.geometry, points, at.gradient, free) - points)

    def default_update(self, at: Iterate, remaining: float) -> Points:
        """A step of each node by itself, plus a smooth step that lets the cloud flow."""
        points = at.design.nodes - self.geometry.origin
        stretch = Stretch.of(self.geometry, points)
        h, units, average = stretch.finest, stretch.units, averaging(points * stretch.frame)
        normal = inward(self.geometry, points, h)
        nearness = np.exp(-((self.geometry.depth(points) / h) ** 2))

        def tangential(field: Points) -> Points:
            """The flow slides along the boundary, so that the outermost nodes stay near it."""
            return field - (nearness * np.vecdot(field, normal))[:, None] * normal

        gradient = applied(units, at.gradient)
        flow = tangential(average @ self.smooth_adam(average.T @ tangential(gradient), remaining))
        return TUNING.node_learning_rate * applied(units, self.adam(gradient, remaining) + flow)

    def moved(self, at: Iterate, update: Points, share: float) -> Design:
        units = Stretch.of(self.geometry, at.design.nodes - self.geometry.origin).units
        length = np.linalg.norm(applied(np.linalg.inv(units), update), axis=1)
        cut = TUNING.max_placement_step / np.maximum(length, TUNING.max_placement_step)
        return self._design(at, share * cut[:, None] * update)

    def _design(self, at: Iterate, step: Points) -> Design:
        nodes = self.constraints(self.geometry, at.design.nodes, step)
        return Design(nodes, nodes, at.design.domain)


def _mask(pinned: Any, count: int) -> Bool[np.ndarray, " nodes"]:
    mask, given = np.zeros(count, bool), np.asarray([] if pinned is None else pinned)
    if given.dtype == bool and given.shape == (count,):
        return given
    whole = given.dtype.kind in "iu" and given.ndim <= 1
    if given.size and not (whole and -count <= given.min() and given.max() < count):
        raise InputError(
            f"pinned must be indices of the {count} nodes, or a mask of shape ({count},), not "
            f"{pinned!r:.60}."
        )
    mask[given.astype(int)] = True
    return mask
