"""Move the nodes to minimise an objective."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.placement.adam import Adam
from jaxsbp.placement.constraints import NodeConstraints, host_nodes, inward, local_spacing
from jaxsbp.placement.descent import Design, Iterate, Optimum, descend
from jaxsbp.placement.grading import averaging, regraded
from jaxsbp.placement.objectives import Objective

# The default optimiser adds up steps at several scales. Each has its sweeps of averaging over
# neighbours, and its length in spacings. The smooth ones let the cloud flow to where it is needed.
SCALES = (0, 0.12), (2, 0.15)
# A smooth step slides along the boundary within this many spacings of it, and does not leave it.
LAYER = 1.5
# No node moves more than this many spacings in a step, whatever the optimiser asks.
STRIDE = 0.5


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
    """The nodes, inside the domain and apart, with the least objective(ops) that the search meets.

    Ctrl-C ends the search and returns the best nodes so far.

    Args:
        objective: A scalar function of the operators, written with `jax.numpy`.
        nodes: Where to start.
        domain: Where the operators live.
        degree: The degree p of the operators.
        steps: How many steps to take.
        optimizer: An optax optimiser of the coordinates. The default needs no tuning.
        pinned: The nodes that stay put, as indices or as a mask.
        progress: Whether to show a progress bar.

    Raises:
        InputError: The objective is no finite scalar at the start, or a node lies outside.
        InfeasibleNormError: The start has no positive norm.
    """
    nodes = host_nodes(nodes, host_geometry(domain))
    space = _Nodes(nodes, domain, ~_mask(pinned, len(nodes)))
    start = Design(nodes, nodes, domain)
    best, history, stopped = descend(objective, space, start, degree, steps, optimizer, progress)
    return Optimum(best.nodes, None, history, stopped)


class _Nodes:
    def __init__(self, nodes: Points, domain: Domain, free: Bool[np.ndarray, " nodes"]) -> None:
        self.geometry, self.free = host_geometry(domain), free
        self.constraints = NodeConstraints(self.geometry, nodes)
        self.scales = [(sweeps, length, Adam()) for sweeps, length in SCALES]

    def realise(self, variables: Any, nodes: Any, domain: Domain) -> tuple[Any, Domain]:
        return jnp.where(self.free[:, None], variables, jax.lax.stop_gradient(nodes)), domain

    def leap(self, at: Iterate) -> Design:
        nodes, origin = at.design.nodes, self.geometry.origin
        step = regraded(self.geometry, nodes - origin, at.gradient, self.free) - (nodes - origin)
        nodes = self.constraints(self.geometry, nodes, step, self.free)
        return Design(nodes, nodes, at.design.domain)

    def propose(self, at: Iterate, remaining: float) -> Points:
        points = at.design.nodes - self.geometry.origin
        h, average = local_spacing(points), averaging(points)
        normal = inward(self.geometry, points, h / 4)
        hold = np.exp(-((self.geometry.depth(points) / (LAYER * h)) ** 2))

        def sliding(field: Points) -> Points:
            return field - (hold * np.vecdot(field, normal))[:, None] * normal

        update = np.zeros_like(points)
        for sweeps, length, adam in self.scales:
            force = h[:, None] * (sliding(at.gradient) if sweeps else at.gradient)
            for _ in range(sweeps):
                force = average.T @ force
            step = length * adam(force, remaining)
            for _ in range(sweeps):
                step = average @ step
            update += h[:, None] * (sliding(step) if sweeps else step)
        return update

    def moved(self, at: Iterate, update: Points, share: float) -> Design:
        nodes = at.design.nodes
        longest = STRIDE * local_spacing(nodes)
        cut = longest / np.maximum(np.linalg.norm(update, axis=1), longest)
        nodes = self.constraints(self.geometry, nodes, share * cut[:, None] * update, self.free)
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
