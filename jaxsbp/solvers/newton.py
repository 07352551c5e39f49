"""Newton's method with a line search, and the derivative of its root.

Where Newton steps fail, it turns to pseudo-transient continuation (Kelley and Keyes 1998): steps
of backward Euler with a local time step, whose Courant number grows until they are Newton's again.
The constants below steer the path to a root, which is then found to `STEP_TOLERANCE`.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.control import repeat
from jaxsbp.core.linear import linear_map
from jaxsbp.core.numbering import from_shards, to_shards
from jaxsbp.core.padding import is_traced, namespace, on_device
from jaxsbp.core.progress import report
from jaxsbp.linalg.fields import per_node, random_field, weighted_norm
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.solvers.linear import LinearSolver
from jaxsbp.solvers.sharded import in_shards
from jaxsbp.solvers.system import System, as_time

# An iteration that has not converged by now needs a better start.
MAX_ITERATIONS = 100
# Convergence is quadratic, so a relative step of this size leaves an error near round-off.
STEP_TOLERANCE = 1e-8
# A step this far below the start ends the approach to a solution that is zero.
ROUND_OFF = 1e-15
# A linear problem is done when its residual has fallen this much, and is refined otherwise.
LINEAR_TOLERANCE = 1e-9
# Armijo's customary share of the predicted decrease.
SUFFICIENT_DECREASE = 1e-4
# Thirty halvings: a direction that gives no decrease by then gives none.
MIN_STEP_LENGTH = 2.0**-30
# A step that the line search cuts below this length is poor.
POOR_STEP_LENGTH = 0.2
# A poor Newton step counts as one failure, and a rejected one or a failed solve as two.
# Continuation starts at two failures, and the iteration ends beyond this many.
MAX_FAILURES = 6
# The Courant numbers at which continuation starts, and beyond which it is Newton's method again.
FIRST_COURANT = 1.0
LAST_COURANT = 1e5
# The Courant number grows by this factor after a full step, and falls by it after a poor one.
COURANT_FACTOR = 4.0
# The share by which one step may lower what must stay positive.
MAX_RELATIVE_DROP = 0.25

RUNNING, CONVERGED, UNSOLVABLE, STALLED = range(4)


class Iterate(NamedTuple):
    """The state of the iteration. `damping` is one over the Courant number, or 0 for Newton."""

    u: Any
    residual: Any
    iterations: Any
    status: Any
    damping: Any = None
    failures: Any = None


def newton(system: System, u0: Any, solver: LinearSolver) -> Iterate:
    """Solve rhs(0, u) = 0. With damping, a step is one of backward Euler with local time steps."""
    xp = namespace(system, u0, as_time(0.0))
    if system.one_solve:
        return _refine(xp, system, u0.shape, solver)
    if solver.sharded:
        assert system.pattern is not None
        start = to_shards(system.pattern, u0)
        first, step = in_shards(_first, system, start), partial(in_shards, _iterate, system, start)
        last = repeat(xp, partial(_unfinished, xp), step, first)
        # If GMRES has failed, "auto" goes on to the direct method.
        if xp is jnp or solver.method == "gmres" or last.status == CONVERGED:
            u, residual = (from_shards(system.pattern, a, len(u0)) for a in last[:2])
            return last._replace(u=u, residual=residual)
    u0 = xp.asarray(u0)
    step = partial(_iterate, system, solver, u0)
    return repeat(xp, partial(_unfinished, xp), step, _first(system, solver, u0))


def _residual(xp: Any, system: System, u: Any, last: Any) -> Any:
    """rhs(0, u), or NaN if what must stay positive has dropped too far since `last`."""
    near = system.is_admissible(u, last, 1 - MAX_RELATIVE_DROP)
    rate = system.rhs(as_time(0.0), on_device(xp.where(near, u, last)))
    return nan_unless(near, xp.asarray(rate))


def _first(system: System, _: LinearSolver, u0: Any) -> Iterate:
    xp = namespace(system, u0, as_time(0.0))
    zero, residual = xp.zeros((), int), _residual(xp, system, u0, u0)
    return Iterate(u0, residual, zero, zero + RUNNING, xp.zeros(()), zero)


def _iterate(system: System, solver: LinearSolver, u0: Any, last: Iterate) -> Iterate:
    t = as_time(0.0)
    xp = namespace(system, u0, t)
    norm = partial(weighted_norm, xp.abs(xp.asarray(system.mass)))
    at, undamped, shift, shifted = on_device(last.u), last.damping == 0, 0.0, system
    if xp is jnp or not undamped:
        rates = last.damping * _inverse_time_steps(system, last.u, last.residual)
        shift, shifted = system.evolving(rates, u0), system.shifted(t, rates, at)
    step = -xp.asarray(solver.solve(shifted, t, at, last.residual, transpose=False))
    solved = xp.isfinite(norm(step))
    # In the norm of M, the fine part of a graded cloud would hardly count.
    moved, size, start = (xp.sqrt((v**2).sum()) for v in (step, last.u, u0))
    small = moved <= STEP_TOLERANCE * size + ROUND_OFF * start

    def decreased(length: Any, trial: Any) -> Any:
        """Armijo's condition, on the residual of the backward Euler step."""
        unsteady = trial - shift * length * step
        wanted = (1 - SUFFICIENT_DECREASE * length) * norm(last.residual)
        return (length <= 1) & (norm(unsteady) < wanted)

    def searching(state: tuple) -> Any:
        return solved & ~small & ~decreased(*state) & (state[0] > MIN_STEP_LENGTH)

    def halve(state: tuple) -> tuple:
        return state[0] / 2, _residual(xp, system, last.u + state[0] / 2 * step, last.u)

    # The search starts from 2, so that its first halving tries the full step.
    length, trial = repeat(xp, searching, halve, (xp.asarray(2.0), last.residual))
    done = small & undamped
    taken = solved & (done | decreased(length, trial))
    if system.linearized is not None:
        # A flow that full Newton steps cannot reach is better followed in time.
        taken &= done | ~undamped | (length >= 1)
    poor = ~small & (~taken | (length < POOR_STEP_LENGTH))
    failures = last.failures + (undamped | ~solved) * poor * xp.where(taken, 1, 2)
    given_up = ~taken & (undamped | ~solved) & (failures > MAX_FAILURES)
    status = xp.where(given_up, xp.where(solved, STALLED, UNSOLVABLE), RUNNING)
    return Iterate(
        xp.where(taken, last.u + xp.minimum(length, 1.0) * step, last.u),
        xp.where(taken, trial, last.residual),
        last.iterations + 1,
        xp.where(solved & done, CONVERGED, status),
        _damping(xp, last.damping, poor & (failures > 1), length >= 1),
        failures,
    )


def _refine(xp: Any, system: System, shape: tuple[int, ...], solver: LinearSolver) -> Iterate:
    """Solve a linear problem from zero, and again for its residual until that is small."""
    t, zero = as_time(0.0), on_device(np.zeros(shape))
    scale = per_node(xp.abs(xp.asarray(system.mass)), zero)
    first = xp.asarray(system.rhs(t, zero))

    def iterate(last: Iterate) -> Iterate:
        step = xp.asarray(solver.solve(system, t, zero, last.residual, transpose=False))
        u = last.u - step
        residual = xp.asarray(system.rhs(t, on_device(u)))
        squares = [step**2, last.u**2, *(scale * r**2 for r in (first, last.residual, residual))]
        moved, size, start, before, now = xp.sqrt(xp.stack([square.sum() for square in squares]))
        done = (moved <= STEP_TOLERANCE * size) | (now <= LINEAR_TOLERANCE * start)
        failure = xp.where(xp.isfinite(moved), STALLED, UNSOLVABLE)
        going = xp.where(now < (1 - SUFFICIENT_DECREASE) * before, RUNNING, failure)
        return Iterate(u, residual, last.iterations + 1, xp.where(done, CONVERGED, going))

    return repeat(
        xp, partial(_unfinished, xp), iterate, Iterate(xp.asarray(zero), first, 0, RUNNING)
    )


def _unfinished(xp: Any, last: Iterate) -> Any:
    if xp is np:
        report(f"step {last.iterations}, residual {abs(last.residual).max():.1e}")
    return (last.status == RUNNING) & (last.iterations < MAX_ITERATIONS)


def _damping(xp: Any, last: Any, poor: Any, full: Any) -> Any:
    """The damping of the next step: more after a poor one, and less after a full one."""
    lowered = xp.where(full, last / COURANT_FACTOR, last)
    raised = xp.where(last == 0, 1 / FIRST_COURANT, last * COURANT_FACTOR)
    return xp.where(poor, raised, lowered * (lowered * LAST_COURANT > 1))


def _inverse_time_steps(system: System, u: Any, residual: Any) -> Array:
    """1 / dt at each node for a Courant number of 1. The speed comes from J on a random field."""
    h = abs(system.mass) ** (1 / system.dim)
    image = AutodiffMap(system.rhs, as_time(0.0), jnp.asarray(u))(random_field(u.shape))
    speed, forcing = (jnp.sqrt(jnp.mean((per_node(h, u) * v) ** 2)) for v in (image, residual))
    # Where waves are slow or absent, the forcing must not change the state by more than its size.
    return jnp.maximum(speed, forcing / jnp.maximum(abs(u).max(), 1)) / h


@eqx.filter_custom_jvp
def implicit_root(arguments: tuple[System, Array], solver: LinearSolver) -> Array:
    """The u with rhs(0, u) = 0, or NaN. Its derivative is du = -J⁻¹ ∂rhs."""
    last = newton(*arguments, solver)
    return on_device(nan_unless(last.status == CONVERGED, last.u))


@implicit_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (system, _), solver = primals
    u, t = implicit_root(*primals), as_time(0.0)
    name = "rhs" if system.unassembled is None else "unassembled"
    rhs, tangent = getattr(system, name), getattr(tangents[0][0], name)
    _, change = eqx.filter_jvp(lambda rhs: rhs(t, u), (rhs,), (tangent,))
    change = on_device(np.zeros(u.shape)) if change is None else change

    def solve(transpose: bool, b: Any) -> Any:
        """-J⁻¹b or -J⁻ᵀb."""
        x = solver.solve(system, t, u, b, transpose)
        xp = namespace(x, u)
        return nan_unless(xp.isfinite(xp.asarray(u)).all(), -xp.asarray(x))

    forward, backward = partial(solve, False), partial(solve, True)
    if not is_traced(system, u):
        return u, linear_map(forward, backward, change, u.shape)
    return u, jax.lax.custom_linear_solve(
        lambda v: -jax.jvp(lambda u: rhs(t, u), (u,), (v,))[1],
        change,
        solve=lambda _, b: forward(b),
        transpose_solve=lambda _, b: backward(b),
    )
