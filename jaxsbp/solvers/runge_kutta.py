"""The classical Runge-Kutta method."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from jaxsbp.checks import listed, whole_number
from jaxsbp.errors import InputError, SolverError
from jaxsbp.padding import is_traced
from jaxsbp.shards import whole
from jaxsbp.solvers.control import nan_unless
from jaxsbp.solvers.ordering import stepping_order
from jaxsbp.solvers.schedule import Chunk, Solution, Span, chunks, time_span
from jaxsbp.solvers.spectrum import dominant
from jaxsbp.solvers.stability import SAFE_RADIUS, Monitor, amplifies, observe
from jaxsbp.solvers.system import System, instant, prepare

# dt times the spectral radius: 2, well inside the stable 2.6, less the error of a rough radius.
COURANT = 1.99
# A time step needs the radius to a few digits only.
RADIUS_TOLERANCE = 1e-4
# And a given step that is well inside the stable one needs only this.
ROUGH = 0.1
# The radius says nothing of how fast the data change, so even a short run gets this many steps.
LEAST_STEPS = 16
# A default beyond this would run for days, and points to a mistake.
MOST_STEPS = 10**9
# The radius may grow during a run. The default is then tried again with these multiples of steps.
REFINEMENTS = (1, 4, 16, 64)

State = tuple[Array, Monitor]


def rk4(
    problem: Any,
    u0: Any,
    t_final: Any,
    *,
    t0: Any = 0.0,
    steps: int | None = None,
    save_at: Any = None,
    progress: bool = False,
) -> Solution:
    """du/dt = rhs(t, u) from u(t0) = u0, by u ← u + dt (k₁ + 2k₂ + 2k₃ + k₄) / 6.

    Args:
        problem: a pytree with `.ops` and `.rhs(t, u)`.
        u0: the initial state, (N,) or (N, ...).
        t_final: the end of the run.
        t0: its start.
        steps: how many equal steps to take. By default dt is at most 2 / spectral radius. It is
            required under a JAX transformation.
        save_at: the times of snapshots, in any order. A step ends exactly on each.
        progress: whether to show a progress bar. There is none under a JAX transformation.

    Raises:
        SolverError: if the step is beyond the stable one or the run blows up. Under a JAX
            transformation the result and its derivatives are NaN instead.
    """
    if u0 is None:
        raise InputError("rk4 needs an initial state. Give u0, with one row per node.")
    steps = None if steps is None else whole_number(steps, "steps", 1)
    span = time_span(t0, t_final, save_at)
    system, u, traced = prepare(problem, u0, span.t0)
    _require_positive(system.mass)
    if traced or is_traced(span):
        if steps is None:
            raise InputError(
                "Under jit, grad or vmap, rk4 cannot choose its step. Pass steps=, for example "
                "the .steps of one run outside the transformation."
            )
        order = stepping_order(problem, system, u, traced=True)
        return order.restored(
            _run_traced(order.system, order.state, span, steps, (system.mass > 0).all())
        )

    order = stepping_order(problem, system, u, traced=False)
    for count in _step_counts(system, u, span, steps):
        solution, reached = _run(order.system, order.state, span, count, progress)
        if solution is not None:
            return order.restored(solution)
    raise SolverError(
        f"The run became unstable or blew up by t = {reached:.6g}, with {count} steps of "
        f"{(span.t_final - span.t0) / count:.3g}. Raise steps. If it fails at the same time again, "
        "the solution or the data are singular there."
    )


def _require_positive(mass: Any) -> None:
    bad = () if is_traced(mass) else np.flatnonzero(~(np.asarray(mass) > 0))
    if len(bad):
        raise InputError(
            f"The weights at nodes {listed(bad)} are not positive, so time stepping has no energy "
            'bound. Build the operators with the default norm, not norm="unconstrained".'
        )


def _step_counts(system: System, u: Array, span: Span, steps: int | None) -> list[int]:
    """The numbers of steps to try in turn."""
    duration = float(span.t_final - span.t0)
    if steps is not None:
        rough = abs(dominant(system, instant(span.t0), u, ROUGH).value)
        if (1 + 2 * ROUGH) * rough * duration / steps <= SAFE_RADIUS:
            return [steps]
    value = complex(dominant(system, instant(span.t0), u, RADIUS_TOLERANCE).value)
    needed = duration * abs(value) / COURANT
    if steps is not None:
        if amplifies(value * duration / steps):
            raise SolverError(
                f"A step of {duration / steps:.3g} is beyond the stable one, since the spectral "
                f"radius is {abs(value):.4g}. Raise steps from {steps} to {math.ceil(needed)}, "
                "or leave it out."
            )
        return [steps]
    if not needed <= MOST_STEPS:
        raise SolverError(
            f"The spectral radius at u0 is {abs(value):.3g}, which gives no usable time step. "
            "Check t_final, the units of the problem, and that rhs is differentiable at u0."
        )
    return [factor * max(math.ceil(needed), LEAST_STEPS) for factor in REFINEMENTS]


def _step(rhs: Callable, mass: Array, chunk: Chunk, index: Array, state: State) -> State:
    u, monitor = state
    dt = chunk.dt
    t = chunk.start + index * dt
    k1 = rhs(t, u)
    k2 = rhs(t + dt / 2, u + dt / 2 * k1)
    k3 = rhs(t + dt / 2, u + dt / 2 * k2)
    k4 = rhs(t + dt, u + dt * k3)
    u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return u, observe(monitor, mass, dt, u, (k1, k2, k3, k4))


@eqx.filter_jit
def _advance(rhs: Callable, mass: Array, chunk: Chunk, state: State) -> State:
    return jax.lax.fori_loop(0, chunk.count, partial(_step, rhs, mass, chunk), state)


def _run(
    system: System, u: Array, span: Span, steps: int, progress: bool
) -> tuple[Solution | None, float]:
    """The solution, or None if it is unstable, and the time reached. One kernel does each chunk."""
    schedule, _, total = chunks(span, steps)
    snapshots = np.empty((len(span.save_at), *u.shape))
    mass, monitor = system.mass, jax.device_put(Monitor())
    mesh = None if system.pattern is None else system.pattern.mesh
    with tqdm(total=total, unit="step", disable=not progress) as bar:
        for chunk in map(Chunk._make, zip(*schedule, strict=True)):
            u, monitor = _advance(system.rhs, mass, chunk, (u, monitor))
            if not monitor.stable:
                return None, chunk.start + chunk.count * chunk.dt
            if chunk.slot < len(snapshots):
                snapshots[chunk.slot] = whole(u, mesh)
            bar.update(int(chunk.count))
    return Solution(u, total, *jax.device_put((span.save_at, snapshots))), span.t_final


def _run_traced(system: System, u: Array, span: Span, steps: int, positive: Array) -> Solution:
    """One scan. Reverse mode keeps a state for each chunk, and for each step of one chunk."""
    schedule, longest, total = chunks(span, steps)

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(chunk: Chunk, state: State) -> State:
        @partial(jax.checkpoint, prevent_cse=False)
        def step(state: State, index: Array) -> tuple[State, None]:
            take = partial(_step, system.rhs, system.mass, chunk, index)
            return jax.lax.cond(index < chunk.count, take, lambda state: state, state), None

        return jax.lax.scan(step, state, jnp.arange(longest))[0]

    def save(carry: tuple[State, Array], chunk: Chunk) -> tuple[tuple[State, Array], None]:
        state, snapshots = advance(chunk, carry[0]), carry[1]
        if len(snapshots):
            snapshots = snapshots.at[chunk.slot].set(state[0], mode="drop")
        return (state, snapshots), None

    start = (u, Monitor()), jnp.zeros((len(span.save_at), *u.shape))
    ((u, monitor), snapshots), _ = jax.lax.scan(save, start, schedule)
    ok = monitor.stable & span.valid & positive
    return Solution(nan_unless(ok, u), total, jnp.asarray(span.save_at), nan_unless(ok, snapshots))
