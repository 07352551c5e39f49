"""The classical Runge-Kutta method."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from jaxsbp.core.checks import nan_unless, whole_number
from jaxsbp.core.padding import is_traced
from jaxsbp.core.shards import replicate
from jaxsbp.errors import InputError, SolverError
from jaxsbp.solvers.ordering import stepping_order
from jaxsbp.solvers.positivity import lost_in_stages, lost_positivity
from jaxsbp.solvers.schedule import Chunk, Solution, Span, chunks, scanned, time_span
from jaxsbp.solvers.stability import Monitor, observe
from jaxsbp.solvers.step_size import step_counts
from jaxsbp.solvers.system import System, prepare_run

# A second failure within this multiple of the time of the first is the same failure.
SAME_TIME = 1.5

State = tuple[Array, Monitor]


class Failure(NamedTuple):
    """The step of length `dt` that failed, from the state `u` at time `t`."""

    t: float
    dt: float
    u: Array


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
        steps: how many equal steps to take. By default dt is at most 2 over the largest spectral
            radius of the run. It is required under a JAX transformation.
        save_at: the times of snapshots, in any order. A step ends exactly on each.
        progress: whether to show a progress bar. There is none under a JAX transformation.

    Raises:
        SolverError: if the step is beyond the stable one or the run blows up. Under a JAX
            transformation the result and its derivatives are NaN instead.
    """
    steps = None if steps is None else whole_number(steps, "steps", 1)
    span = time_span(t0, t_final, save_at)
    system, u, traced = prepare_run(problem, u0, span.t0)
    if traced or is_traced(span):
        if steps is None:
            raise InputError(
                "Under jit, grad or vmap, rk4 cannot choose its step. Pass steps=, for example "
                "the .steps of one run outside the transformation."
            )
        order = stepping_order(system, u)
        return order.restored(
            _run_traced(order.system, order.state, span, steps, (system.mass > 0).all())
        )

    order = stepping_order(system, u)
    before = 0.0
    for count in step_counts(problem, system, u, span, steps):
        result = _run(order.system, order.state, span, count, progress)
        if isinstance(result, Solution):
            return order.restored(result)
        failure = result
        # Positivity that is lost as early with shorter steps is not lost to the step.
        lost, lasted = lost_positivity(problem, *result), result.t + result.dt - span.t0
        if lost and lasted < SAME_TIME * before:
            break
        before = lasted
    raise SolverError(
        lost
        or lost_in_stages(problem, *failure)
        or f"The run became unstable or blew up by t = {span.t0 + lasted:.6g}, with {count} "
        f"steps of {(span.t_final - span.t0) / count:.3g}. Raise steps. If it fails at the same "
        "time again, the solution or the data are singular there."
    )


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


def _run(system: System, u: Array, span: Span, steps: int, progress: bool) -> Solution | Failure:
    """One kernel does each chunk."""
    schedule, _, total = chunks(span, steps)
    snapshots = np.empty((len(span.save_at), *u.shape))
    state = u, jax.device_put(Monitor())
    devices = None if system.pattern is None else system.pattern.devices
    with tqdm(total=total, unit="step", disable=not progress) as bar:
        for chunk in map(Chunk._make, zip(*schedule, strict=True)):
            last, state = state, _advance(system.rhs, system.mass, chunk, state)
            if not _sound(system, state):
                return _failing_step(system, chunk, last)
            if chunk.slot < len(snapshots):
                snapshots[chunk.slot] = replicate(state[0], devices)
            bar.update(int(chunk.count))
    return Solution(state[0], total, *jax.device_put((span.save_at, snapshots)))


def _sound(system: System, state: State) -> bool:
    return bool(state[1].stable and system.admits(state[0]))


def _failing_step(system: System, chunk: Chunk, state: State) -> Failure:
    """Repeat a chunk that failed, a step at a time."""
    for t in chunk.start + chunk.dt * np.arange(chunk.count):
        single = chunk._replace(start=t, count=np.int64(1))
        last, state = state, _advance(system.rhs, system.mass, single, state)
        if not _sound(system, state):
            break
    return Failure(t, chunk.dt, last[0])


def _run_traced(system: System, u: Array, span: Span, steps: int, positive: Array) -> Solution:
    step = partial(_step, system.rhs, system.mass)
    (u, monitor), snapshots, total = scanned(step, (u, Monitor()), span, steps, lambda s: s[0])
    ok = monitor.stable & span.valid & positive & system.admits(u)
    return Solution(nan_unless(ok, u), total, jnp.asarray(span.save_at), nan_unless(ok, snapshots))
