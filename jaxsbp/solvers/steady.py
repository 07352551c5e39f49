"""Steady states, differentiated implicitly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.padding import is_traced
from jaxsbp.errors import SolverError
from jaxsbp.solvers.linear import LinearSolver
from jaxsbp.solvers.newton import CONVERGED, STALLED, UNSOLVABLE, Iterate, newton, root
from jaxsbp.solvers.shortcuts import is_library, is_steady, shortcut
from jaxsbp.solvers.system import System, checked_problem, prepare


def solve_steady(
    problem: Any, u0: Any = None, *, method: str = "auto"
) -> Float[Array, "nodes ..."]:
    """The u with rhs(0, u) = 0. Its derivative is du = -J⁻¹ ∂rhs, with J = ∂rhs/∂u.

    Args:
        problem: a pytree with `.ops` and `.rhs(t, u)`.
        u0: where Newton's method starts, by default the problem's `fastest_inflow` everywhere, or
            else a zero scalar field. A linear problem takes only the shape from it.
        method: "direct" factorises J on the host, "gmres" stays on the device, and "auto" is
            direct wherever the factors fit.

    Raises:
        SolverError: if J is singular or the iteration fails. Under a JAX transformation the
            result and its derivatives are NaN instead.
    """

    def solve(problem: Any) -> Array:
        system, u, traced = prepare(problem, _start(problem) if u0 is None else u0)
        solver = LinearSolver.choose(method, system, u)
        if traced:
            return root((system, u), solver)
        with np.errstate(over="ignore", invalid="ignore"):
            last = newton(system, u, solver)
        if last.status != CONVERGED:
            raise SolverError(_diagnosis(last, system, solver.method))
        return jax.device_put(last.u)

    own = shortcut(checked_problem(problem), "steady_state")
    if not callable(own):
        try:
            return solve(problem)
        except SolverError:
            # One that was dropped may yet fix what this problem leaves open.
            own = getattr(problem, "steady_state", None)
            if callable(own) and is_steady(problem, u := own(solve)):
                return u
            raise
    u = own(solve)
    if is_library(problem):
        return u
    steady = is_steady(problem, u)
    if is_traced(steady):
        return nan_unless(steady, u)
    return u if steady else solve(problem)


def _start(problem: Any) -> Any:
    fastest = getattr(problem, "fastest_inflow", None)
    if not callable(fastest) or (state := fastest(0.0)[1]) is None:
        return None
    return jnp.broadcast_to(state, (len(problem.ops.mass), *state.shape))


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
