"""The loop of Adam and of optax: plan, differentiate, step, and backtrack on failure.

Every design is planned afresh, so each value is the one that `operators` would give for it, and
no step can profit from a stale plan.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.build import build
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.options import Options
from jaxsbp.construction.plan import plan_stages
from jaxsbp.construction.records import Plan
from jaxsbp.core.checks import whole_number
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced
from jaxsbp.core.progress import display
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InfeasibleNormError, InputError, warn
from jaxsbp.geometry.domain import Domain
from jaxsbp.placement.interrupts import interrupts
from jaxsbp.placement.objectives import (
    NOT_FINITE,
    Objective,
    check_finite,
    compiled,
    finite,
    with_gradient,
)
from jaxsbp.placement.optimum import Optimum

# A step fails if it still gives no valid design after this many halvings.
MAX_HALVINGS = 6
# The search ends when this many steps in a row fail.
MAX_FAILED_STEPS = 10


class Design(NamedTuple):
    """`variables` are what the optimiser sees: the nodes, or the parameters of the domain.

    A `plan` comes with it if one was made on the way.
    """

    variables: Any
    nodes: Float[np.ndarray, "nodes dim"]
    domain: Domain
    plan: Plan | None = None


class Iterate(NamedTuple):
    """A design, with the objective and its gradient by the design's variables."""

    design: Design
    plan: Plan
    ops: Operators
    value: float
    gradient: Any


class DesignSpace(Protocol):
    """What may change in a design, and how."""

    def nodes_and_domain(self, variables: Any, plan: Plan, at: Design) -> tuple[Any, Domain]:
        """The nodes and the domain, as differentiable functions of the variables."""

    def moved(self, at: Iterate, update: Any, share: float) -> Design:
        """A valid design, `share` of the way along as much of the update as is safe."""


class GuidedSpace(DesignSpace, Protocol):
    """One with a search of its own, which serves if no optimiser is given."""

    def regraded(self, at: Iterate) -> Design:
        """A design whose cloud is graded anew."""

    def default_update(self, at: Iterate, remaining: float) -> Any:
        """The default optimiser's update, when this share of the steps is left."""


def descend(
    objective: Objective,
    space: DesignSpace,
    start: Design,
    degree: int,
    steps: int,
    optimizer: Any,
    progress: bool,
) -> Optimum:
    """The best design that the steps meet."""
    steps, search = whole_number(steps, "steps", 0), _Search(objective, space, degree, optimizer)
    with display(progress, steps=steps) as bar:
        best = search.evaluate(start, search.planned(start))
        best.ops.check()
        check_finite(best.value, best.gradient)
        history = [best.value]
        with interrupts() as stop:
            for now in search.iterates(best, steps):
                best = now if now.value < best.value else best
                history.append(now.value)
                bar.advance(note=f"best={best.value:.4g}")
                if stop.is_set():
                    break
    # A search that ends against the clouds with no norm has only met its constraint.
    stuck = search.failures in (MAX_FAILED_STEPS, len(history) - 1)
    if search.failures and (stuck or not isinstance(search.cause, InfeasibleNormError)):
        warn(
            f"The search could not take its last {search.failures} of {len(history) - 1} steps at "
            f"any length, so its result may be far from a minimum. The last try: {search.cause}"
        )
    reason = "interrupted" if stop.is_set() else "blocked" if search.failures else "steps"
    params = None if best.design.variables is best.design.nodes else best.design.variables
    return Optimum(best.design.nodes, params, np.array(history), stop.is_set(), reason)


class _Search:
    """`failures` counts the latest steps in a row that failed, and `cause` says why one did."""

    def __init__(
        self, objective: Objective, space: DesignSpace, degree: int, optimizer: Any
    ) -> None:
        self.objective, self.space, self.degree = compiled(objective), space, degree
        self.with_gradient = with_gradient(objective)
        self.optimizer, self.state = _checked(optimizer), None
        self._update = kernel(iterative=True)(self._traced_update)
        self.failures = 0
        self.cause: Exception | str = ""

    def planned(self, design: Design) -> Plan:
        """A plan with spare padding, so that the next one rarely compiles again."""
        options = Options(self.degree, overallocate=True)
        return design.plan or plan_stages(design.nodes, design.domain, options)[0]

    def evaluate(self, design: Design, fresh: Plan) -> Iterate:
        def parts(variables: Any) -> tuple[Any, Any]:
            ops = self._operators(variables, fresh, design)
            return eqx.partition(ops, lambda leaf: is_traced(leaf) and eqx.is_inexact_array(leaf))

        # Outside jit, the library's kernels are shared with other objectives and other plans.
        varied, pull_back, fixed = jax.vjp(parts, design.variables, has_aux=True)
        value, by_operators = self.with_gradient(varied, fixed)
        gradient = jax.device_get(pull_back(by_operators)[0])
        return Iterate(design, fresh, eqx.combine(varied, fixed), float(value), gradient)

    def iterates(self, start: Iterate, steps: int) -> Iterator[Iterate]:
        """The iterate after each step: first of regrading, and then of descent from the best."""
        now = latest = start
        for _ in range(int(TUNING.regrading_share * steps) if self.optimizer is None else 0):
            if (trial := self._trial(cast(GuidedSpace, self.space).regraded, latest)) is None:
                break
            latest, steps = trial, steps - 1
            now = latest if latest.value < now.value else now
            yield latest
        for left in range(steps, 0, -1):
            found = self._step(now, left / steps)
            now, self.failures = (now, self.failures + 1) if found is None else (found, 0)
            yield now
            if self.failures == MAX_FAILED_STEPS:
                return

    def _step(self, now: Iterate, remaining: float) -> Iterate | None:
        if self.optimizer is None:
            update = cast(GuidedSpace, self.space).default_update(now, remaining)
        else:
            if self.state is None:
                self.state = self.optimizer.init(jax.tree.map(jnp.asarray, now.design.variables))
            given = now.plan, now.design._replace(plan=None), jnp.asarray(now.value), now.gradient
            update, self.state = jax.device_get(self._update(self.state, *given))
        if not finite(update):
            self.cause = "The optimiser's update is not finite. Check its settings."
            return None
        for share in 0.5 ** np.arange(MAX_HALVINGS + 1):
            if (trial := self._trial(self.space.moved, now, update, share)) is not None:
                return trial
        return None

    def _trial(self, make: Callable[..., Design], *arguments: Any) -> Iterate | None:
        """The design that `make` gives, unless it has no operators or no finite objective.

        An error in the objective itself is the user's to see, and ends the search.
        """
        try:
            fresh = self.planned(design := make(*arguments))
        except (InfeasibleNormError, InputError) as error:
            self.cause = error
            return None
        trial = self.evaluate(design, fresh)
        if finite((trial.value, trial.gradient)):
            return trial
        self.cause = NOT_FINITE
        return None

    def _operators(self, variables: Any, fixed: Plan, design: Design) -> Operators:
        return build(fixed, *self.space.nodes_and_domain(variables, fixed, design))

    def _traced_update(
        self, state: Any, fixed: Plan, design: Design, value: Array, gradient: Any
    ) -> tuple[Any, Any]:
        """A line search, such as that of `optax.lbfgs`, runs on the present plan."""

        def value_fn(variables: Any) -> Array:
            return self.objective(self._operators(variables, fixed, design))

        return self.optimizer.update(
            gradient, state, design.variables, value=value, grad=gradient, value_fn=value_fn
        )


def _checked(optimizer: Any) -> Any:
    if optimizer is None:
        return None
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be one from optax, such as optax.adam(1e-3), not {optimizer!r:.60}."
        )
    import optax  # Few programs need it, and it slows every start.

    return optax.with_extra_args_support(optimizer)
