"""The loop over time steps, which `rk4` and `sdirk` share: on the host, or traced."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsbp.core.checks import listed, nan_unless
from jaxsbp.core.numbering import devices_in
from jaxsbp.core.padding import is_traced, on_device
from jaxsbp.core.progress import display
from jaxsbp.core.shards import gathered, warn_of_gathering
from jaxsbp.errors import InputError
from jaxsbp.solvers.schedule import Chunk, Solution, TimeSpan, chunks
from jaxsbp.solvers.system import System, as_system

# More snapshots than this outweigh all else that every process holds for each node.
FEW_SNAPSHOTS = 16


class RunState(NamedTuple):
    """The state `u`, whether the run is `valid` so far, and the method's own `history`."""

    u: Any
    valid: Any
    history: Any = None


class Failure(NamedTuple):
    """The step of length `dt` that failed, from the state `u` at time `t`."""

    t: float
    dt: float
    u: Any


# (t, dt, the state at t) ↦ the state at t + dt.
Step = Callable[[Any, Any, RunState], RunState]
# (t, dt, count, the state at t) ↦ the state at t + count dt.
Advance = Callable[[Any, Any, Any, RunState], RunState]


def start_run(problem: Any, u0: Any, span: TimeSpan) -> tuple[System, RunState, bool]:
    """The system, its first state, and whether the run is traced. Weights must be positive."""
    if u0 is None:
        raise InputError("Time stepping needs an initial state. Give u0, with one row per node.")
    if getattr(problem, "time_order", 1) != 1:
        raise InputError(
            f"{type(problem).__name__} is of second order in time, and rk4 and sdirk take "
            "du/dt = rhs(t, u). Use solve_steady for its equilibrium, or eigenmodes for its "
            "vibrations."
        )
    system, u, traced = as_system(problem, u0, span.t0, stepping=True)
    if len(span.save_at) > FEW_SNAPSHOTS:
        cause = f"Every process keeps all {len(span.save_at)} snapshots of this run"
        remedy = "Run from one time to the next, and write each state as it comes."
        warn_of_gathering(devices_in(system.pattern), cause, remedy)
    positive = (system.mass if is_traced(system.mass) else np.asarray(system.mass)) > 0
    if not is_traced(positive) and not positive.all():
        raise InputError(
            f"The weights at nodes {listed(np.flatnonzero(~positive))} are not positive, so time "
            "stepping has no energy bound. Build the operators with the default norm, not "
            'norm="unconstrained".'
        )
    return system, RunState(u, span.valid & positive.all()), traced or is_traced(span)


def run_on_host(
    system: System,
    advance: Advance,
    state: RunState,
    span: TimeSpan,
    steps: int,
    progress: bool,
    compiled: bool,
) -> Solution | Failure:
    """A concrete run, or its first step that fails.

    If `advance` is `compiled`, it does a whole chunk, and only a chunk that fails is repeated a
    step at a time.
    """
    schedule, _, total = chunks(span, steps)
    snapshots = np.empty((len(span.save_at), *state.u.shape), state.u.dtype)

    def valid(state: RunState) -> bool:
        return bool(state.valid and system.is_admissible(state.u))

    with display(progress, steps=total) as bar:
        for start, dt, count, slot in zip(*schedule, strict=True):
            if compiled and valid(ahead := advance(start, dt, count, state)):
                state = ahead
                bar.advance(int(count))
            else:
                for t in start + dt * np.arange(count):
                    last, state = state, advance(t, dt, np.int64(1), state)
                    if not valid(state):
                        return Failure(t, dt, last.u)
                    bar.advance()
            if slot < len(snapshots):
                snapshots[slot] = gathered(state.u)
    u = on_device(state.u)
    return Solution(u, total, *on_device((span.save_at, snapshots)))


def run_traced(system: System, step: Step, state: RunState, span: TimeSpan, steps: int) -> Solution:
    """A traced run, which is NaN if it fails.

    Reverse mode keeps a state for each chunk, and for each step of one chunk.
    """
    schedule, longest, total = chunks(span, steps)

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(chunk: Chunk, state: RunState) -> RunState:
        @partial(jax.checkpoint, prevent_cse=False)
        def once(state: RunState, index: Array) -> tuple[RunState, None]:
            take = partial(step, chunk.start + index * chunk.dt, chunk.dt)
            return jax.lax.cond(index < chunk.count, take, lambda state: state, state), None

        return jax.lax.scan(once, state, jnp.arange(longest))[0]

    def save(carry: tuple[RunState, Array], chunk: Chunk) -> tuple[tuple[RunState, Array], None]:
        state, snapshots = advance(chunk, carry[0]), carry[1]
        if len(snapshots):
            snapshots = snapshots.at[chunk.slot].set(state.u, mode="drop")
        return (state, snapshots), None

    start = state, jnp.zeros((len(span.save_at), *state.u.shape), state.u.dtype)
    (u, valid, _), snapshots = jax.lax.scan(save, start, schedule)[0]
    masked = partial(nan_unless, valid & system.is_admissible(u))
    u, snapshots = (masked(array).astype(u.dtype) for array in (u, snapshots))
    return Solution(u, total, jnp.asarray(span.save_at), snapshots)
