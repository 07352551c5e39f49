"""The loop that optimises nodes and shapes: plan, differentiate, step, and backtrack on failure.

Every design is planned afresh, so each value is the one that `operators` would give for it, and
no step can profit from a stale plan.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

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
from jaxsbp.placement.objectives import Objective, check_start, compiled, finite, with_gradient

# A step fails if it still gives no valid design after this many halvings.
MAX_HALVINGS = 6
# The search ends when this many steps in a row fail.
MAX_FAILED_STEPS = 10


class Optimum(NamedTuple):
    """The best design that `optimize_nodes` or `optimize_shape` met.

    Attributes:
        nodes: The nodes at the least value of the objective, of shape (N, d).
        params: The domain's parameters there. It is None for `optimize_nodes`.
        history: The objective at the start and after each step. It is short if the search was
            interrupted, or found no step that it could take, which a warning reports.
        interrupted: Whether Ctrl-C ended the search.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> def objective(ops):
        ...     return (ops.mass**2).sum()
        >>> best = sbp.optimize_nodes(objective, nodes, domain, degree=2, steps=2)
        >>> best.nodes.shape, best.history.shape, best.interrupted
        ((144, 2), (3,), False)
    """

    nodes: Float[np.ndarray, "nodes dim"]
    params: Any
    history: Float[np.ndarray, " steps"]
    interrupted: bool

    def __repr__(self) -> str:
        return (
            f"Optimum(first={self.history[0]:.4g}, best={self.history.min():.4g}, "
            f"steps={len(self.history) - 1})"
        )


class Design(NamedTuple):
    """`variables` are what the optimiser sees: the nodes, or the parameters of the domain."""

    variables: Any
    nodes: Float[np.ndarray, "nodes dim"]
    domain: Domain


class Iterate(NamedTuple):
    """A design, with the objective and its gradient by the design's variables."""

    design: Design
    plan: Plan
    ops: Operators
    value: float
    gradient: Any


class DesignSpace(Protocol):
    """What may change in a design, and how."""

    def nodes_and_domain(self, variables: Any, nodes: Any, domain: Domain) -> tuple[Any, Domain]:
        """The nodes and the domain, as differentiable functions of the variables."""

    def regraded(self, at: Iterate) -> Design | None:
        """A design whose cloud is graded anew, or None if the grading is to stay."""

    def default_update(self, at: Iterate, remaining: float) -> Any:
        """The default optimiser's update, when this share of the steps is left."""

    def moved(self, at: Iterate, update: Any, share: float) -> Design:
        """A valid design, `share` of the way along as much of the update as is safe."""


def descend(
    objective: Objective,
    space: DesignSpace,
    start: Design,
    degree: int,
    steps: int,
    optimizer: Any,
    progress: bool,
) -> tuple[Design, np.ndarray, bool]:
    """The best design, the history, and whether the search was interrupted."""
    steps, search = whole_number(steps, "steps", 0), _Search(objective, space, degree, optimizer)
    with display(progress, steps=steps) as bar:
        best = search.evaluate(start, search.planned(start))
        check_start(best.ops, best.value, best.gradient)
        history = [best.value]
        with _interrupts() as stop:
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
    return best.design, np.array(history), stop.is_set()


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
        return plan_stages(design.nodes, design.domain, Options(self.degree, overallocate=True))[0]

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
            if (trial := self._trial(self.space.regraded, latest)) is None:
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
            update = self.space.default_update(now, remaining)
        else:
            if self.state is None:
                self.state = self.optimizer.init(jax.tree.map(jnp.asarray, now.design.variables))
            given = now.plan, now.design, jnp.asarray(now.value), now.gradient
            update, self.state = jax.device_get(self._update(self.state, *given))
        if not finite(update):
            self.cause = "The optimiser's update is not finite. Check its settings."
            return None
        for share in 0.5 ** np.arange(MAX_HALVINGS + 1):
            if (trial := self._trial(self.space.moved, now, update, share)) is not None:
                return trial
        return None

    def _trial(self, make: Callable[..., Design | None], *arguments: Any) -> Iterate | None:
        """The design that `make` gives, unless it has no operators or no finite objective.

        An error in the objective itself is the user's to see, and ends the search.
        """
        try:
            if (design := make(*arguments)) is None:
                return None
            fresh = self.planned(design)
        except (InfeasibleNormError, InputError) as error:
            self.cause = error
            return None
        trial = self.evaluate(design, fresh)
        if finite((trial.value, trial.gradient)):
            return trial
        self.cause = (
            "The objective or its gradient is not finite. Look for a solve that fails, or a root "
            "or a logarithm of a negative number."
        )
        return None

    def _operators(self, variables: Any, fixed: Plan, design: Design) -> Operators:
        return build(fixed, *self.space.nodes_and_domain(variables, design.nodes, design.domain))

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


@contextmanager
def _interrupts() -> Iterator[threading.Event]:
    """An event that Ctrl-C sets. A second Ctrl-C leaves the block without ending the step.

    Raised at once, an interrupt could land in a callback, where JAX turns it into another error.
    """
    stop = threading.Event()

    def handler(*_: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    usual: Callable[..., Any] = signal.default_int_handler
    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGINT) is usual:
        signal.signal(signal.SIGINT, handler)
    try:
        yield stop
    except KeyboardInterrupt:
        stop.set()
    except jax.errors.JaxRuntimeError as error:
        if "KeyboardInterrupt" not in str(error):
            raise
        stop.set()
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)
