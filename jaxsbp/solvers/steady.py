"""Steady states by Newton's method, differentiated implicitly."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.errors import SolverError
from jaxsbp.solvers.control import namespace, nan_unless, repeat
from jaxsbp.solvers.linear import choose_method, solve_linear
from jaxsbp.solvers.system import System, instant, per_node, prepare

# A damped iteration that has not converged by now is crawling, and needs a better start.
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

RUNNING, CONVERGED, UNSOLVABLE, STALLED = range(4)


class Iterate(NamedTuple):
    u: Any
    residual: Any
    iterations: Any
    status: Any


def solve_steady(
    problem: Any, u0: Any = None, *, method: str = "auto"
) -> Float[Array, "nodes ..."]:
    """The u with rhs(0, u) = 0. Its derivative is du = -J⁻¹ ∂rhs, with J = ∂rhs/∂u.

    Args:
        problem: a pytree with `.ops` and `.rhs(t, u)`.
        u0: where Newton's method starts, by default a zero scalar field. A linear problem takes
            only the shape from it.
        method: "direct" factorises J on the host, "gmres" stays on the device, and "auto" is
            direct wherever the factors fit.

    Raises:
        SolverError: if J is singular or the iteration fails. Under a JAX transformation the
            result and its derivatives are NaN instead.
    """
    system, u, traced = prepare(problem, u0)
    method = choose_method(method, system, u)
    if traced:
        return _root((system, u), method)
    with np.errstate(over="ignore", invalid="ignore"):
        last = _newton(system, u, method)
    if last.status != CONVERGED:
        raise SolverError(_diagnosis(last, system, method))
    return jax.device_put(last.u)


def _newton(system: System, u0: Any, method: str) -> Iterate:
    t = instant(0.0)
    xp = namespace(system, u0, t)
    u0 = xp.zeros(u0.shape) if system.linear else xp.asarray(u0)
    weights = per_node(xp.abs(xp.asarray(system.mass)), u0)

    def norm(v: Any) -> Any:
        return xp.sqrt(xp.sum(weights * v**2))

    def residual(u: Any) -> Any:
        return xp.asarray(system.rhs(t, jax.device_put(u)))

    def iterate(last: Iterate) -> Iterate:
        at = jax.device_put(last.u)
        step = -xp.asarray(solve_linear(system, t, at, last.residual, method, transpose=False))
        solved = xp.isfinite(norm(step))
        small = norm(step) <= SMALL_STEP * norm(last.u) + ROUND_OFF * norm(u0)

        def decreased(length: Any, trial: Any) -> Any:
            return norm(trial) < (1 - DECREASE * length) * norm(last.residual)

        def searching(state: tuple) -> Any:
            return solved & ~small & ~decreased(*state) & (state[0] > SHORTEST_STEP)

        def halve(state: tuple) -> tuple:
            return state[0] / 2, residual(last.u + state[0] / 2 * step)

        length, trial = repeat(xp, searching, halve, (xp.asarray(2.0), last.residual))
        done = small | (system.linear & (norm(trial) <= LINEAR_REDUCTION * norm(first.residual)))
        status = xp.where(decreased(length, trial), RUNNING, STALLED)
        status = xp.where(solved, xp.where(done, CONVERGED, status), UNSOLVABLE)
        return Iterate(last.u + xp.minimum(length, 1.0) * step, trial, last.iterations + 1, status)

    def going(last: Iterate) -> Any:
        return (last.status == RUNNING) & (last.iterations < MOST_ITERATIONS)

    first = Iterate(u0, residual(u0), 0, RUNNING)
    return repeat(xp, going, iterate, first)


@eqx.filter_custom_jvp
def _root(arguments: tuple[System, Array], method: str) -> Array:
    last = _newton(*arguments, method)
    return jax.device_put(nan_unless(last.status == CONVERGED, last.u))


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (system, _), method = primals
    u, t = _root(*primals), instant(0.0)
    _, change = eqx.filter_jvp(lambda rhs: rhs(t, u), (system.rhs,), (tangents[0][0].rhs,))
    if change is None:
        change = jnp.zeros_like(u)
    du = jax.lax.custom_linear_solve(
        lambda v: jax.jvp(lambda u: system.rhs(t, u), (u,), (v,))[1],
        -change,
        solve=lambda _, b: solve_linear(system, t, u, b, method, transpose=False),
        transpose_solve=lambda _, b: solve_linear(system, t, u, b, method, transpose=True),
    )
    return u, nan_unless(jnp.isfinite(u).all(), du)


def _diagnosis(last: Iterate, system: System, method: str) -> str:
    start = "" if system.linear else " If the problem is nonlinear, give a u0 nearer the solution."
    if last.status != UNSOLVABLE:
        outcome = "stalled" if last.status == STALLED else "had not converged"
        return (
            f"Newton's method {outcome} after {last.iterations} steps, with a largest residual of "
            f"{np.abs(last.residual).max():.3g}. Check that a steady state exists.{start}"
        )
    posed = (
        "Check that the boundary conditions fix the steady state: closed streamlines, or a "
        "velocity of zero, leave it open."
    )
    if method == "gmres":
        return f'GMRES did not converge. Try method="direct". {posed}{start}'
    cause = "The Jacobian is singular or not finite"
    if system.jacobian is None:
        remedy = 'needs method="gmres"' if method == "direct" else "GMRES did not converge"
        cause += f", or it reaches beyond two stencils and {remedy}"
    return f"{cause}. {posed}{start}"
