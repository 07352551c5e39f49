"""Hairer and Wanner's L-stable, singly diagonally implicit Runge-Kutta method of order four."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from jaxsbp.core.checks import nan_unless, whole_number
from jaxsbp.core.padding import is_traced, namespace
from jaxsbp.errors import SolverError
from jaxsbp.linalg.direct import Memo
from jaxsbp.solvers.linear import LinearSolver
from jaxsbp.solvers.newton import root
from jaxsbp.solvers.positivity import lost_positivity
from jaxsbp.solvers.schedule import Chunk, Solution, chunks, scanned, time_span
from jaxsbp.solvers.system import System, instant, prepare_run

# The tableau's diagonal, and its part below that. The last stage is the result of the step.
GAMMA = 1 / 4
BELOW = np.array(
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
    """du/dt = rhs(t, u) from u(t0) = u0, by five stages Uᵢ = u + dt Σⱼ aᵢⱼ rhs(tⱼ, Uⱼ).

    Any step is stable for a linear problem, so accuracy alone sets `steps`. `method` is that of
    `solve_steady`, and the other arguments are those of `rk4`.

    Raises:
        SolverError: if a stage cannot be solved. Under a JAX transformation the result and its
            derivatives are NaN instead.
    """
    steps, span = whole_number(steps, "steps", 1), time_span(t0, t_final, save_at)
    system, u, traced = prepare_run(problem, u0, span.t0)
    step = partial(_step, system, LinearSolver.choose(method, system, u, Memo(), span.t0))
    if traced or is_traced(span):
        u, snapshots, total = scanned(step, u, span, steps, lambda u: u)
        ok = span.valid & (system.mass > 0).all()
        times = jnp.asarray(span.save_at)
        return Solution(nan_unless(ok, u), total, times, nan_unless(ok, snapshots))
    schedule, _, total = chunks(span, steps)
    saved = np.empty((len(span.save_at), *u.shape))
    with tqdm(total=total, unit="step", disable=not progress) as bar, np.errstate(all="ignore"):
        for chunk in map(Chunk._make, zip(*schedule, strict=True)):
            for index in range(chunk.count):
                last, u = u, step(chunk, index, u)
                if not (np.isfinite(u).all() and system.admits(u)):
                    t = chunk.start + index * chunk.dt
                    raise SolverError(
                        lost_positivity(problem, t, chunk.dt, last)
                        or f"The implicit step from t = {t:.6g} did not converge. Raise steps. "
                        "If it fails at that time again, the solution or the data are singular."
                    )
                bar.update()
            if chunk.slot < len(saved):
                saved[chunk.slot] = u
    return Solution(jax.device_put(u), total, *jax.device_put((span.save_at, saved)))


def _step(system: System, solver: LinearSolver, chunk: Chunk, index: Any, u: Array) -> Array:
    """Each stage is the steady state of rhs(t, U) - (U - known) / (γ dt)."""
    xp = namespace(system, chunk, index, u)
    # Only a traced run takes steps of length zero, which carry a derivative by the time alone.
    empty = chunk.dt == 0
    dt, t, u = xp.where(empty, 1.0, chunk.dt), chunk.start + index * chunk.dt, xp.asarray(u)
    rates = xp.ones(len(u)) / (GAMMA * dt)

    def stage(state: tuple[Any, Any], number: Any) -> tuple[tuple[Any, Any], None]:
        (last, changes), row = state, xp.asarray(BELOW)[number]
        known = u + xp.tensordot(row, changes, 1)
        shifted = system.shifted(instant(t + (row.sum() + GAMMA) * dt), rates, known)
        found = xp.asarray(root((shifted, last), solver))
        return (found, changes + xp.multiply.outer(numbers == number, found - known) / GAMMA), None

    numbers, state = np.arange(len(BELOW)), (u, xp.zeros((len(BELOW), *u.shape)))
    if xp is np:
        for number in numbers:
            state = stage(state, number)[0] if np.isfinite(state[0]).all() else state
        return state[0]
    explicit = u + chunk.dt * system.rhs(instant(t), u)
    return jax.lax.cond(empty, lambda: explicit, lambda: jax.lax.scan(stage, state, numbers)[0][0])
