"""Fit a cloud to a steady state: solve, estimate, regrade, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.construction.plan import operators
from jaxsbp.core.checks import positive_number, whole_number
from jaxsbp.core.progress import display
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InfeasibleNormError, InputError, SolverError, warn
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.placement.constraints import host_nodes
from jaxsbp.placement.generation import generate_cloud
from jaxsbp.placement.indicators import Assessment, Goal, assessed
from jaxsbp.placement.reference import repaired_operators
from jaxsbp.placement.spacing import equidistributing

# So many rounds could refine a corner by 0.3¹⁶, which is near the least spacing of any cloud.
MAX_ROUNDS = 16
# The most nodes that a tolerance alone leads to. Their reference solve takes several gigabytes.
MAX_COUNT = 50_000


class Adapted(NamedTuple):
    """What `adapt_nodes` returns.

    Attributes:
        nodes: The cloud, of shape (N, d).
        u: The steady state on it.
        estimate: That of its L2 error, or of the size of the error in the goal.
        history: The estimate on the given cloud and after each round.
        counts: The number of nodes for each entry of the history.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0], [1])
        >>> def make_problem(ops):
        ...     return sbp.Diffusion(ops, 1.0, source=lambda x, t: x[0] ** 20)
        >>> nodes = sbp.jittered_grid(domain, 30, seed=0)
        >>> found = sbp.adapt_nodes(make_problem, nodes, domain, degree=2, count=40)
        >>> found.u.shape, found.counts[[0, -1]].tolist()
        ((40,), [30, 40])
    """

    nodes: Float[np.ndarray, "nodes dim"]
    u: Float[Array, "nodes ..."]
    estimate: float
    history: Float[np.ndarray, " rounds"]
    counts: np.ndarray

    def __repr__(self) -> str:
        return (
            f"Adapted(nodes={len(self.nodes)}, estimate={self.estimate:.3g}, "
            f"rounds={len(self.history) - 1})"
        )


def adapt_nodes(
    make_problem: Callable[[Operators], Any],
    nodes: Any,
    domain: Domain,
    *,
    degree: int,
    count: int | None = None,
    tolerance: float | None = None,
    goal: Goal | None = None,
    progress: bool = False,
) -> Adapted:
    """A cloud fitted to the steady state of `make_problem(ops)`, with an estimate of its error.

    Each round solves, estimates the error from a solution of one degree more on twice the nodes,
    and generates a cloud in which all nodes share that error evenly. An adjoint solution tells
    where the error comes from. Each solve starts from the last.

    Args:
        make_problem: The problem for given operators. It is called for each new cloud.
        nodes: The cloud to start from, of shape (N, d). The new ones have no stretched layers.
        domain: Where the operators live.
        degree: The degree p of the operators.
        count: The number of nodes to end with, or with a tolerance the most. The default is N, or
            with a tolerance 50,000.
        tolerance: The estimate at which to stop. Without it, the rounds go on while they gain.
        goal: A scalar function `goal(problem, u)`, written with `jax.numpy`, whose error is to be
            small. By default it is the L2 error of u.
        progress: Whether to show the rounds.

    Returns:
        The best cloud, its solution and its estimate.

    Raises:
        InputError: An argument cannot be used.
        SolverError: The problem cannot be solved on the given cloud.

    Warns:
        AccuracyWarning: It stopped short of the tolerance, or a round failed.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0], [1])
        >>> def make_problem(ops):  # It has a boundary layer at x = 1.
        ...     return sbp.Diffusion(ops, 0.02, velocity=[1.0], source=1.0)
        >>> nodes = sbp.jittered_grid(domain, 30, seed=0)
        >>> found = sbp.adapt_nodes(make_problem, nodes, domain, degree=2, tolerance=1e-4)
        >>> print(found.estimate < 1e-4 < found.history[0])
        True
    """
    if not callable(make_problem):
        raise InputError(f"make_problem must be a function, not {make_problem!r:.60}.")
    if goal is not None and not callable(goal):
        raise InputError(f"goal must be a function, not {goal!r:.60}.")
    geometry = host_geometry(domain)
    ops = operators(host_nodes(nodes, geometry), domain, degree=degree)
    wanted = 0.0 if tolerance is None else positive_number(tolerance, "tolerance")
    most = max(MAX_COUNT * bool(wanted), len(ops.nodes))
    most = most if count is None else whole_number(count, "count", 1)
    if ops._metric is not None:
        warn(
            "The given cloud is stretched, and those that adapt_nodes makes are not, so they may "
            "be worse. To keep a wall layer, refine it with generate_nodes instead."
        )
    rng, failure = np.random.default_rng(0), ""
    with display(progress, "adapt_nodes") as bar:
        rounds = _Rounds(assessed(ops, make_problem, goal, None), goal is not None, most)
        while not rounds.finished(wanted):
            now, size = rounds.latest, rounds.next_count(wanted)
            bar.bar.set_description_str(
                f"adapt_nodes, {now.estimate:.2g} on {len(ops.nodes)} nodes"
            )
            points = np.asarray(ops.nodes) - geometry.origin
            spacing = equidistributing(geometry, points, now.errors, now.order, size)
            try:
                cloud = generate_cloud(geometry, spacing, size, rng)
                ops = repaired_operators(cloud, domain, degree, add=size < most)
                rounds.add(assessed(ops, make_problem, goal, now.reference))
            except (InfeasibleNormError, InputError, SolverError) as error:
                failure = f"as its round on {size} nodes failed: {error}"
                break
    (problem, u), estimate = rounds.best.solved, rounds.best.estimate
    if (wanted or failure) and estimate > wanted:
        cause = failure or f"with {most} nodes. Raise count or the degree."
        aim = "its end" if tolerance is None else f"the tolerance {wanted:.3g}"
        warn(f"adapt_nodes stopped short of {aim}, at an estimate of {estimate:.3g}, {cause}")
    history = np.array(rounds.estimates), np.array(rounds.counts)
    return Adapted(np.array(problem.ops.nodes), u, estimate, *history)


class _Rounds:
    """The errors in a goal may cancel by chance, so its clouds are ranked by their sizes' sum."""

    def __init__(self, first: Assessment, has_goal: bool, most: int) -> None:
        self.has_goal, self.most, self.best, self.idle = has_goal, most, first, 0
        self.estimates: list[float] = []
        self.counts: list[int] = []
        self.add(first)

    def add(self, new: Assessment) -> None:
        size, before = len(new.errors), len(self.best.errors)
        comparable = bool(self.counts) and (size == before or before == self.most)
        gain = self._merit(self.best) / (self._merit(new) or 1)
        self.idle = self.idle + 1 if comparable and gain < TUNING.min_adaptive_gain else 0
        self.best, self.latest = self.best if comparable and gain <= 1 else new, new
        self.estimates.append(new.estimate)
        self.counts.append(size)

    def finished(self, tolerance: float) -> bool:
        if tolerance and self.latest.estimate <= tolerance and self.counts[-1] <= self.most:
            self.best = self.latest
            return True
        return self.idle == 2 or len(self.counts) > MAX_ROUNDS

    def next_count(self, tolerance: float) -> int:
        """It at most doubles, so that the grading is found on cheap clouds."""
        ops, growth = self.latest.solved.problem.ops, 2.0
        if tolerance:
            # Aiming somewhat below the tolerance saves a last round that would just miss it.
            excess = TUNING.min_adaptive_gain * self.latest.estimate / tolerance
            growth = min(excess ** (ops.dim / (ops.degree + 1)), growth)
        return min(round(growth * self.counts[-1]), self.most)

    def _merit(self, found: Assessment) -> float:
        return float(found.errors.sum()) if self.has_goal else found.estimate
