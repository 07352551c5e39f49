"""Change the parameters of a domain to minimise an objective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsbp.construction.records import Plan
from jaxsbp.core.checks import positive_number, whole_number
from jaxsbp.core.progress import display
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError, warn
from jaxsbp.geometry.domain import Domain
from jaxsbp.placement.carrying import carried, wall_shifts
from jaxsbp.placement.descent import Design, Iterate, descend
from jaxsbp.placement.following import Follower, Station
from jaxsbp.placement.interrupts import interrupts
from jaxsbp.placement.objectives import Objective
from jaxsbp.placement.optimum import Optimum
from jaxsbp.placement.parameters import Parametrisation, flat
from jaxsbp.placement.sqp import CUT_SHORT, Search
from jaxsbp.placement.trials import Trials

DEFAULT_STEPS, DEFAULT_TOLERANCE = 100, 1e-6
# Enough to shorten a step by a factor of 1e30.
MAX_HALVINGS = 100


def optimize_shape(
    objective: Objective,
    make_domain: Callable[[Any], Domain],
    params: Any,
    nodes: Any,
    *,
    degree: int,
    steps: int | None = None,
    optimizer: Any = None,
    bounds: tuple[Any, Any] | None = None,
    equality: Objective | None = None,
    inequality: Objective | None = None,
    tolerance: float | None = None,
    progress: bool = False,
) -> Optimum:
    """Change the parameters of a domain to minimise objective(ops), under any constraints.

    The search is SciPy's SLSQP, and needs no scaling by you. The nodes follow the boundary, and
    keep their number, their grading and their wall layers, so it can travel far. A trial step that
    is too long is shortened. Ctrl-C ends the search and returns the best shape so far. To resume,
    call again with the result's `params` and `nodes`.

    Args:
        objective: A scalar function of the operators, which hold the domain as `ops.domain`.
        make_domain: The domain for given parameters, written with `jax.numpy`.
        params: Where to start: an array, or a pytree of arrays. A list of numbers is one array.
        nodes: A cloud in `make_domain(params)`, of shape (N, d).
        degree: The degree p of the operators.
        steps: The most steps to take, 100 by default. Given with no tolerance and no constraint,
            it also sets the length of the history, in which a converged search repeats its value.
        optimizer: An optax optimiser of the parameters, in place of SLSQP. It takes all its steps,
            each of at most half a spacing, and no constraints or tolerance.
        bounds: (lower, upper). Each is None, one number, or shaped like `params`.
        equality: A function of the operators, scalar or vector, that is to be 0.
        inequality: Another, that is to be 0 or more.
        tolerance: The search ends when a step gains less than this, where 1 is about what a move
            of the boundary by one spacing costs near the minimum. The default is 1e-6, which
            settles the boundary to about a thousandth of a spacing.
        progress: Whether to show a progress bar.

    Returns:
        The best parameters, nodes for them, the history of the objective, and why it ended.

    Raises:
        InputError: A function is not finite at the start, a node lies outside the domain, or a
            parameter lies outside its bounds.
        InfeasibleNormError: The start has no positive norm.

    Warns:
        AccuracyWarning: The search was blocked or stalled, or its constraints are not met.

    Example:
        The rectangle of area 1.2 with the least perimeter is a square.

        >>> import jaxsbp as sbp
        >>> def make_domain(sides):
        ...     return sbp.Domain([0, 0], sides)
        >>> nodes = sbp.jittered_grid(make_domain([1, 1]), 12, seed=0)
        >>> best = sbp.optimize_shape(
        ...     lambda ops: ops.boundary.weights.sum(), make_domain, [1.2, 1.0], nodes * [1.2, 1],
        ...     degree=2, equality=lambda ops: ops.mass.sum() - 1.2,
        ... )
        >>> print((best.params**2).round(2), best.reason)
        [1.2 1.2] converged
    """
    given = {"equality": equality, "inequality": inequality}
    constraints = {name: function for name, function in given.items() if function is not None}
    plain = not constraints and tolerance is None
    most = DEFAULT_STEPS if steps is None else whole_number(steps, "steps", 0)
    shapes = Parametrisation(make_domain, params)
    if optimizer is not None:
        if not plain:
            raise InputError(
                "An optax optimiser takes no equality, inequality or tolerance. Leave out "
                "optimizer, or add the constraints to the objective as penalties."
            )
        space = _ShapeSpace(shapes, nodes, degree, bounds)
        return space.descended(objective, most, optimizer, progress)
    accuracy = positive_number(DEFAULT_TOLERANCE if tolerance is None else tolerance, "tolerance")
    limits = shapes.limits(bounds)

    def after_step(value: float) -> str | None:
        bar.advance(note=f"value={value:.6g}")
        return "interrupted" if stop.is_set() else "steps" if len(search.history) > most else None

    with display(progress, steps=most) as bar:
        trials = Trials({"objective": objective} | constraints, shapes, nodes, degree)
        search, reason = Search(trials, limits, after_step), "interrupted" if most else "steps"
        with interrupts() as stop:
            reason = search.run(accuracy) if most else reason
            search.finish()
    best, history = trials.base, search.history
    if plain and steps is not None and reason == "converged":
        history = history + [best.value] * (most + 1 - len(history))
    found = best.nodes, shapes.params(best.x), np.array(history)
    return Optimum(*found, reason == "interrupted", reason, best.value)


class _ShapeSpace:
    """The `DesignSpace` in which an optax optimiser moves the parameters."""

    def __init__(self, shapes: Parametrisation, nodes: Any, degree: int, bounds: Any) -> None:
        self.shapes, self.limits = shapes, shapes.limits(bounds)
        self.follower = Follower(shapes, nodes, degree)
        # Why the latest step met parameters that give no domain, if it did.
        self.refusal: InputError | None = None

    def descended(
        self, objective: Objective, steps: int, optimizer: Any, progress: bool
    ) -> Optimum:
        first, degree = self.follower.start, self.follower.degree
        start = Design(self.shapes.like, first.nodes, first.domain, first.plan)
        best = descend(objective, self, start, degree, steps, optimizer, progress)
        if self.refusal is not None:
            warn(CUT_SHORT.format(self.refusal))
        return best

    def nodes_and_domain(self, variables: Any, plan: Plan, at: Design) -> tuple[Any, Domain]:
        domain = self.shapes.domain(variables)
        return carried(plan, at.nodes, domain), domain

    def moved(self, at: Iterate, update: Any, share: float) -> Design:
        x, self.refusal = flat(at.design.variables), None
        step = np.clip(x + flat(update), *self.limits) - x
        for _ in range(MAX_HALVINGS):
            try:
                shifts = wall_shifts(at.plan, self.shapes.domain(self.shapes.params(x + step)))
                if np.abs(np.asarray(shifts)).max() <= TUNING.max_placement_step:
                    break
            except InputError as error:
                self.refusal = error
            step = step / 2
        here = Station(x, at.design.domain, at.design.nodes, at.plan)
        there = self.follower.walk(here, np.clip(x + share * step, *self.limits))
        return Design(self.shapes.params(there.x), there.nodes, there.domain, there.plan)
