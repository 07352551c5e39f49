"""Newton's method, with pseudo-transient continuation where it falters, and its derivative."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.control import repeat
from jaxsbp.core.padding import namespace
from jaxsbp.linalg.direct import Memo
from jaxsbp.solvers.arnoldi import AutodiffMap
from jaxsbp.solvers.linear import LinearSolver
from jaxsbp.solvers.system import System, instant, per_node

# An iteration that has not converged by now is crawling, and needs a better start.
MOST_ITERATIONS = 100
# Convergence is quadratic, so a relative step of this size leaves an error near round-off.
SMALL_STEP = 1e-8
# A step this far below the start ends the approach to a solution that is zero.
ROUND_OFF = 1e-15
# A linear problem is done when its residual has fallen this much, and is refined otherwise.
LINEAR_REDUCTION = 1e-9
# Armijo's customary share of the predicted decrease.
DECREASE = 1e-4
# Thirty halvings: a direction that gives no decrease by then gives none.
SHORTEST_STEP = 2.0**-30
# A step that is cut below this has faltered. Continuation starts when plain steps do so twice.
SHORT_STEP = 0.2
# The Courant numbers at which continuation starts, and beyond which it is Newton's method again.
FIRST_COURANT = 1.0
LAST_COURANT = 1e5
# The Courant number grows by this after a full step, and falls by this after a short one.
GROWTH = 4.0
# Short plain steps count as one fault, and refused ones and failed solves as two.
MOST_FAULTS = 6
# The share by which one step may lower what must stay positive.
MOST_FALL = 0.25

RUNNING, CONVERGED, UNSOLVABLE, STALLED = range(4)


class Iterate(NamedTuple):
    """`damping` is one over the Courant number."""

    u: Any
    residual: Any
    iterations: Any
    status: Any
    damping: Any
    faults: Any


def newton(system: System, u0: Any, solver: LinearSolver) -> Iterate:
    """Solve rhs(0, u) = 0. With damping, a step is one of backward Euler with local time steps."""
    t = instant(0.0)
    xp = namespace(system, u0, t)
    u0 = xp.zeros(u0.shape) if system.linear else xp.asarray(u0)
    if xp is np and solver.memo is None:
        solver = replace(solver, memo=Memo())
    weights = per_node(xp.abs(xp.asarray(system.mass)), u0)

    def norm(v: Any) -> Any:
        return xp.sqrt(xp.sum(weights * v**2))

    def residual(u: Any, last: Any) -> Any:
        """NaN for a u that falls too far from the last."""
        near = system.admits(u, last, 1 - MOST_FALL)
        rate = system.rhs(t, jax.device_put(xp.where(near, u, last)))
        return nan_unless(near, xp.asarray(rate))

    def iterate(last: Iterate) -> Iterate:
        at, plain, shift, shifted = jax.device_put(last.u), last.damping == 0, 0.0, system
        if not system.linear and (xp is jnp or not plain):
            rates = last.damping * _rates(system, last.u, last.residual)
            shift, shifted = per_node(rates, u0), system.shifted(t, rates, at)
        step = -xp.asarray(solver.solve(shifted, t, at, last.residual, transpose=False))
        solved = xp.isfinite(norm(step))
        # In the norm of M, the fine part of a graded cloud would hardly count.
        moved, size, start = (xp.linalg.norm(v.ravel()) for v in (step, last.u, u0))
        small = moved <= SMALL_STEP * size + ROUND_OFF * start

        def decreased(length: Any, trial: Any) -> Any:
            unsteady = trial - shift * length * step
            return (length <= 1) & (norm(unsteady) < (1 - DECREASE * length) * norm(last.residual))

        def searching(state: tuple) -> Any:
            return solved & ~small & ~decreased(*state) & (state[0] > SHORTEST_STEP)

        def halve(state: tuple) -> tuple:
            return state[0] / 2, residual(last.u + state[0] / 2 * step, last.u)

        length, trial = repeat(xp, searching, halve, (xp.asarray(2.0), last.residual))
        done = small & plain
        done |= system.linear & (norm(trial) <= LINEAR_REDUCTION * norm(first.residual))
        taken = solved & (done | decreased(length, trial))
        if system.linearized is not None:
            # A flow that plain steps cannot reach in full is better followed in time.
            taken &= done | ~plain | (length >= 1)
        faltered = ~small & (~taken | (length < SHORT_STEP))
        faults = last.faults + (plain | ~solved) * faltered * xp.where(taken, 1, 2)
        hopeless = ~taken & (plain | ~solved) & (system.linear | (faults > MOST_FAULTS))
        failure = xp.where(hopeless, xp.where(solved, STALLED, UNSOLVABLE), RUNNING)
        return Iterate(
            xp.where(taken, last.u + xp.minimum(length, 1.0) * step, last.u),
            xp.where(taken, trial, last.residual),
            last.iterations + 1,
            xp.where(solved & done, CONVERGED, failure),
            _damping(xp, last.damping, faltered & (faults > 1), length >= 1) * (not system.linear),
            faults,
        )

    def going(last: Iterate) -> Any:
        return (last.status == RUNNING) & (last.iterations < MOST_ITERATIONS)

    first = Iterate(u0, residual(u0, u0), 0, RUNNING, xp.zeros(()), xp.zeros((), int))
    return repeat(xp, going, iterate, first)


def _damping(xp: Any, last: Any, faltered: Any, full: Any) -> Any:
    eased = xp.where(full, last / GROWTH, last)
    raised = xp.where(last == 0, 1 / FIRST_COURANT, last * GROWTH)
    return xp.where(faltered, raised, eased * (eased * LAST_COURANT > 1))


def _rates(system: System, u: Any, residual: Any) -> Array:
    """1 / dt at each node for a Courant number of 1. The speed comes from J on a rough field."""
    h = abs(system.mass) ** (1 / system.dim)
    rough = np.random.default_rng(0).standard_normal(u.shape)
    image = AutodiffMap(system.rhs, instant(0.0), jnp.asarray(u))(rough)
    speed, forcing = (jnp.sqrt(jnp.mean((per_node(h, u) * v) ** 2)) for v in (image, residual))
    # Where waves are slow or absent, the forcing must not change the state by more than its size.
    return jnp.maximum(speed, forcing / jnp.maximum(abs(u).max(), 1)) / h


@eqx.filter_custom_jvp
def root(arguments: tuple[System, Array], solver: LinearSolver) -> Array:
    """The u with rhs(0, u) = 0, or NaN. Its derivative is du = -J⁻¹ ∂rhs."""
    last = newton(*arguments, solver)
    return jax.device_put(nan_unless(last.status == CONVERGED, last.u))


@root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (system, _), solver = primals
    u, t = root(*primals), instant(0.0)
    _, change = eqx.filter_jvp(lambda rhs: rhs(t, u), (system.rhs,), (tangents[0][0].rhs,))
    if change is None:
        change = jnp.zeros_like(u)
    du = jax.lax.custom_linear_solve(
        lambda v: jax.jvp(lambda u: system.rhs(t, u), (u,), (v,))[1],
        -change,
        solve=lambda _, b: solver.solve(system, t, u, b, transpose=False),
        transpose_solve=lambda _, b: solver.solve(system, t, u, b, transpose=True),
    )
    return u, nan_unless(jnp.isfinite(u).all(), du)
