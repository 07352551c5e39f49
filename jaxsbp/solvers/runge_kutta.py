"""The classical Runge-Kutta method."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.core.checks import whole_number
from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import from_shards
from jaxsbp.core.padding import on_device
from jaxsbp.errors import InputError, SolverError
from jaxsbp.solvers.ordering import Affine, reorder, restored
from jaxsbp.solvers.positivity import lost_in_stages, lost_positivity
from jaxsbp.solvers.precision import is_single, to_single
from jaxsbp.solvers.schedule import Solution, time_span
from jaxsbp.solvers.stability import Monitor, observe
from jaxsbp.solvers.step_size import step_counts
from jaxsbp.solvers.stepping import RunState, run_on_host, run_traced, start_run

# A second failure within this multiple of the time of the first is the same failure.
SAME_FAILURE = 1.5
# A table of loads serves up to this many steps, which is enough to hide the cost of two calls.
MAX_TABLE_STEPS = 128
# On a large cloud it serves fewer, and holds about this many numbers.
TABLE_SIZE = 2**20
# Optimised kernels step some five times as fast, which repays XLA beyond this many steps × values.
LONG_RUN = 2**15


def rk4(
    problem: Any,
    u0: Any,
    t_final: Any,
    *,
    t0: Any = 0.0,
    steps: int | None = None,
    save_at: Any = None,
    progress: bool = False,
    dtype: Any = jnp.float64,
) -> Solution:
    """Integrate du/dt = rhs(t, u) by the classical Runge-Kutta method, of order four:

        u ← u + dt (k₁ + 2k₂ + 2k₃ + k₄) / 6.

    The method is explicit, so it suits advection and waves. For diffusion use `sdirk`.

    Args:
        problem: A `Problem`, or any pytree with `.ops` and `.rhs(t, u)`.
        u0: The state at `t0`, of shape (N,) or (N, ...).
        t_final: The end of the run.
        t0: Its start.
        steps: How many equal steps to take. By default dt ≈ 2 / ρ, as in the paper, for the
            largest spectral radius ρ that is found before the run, and a run that still becomes
            unstable is repeated with shorter steps. Nothing controls the error. Under a JAX
            transformation `steps` is required.
        save_at: The times of snapshots, in any order. A step ends exactly on each.
        progress: Whether to show a progress bar. There is none under a JAX transformation.
        dtype: The precision of the state and of the work on it: `jnp.float64` or `jnp.float32`.
            Single precision adds an error of some 1e-6 of the state's size. A state that is
            constant or steady stays so.

    Returns:
        The final state and the snapshots.

    Raises:
        SolverError: If the step is beyond the stable one or the run blows up. Under a JAX
            transformation the result and its derivatives are NaN instead.

    Example:
        The flow carries the profile u = x to the right.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> problem = sbp.Advection(ops, [1.0, 0.0], inflow=lambda x, t: x[0] - t)
        >>> u = sbp.rk4(problem, nodes[:, 0], 0.5).u
        >>> bool(abs(u - (nodes[:, 0] - 0.5)).max() < 1e-10)
        True
    """
    steps = None if steps is None else whole_number(steps, "steps", 1)
    span, single = time_span(t0, t_final, save_at), is_single(dtype)
    if getattr(problem, "constraints", ()):
        raise InputError(
            f"{type(problem).__name__} has a constraint, which no explicit step can hold. "
            "Use sdirk(problem, u0, t_final, steps=...)."
        )
    system, first, traced = start_run(problem, u0, span)
    inner, u, order = reorder(system, first.u)
    restore = partial(restored, order, len(first.u))
    if single:
        inner, u = to_single(inner, span.t0, u)
    state = RunState(u, *on_device((first.valid, Monitor())))
    if traced:
        if steps is None:
            raise InputError(
                "Under jit, grad or vmap, rk4 cannot choose its step. Pass steps=, for example "
                "the .steps of one run outside the transformation."
            )
        return restore(run_traced(inner, Partial(_step, inner.rhs, inner.mass), state, span, steps))

    lasted_before = 0.0
    for count in step_counts(problem, system, first.u, span, steps):
        advance = partial(_advance, inner.rhs, inner.mass, count * u.size > LONG_RUN)
        result = run_on_host(inner, advance, state, span, count, progress, compiled=True)
        if isinstance(result, Solution):
            return restore(result)
        last = result.u if order is None else from_shards(order, result.u, len(first.u))
        failure = result._replace(u=np.asarray(last, float))
        # Positivity that is lost as early with shorter steps is not lost to the step.
        lost, lasted = lost_positivity(problem, *failure), failure.t + failure.dt - span.t0
        if lost and lasted < SAME_FAILURE * lasted_before:
            break
        lasted_before = lasted
    raise SolverError(
        lost
        or lost_in_stages(problem, *failure)
        or f"The run became unstable or blew up by t = {span.t0 + lasted:.6g}, with {count} "
        f"steps of {(span.t_final - span.t0) / count:.3g}. Raise steps. If it fails at the same "
        "time again, the solution or the data are singular there."
    )


def _advance(
    rhs: Callable, mass: Array, long: bool, t: Any, dt: Any, count: Any, state: RunState
) -> RunState:
    """`count` steps. A load is tabulated first, which keeps the user's functions out of them."""
    take_steps, tabulate = _kernels(long)
    if not (isinstance(rhs, Affine) and callable(rhs.load)):
        return take_steps(rhs, mass, t, dt, count, state)
    most = int(np.clip(TABLE_SIZE // (2 * state.u.size), 1, MAX_TABLE_STEPS))
    for done in range(0, count, most):
        steps = np.int64(min(most, count - done))
        table = tabulate(rhs.load, t + done * dt, dt / 2, 2 * steps + 1, 2 * most + 1)
        tabulated = Affine(rhs.product, Partial(_look_up, table, dt / 2))
        # Without the wait, the host would run ahead and keep every table of the chunk.
        state = jax.block_until_ready(take_steps(tabulated, mass, np.float64(0), dt, steps, state))
    return state


@cache
def _kernels(long: bool) -> tuple[Callable, Callable]:
    return kernel(iterative=long)(_take_steps), kernel("rows", iterative=long)(_tabulate)


def _take_steps(
    rhs: Callable, mass: Array, t: Any, dt: Any, count: Any, state: RunState
) -> RunState:
    return jax.lax.fori_loop(
        0, count, lambda k, state: _step(rhs, mass, t + k * dt, dt, state), state
    )


def _tabulate(
    load: Callable, t: Any, interval: Any, count: Any, rows: int
) -> Float[Array, "rows nodes ..."]:
    """The load at `count` even times from t. The other rows are zero."""

    def fill(row: Array, table: Array) -> Array:
        return table.at[row].set(load(t + row * interval))

    return jax.lax.fori_loop(
        0, count, fill, jnp.zeros((rows, *jax.eval_shape(lambda t: load(t), t).shape))
    )


def _look_up(table: Array, interval: Array, t: Array) -> Array:
    return table[jnp.round(t / interval).astype(int)]


def _step(rhs: Callable, mass: Array, t: Array, dt: Array, state: RunState) -> RunState:
    u = state.u
    h = jnp.asarray(dt, u.dtype)
    k1 = rhs(t, u)
    k2 = rhs(t + dt / 2, u + h / 2 * k1)
    k3 = rhs(t + dt / 2, u + h / 2 * k2)
    k4 = rhs(t + dt, u + h * k3)
    u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    stable, monitor = observe(state.history, mass, dt, u, (k1, k2, k3, k4))
    return RunState(u, state.valid & stable, monitor)
