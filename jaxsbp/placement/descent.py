"""The loop that optimises nodes and shapes: plan, differentiate, step, and back off on failure.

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
from tqdm import tqdm

from jaxsbp.construction.build import build
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.plan import _planned
from jaxsbp.construction.records import Plan
from jaxsbp.core.checks import whole_number
from jaxsbp.errors import InfeasibleNormError, InputError, warn
from jaxsbp.geometry.domain import Domain
from jaxsbp.placement.objectives import Objective, check_start, compiled, finite

# A failed step is tried again at these shares of its length.
BACKOFF = 1.0, 0.5, 0.25, 0.06
# The search ends when this many steps in a row fail at every length.
PATIENCE = 10
# The default optimiser opens with at most this many leaps, in at most this share of its steps, and
# gives them up after this many that bring no gain.
LEAPS, LEAP_SHARE, FRUITLESS = 12, 0.15, 4


class Optimum(NamedTuple):
    """The best design that a search met.

    `history` holds the objective at the start and after each step, and the design is the one at
    its minimum. It is short if the search was `interrupted`, or found no step that it could take,
    which a warning reports. `params` is None for `optimize_nodes`.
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
    design: Design
    plan: Plan
    ops: Operators
    value: float
    gradient: Any


class DesignSpace(Protocol):
    """What may change in a design, and how."""

    def realise(self, variables: Any, nodes: Any, domain: Domain) -> tuple[Any, Domain]:
        """The nodes and the domain, as differentiable functions of the variables."""

    def leap(self, at: Iterate) -> Design | None:
        """A distant design that is worth a try, if there is one."""

    def propose(self, at: Iterate, remaining: float) -> Any:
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
    best = search.evaluate(start, search.planned(start))
    check_start(best.ops, best.value, best.gradient)
    history = [best.value]
    with _interrupts() as stop, tqdm(total=steps, disable=not progress, unit="step") as bar:
        for now in search.path(best, steps):
            best = now if now.value < best.value else best
            history.append(now.value)
            bar.set_postfix(best=f"{best.value:.4g}", refresh=False)
            bar.update()
            if stop.is_set():
                break
    # A search that ends against the clouds with no norm has only met its constraint.
    stuck = search.failures in (PATIENCE, len(history) - 1)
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
        self.optimizer, self.state = _checked(optimizer), None
        self._update = eqx.filter_jit(self._traced_update)
        self.failures = 0
        self.cause: Exception | str = ""

    def planned(self, design: Design) -> Plan:
        defaults = "wide", "barrier", None, None
        return _planned(design.nodes, design.domain, self.degree, *defaults, spare=True)[0]

    def evaluate(self, design: Design, fresh: Plan) -> Iterate:
        # Outside jit, the library's kernels are shared with other objectives and other plans.
        (value, ops), gradient = jax.value_and_grad(self._value, has_aux=True)(
            design.variables, fresh, design
        )
        return Iterate(design, fresh, ops, float(value), jax.device_get(gradient))

    def path(self, start: Iterate, steps: int) -> Iterator[Iterate]:
        """The design after each step: first the leaps, and then descent from the best of them."""
        now, far, fruitless = start, start, 0
        for _ in range(min(LEAPS, int(LEAP_SHARE * steps)) if self.optimizer is None else 0):
            if fruitless == FRUITLESS or (leapt := self._tried(self.space.leap, far)) is None:
                break
            far, steps = leapt, steps - 1
            now, fruitless = (far, 0) if far.value < now.value else (now, fruitless + 1)
            yield far
        for left in range(steps, 0, -1):
            found = self._step(now, left / steps)
            now, self.failures = (now, self.failures + 1) if found is None else (found, 0)
            yield now
            if self.failures == PATIENCE:
                return

    def _step(self, now: Iterate, remaining: float) -> Iterate | None:
        if self.optimizer is None:
            update = self.space.propose(now, remaining)
        else:
            if self.state is None:
                self.state = self.optimizer.init(jax.tree.map(jnp.asarray, now.design.variables))
            given = now.plan, now.design, jnp.asarray(now.value), now.gradient
            update, self.state = jax.device_get(self._update(self.state, *given))
        if not finite(update):
            self.cause = "The optimiser's update is not finite. Check its settings."
            return None
        for share in BACKOFF:
            if (trial := self._tried(self.space.moved, now, update, share)) is not None:
                return trial
        return None

    def _tried(self, make: Callable[..., Design | None], *arguments: Any) -> Iterate | None:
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

    def _value(self, variables: Any, fixed: Plan, design: Design) -> tuple[Array, Operators]:
        ops = build(fixed, *self.space.realise(variables, design.nodes, design.domain))
        return self.objective(ops), ops

    def _traced_update(
        self, state: Any, fixed: Plan, design: Design, value: Array, gradient: Any
    ) -> tuple[Any, Any]:
        """A line search, such as that of `optax.lbfgs`, runs on the present plan."""

        def value_fn(variables: Any) -> Array:
            return self._value(variables, fixed, design)[0]

        return self.optimizer.update(
            gradient, state, design.variables, value=value, grad=gradient, value_fn=value_fn
        )


def _checked(optimizer: Any) -> Any:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be one from optax, such as optax.adam(1e-3), not {optimizer!r:.60}."
        )
    import optax  # Few programs need it, and it slows every start.

    return optimizer and optax.with_extra_args_support(optimizer)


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
