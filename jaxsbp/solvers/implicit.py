"""Hairer and Wanner's L-stable, singly diagonally implicit Runge-Kutta method of order four."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsbp.core.checks import whole_number
from jaxsbp.core.numbering import from_shards, to_shards
from jaxsbp.core.padding import namespace
from jaxsbp.errors import SolverError
from jaxsbp.linalg.direct import FactorCache
from jaxsbp.solvers.chord import chord_root
from jaxsbp.solvers.linear import LinearSolver
from jaxsbp.solvers.newton import implicit_root
from jaxsbp.solvers.ordering import restored
from jaxsbp.solvers.positivity import lost_positivity
from jaxsbp.solvers.schedule import Solution, time_span
from jaxsbp.solvers.sharded import in_shards
from jaxsbp.solvers.stepping import Failure, RunState, Step, run_on_host, run_traced, start_run
from jaxsbp.solvers.system import System, as_time

# The tableau's diagonal, and its part below that. The last stage is the result of the step.
GAMMA = 1 / 4
LOWER_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
    ]
)


def sdirk(
    problem: Any,
    u0: Any,
    t_final: Any,
    *,
    steps: int,
    t0: Any = 0.0,
    save_at: Any = None,
    progress: bool = False,
    method: str = "auto",
) -> Solution:
    """Integrate du/dt = rhs(t, u) by an L-stable implicit Runge-Kutta method, of order four.

    Each step solves in turn for five stages, of which the last is its result:

        Uᵢ = u + dt Σⱼ aᵢⱼ rhs(tⱼ, Uⱼ),    j ≤ i.

    Any step is stable for a linear problem, so the method suits diffusion. All aᵢᵢ are equal, so a
    constant matrix is factorised once for the whole run.

    Args:
        problem: A `Problem`, or any pytree with `.ops` and `.rhs(t, u)`.
        u0: The state at `t0`, of shape (N,) or (N, ...).
        t_final: The end of the run.
        steps: How many equal steps to take. Accuracy alone sets it.
        t0: The start of the run.
        save_at: The times of snapshots, in any order. A step ends exactly on each.
        progress: Whether to show a progress bar. There is none under a JAX transformation.
        method: The linear solver, as in `solve_steady`.

    Returns:
        The final state and the snapshots.

    Raises:
        SolverError: If a stage cannot be solved. Under a JAX transformation the result and its
            derivatives are NaN instead.

    Example:
        A cold square warms to the temperature of its boundary.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> run = sbp.sdirk(sbp.Diffusion(ops, 1.0, dirichlet=1.0), 0 * ops.mass, 1.0, steps=10)
        >>> round(float(run.u.min()), 4)
        1.0
    """
    steps, span = whole_number(steps, "steps", 1), time_span(t0, t_final, save_at)
    system, state, traced = start_run(problem, u0, span)
    solver = LinearSolver.choose(method, system, state.u, FactorCache(), span.t0, stepping=True)

    def run(system: System, step: Step, state: RunState) -> Solution | Failure:
        if traced:
            return run_traced(system, step, state, span, steps)

        def advance(t: Any, dt: Any, _: Any, state: RunState) -> RunState:
            return step(t, dt, state)

        return run_on_host(system, advance, state, span, steps, progress, compiled=False)

    with np.errstate(all="ignore"):
        pattern, count = system.pattern, len(state.u)
        if solver.sharded:
            assert pattern is not None
            padded = replace(system, positive=system.resident.positive)
            first = state._replace(u=to_shards(pattern, state.u))
            result = run(padded, partial(in_shards, _step, system), first)
            if isinstance(result, Solution):
                return restored(pattern, count, result)
            result = result._replace(u=np.asarray(from_shards(pattern, result.u, count)))
        # If GMRES has failed, "auto" goes on to the direct method.
        if not solver.sharded or solver.method == "auto":
            result = run(system, partial(_step, system, replace(solver, sharded=False)), state)
        if isinstance(result, Solution):
            return result
        raise SolverError(
            lost_positivity(problem, *result)
            or f"The implicit step from t = {result.t:.6g} did not converge. Raise steps. "
            "If it fails at that time again, the solution or the data are singular."
        )


def _step(system: System, solver: LinearSolver, t: Any, dt: Any, state: RunState) -> RunState:
    xp = namespace(system, t, dt, state)
    u = xp.asarray(state.u)
    if xp is np:
        u = _last_stage(system, solver, t, dt, u)
    else:
        # Only a traced run takes steps of length zero, which carry a derivative by the time alone.
        implicit = partial(_last_stage, system, solver, t, xp.where(dt == 0, 1.0, dt), u)
        explicit = u + dt * system.evolving(system.rhs(as_time(t), u), u)
        u = jax.lax.cond(dt == 0, lambda: explicit, implicit)
    return RunState(u, state.valid & xp.isfinite(u).all())


def _last_stage(system: System, solver: LinearSolver, t: Any, dt: Any, u: Any) -> Any:
    """Each stage is the steady state of rhs(t, U) - (U - known) / (γ dt)."""
    xp = namespace(system, t, dt, u)
    rates = xp.ones(len(u)) / (GAMMA * dt)

    def stage(state: tuple[Any, Any], number: Any) -> tuple[tuple[Any, Any], None]:
        (last, changes), row = state, xp.asarray(LOWER_TABLEAU)[number]
        known = u + xp.tensordot(row, changes, 1)
        shifted = system.shifted(as_time(t + (row.sum() + GAMMA) * dt), rates, known)
        found = None
        if xp is np and solver.cache and not system.linear:
            # The rate is first taken to be that of the stage before.
            guess = known + GAMMA * changes[number - 1] if number else last
            found = chord_root(shifted, guess, solver.cache)
        found = xp.asarray(implicit_root((shifted, last), solver)) if found is None else found
        own = (numbers == number).reshape(-1, *(1,) * u.ndim)
        return (found, changes + own * (found - known) / GAMMA), None

    numbers, state = np.arange(len(LOWER_TABLEAU)), (u, xp.zeros((len(LOWER_TABLEAU), *u.shape)))
    if xp is not np:
        return jax.lax.scan(stage, state, numbers)[0][0]
    for number in numbers:
        state = stage(state, number)[0] if np.isfinite(state[0]).all() else state
    return state[0]
