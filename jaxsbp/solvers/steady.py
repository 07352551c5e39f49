"""Steady states, differentiated implicitly."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.padding import is_traced, on_device
from jaxsbp.core.progress import display
from jaxsbp.errors import SolverError
from jaxsbp.linalg.direct import FactorCache
from jaxsbp.solvers.linear import LinearSolver
from jaxsbp.solvers.members import is_built_in, is_steady, own_member
from jaxsbp.solvers.newton import CONVERGED, STALLED, UNSOLVABLE, Iterate, implicit_root, newton
from jaxsbp.solvers.system import System, as_system, as_time, checked_problem


def solve_steady(
    problem: Any, u0: Any = None, *, method: str = "auto", progress: bool = False
) -> Float[Array, "nodes ..."]:
    """The steady state: the u with rhs(0, u) = 0.

    A linear problem takes one solve with J = ∂rhs/∂u, and a nonlinear one Newton's method.
    Derivatives come from du = -J⁻¹ ∂rhs at the solution, and not from the iterations, so a
    gradient costs one more linear solve.

    Args:
        problem: A `Problem`, or any pytree with `.ops` and `.rhs(t, u)`.
        u0: Where Newton's method starts. The default is the state of the problem's
            `fastest_inflow` at every node, or else a zero field of shape (N,). A linear problem
            takes only the shape from it.
        method: How to solve with J. "direct" is sparse LU on the host, "gmres" stays on the
            device, and "auto" is direct wherever the factors fit in memory. On several devices
            it tries "gmres" first for a scalar matrix, since only that runs in shards.
        progress: Whether to show the largest residual after each step, and when the solve is
            compiling. A traced solve has no residual to show.

    Returns:
        u, in the shape of `u0`.

    Raises:
        SolverError: If J is singular or the iteration fails. Under a JAX transformation the
            result and its derivatives are NaN instead.

    Example:
        The solution of ∂u/∂x = 1 with u = 0 at the inflow is u = x.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> u = sbp.solve_steady(sbp.Advection(ops, [1.0, 0.0], source=1.0))
        >>> bool(abs(u - nodes[:, 0]).max() < 1e-10)
        True
    """
    with display(progress, "solve_steady"):
        return _steady_state(problem, u0, method)


def _steady_state(problem: Any, u0: Any, method: str) -> Array:
    def solve(problem: Any) -> Array:
        start = _default_start(problem) if u0 is None else u0
        system, u, traced = as_system(problem, start, steady=True)
        solver = LinearSolver.choose(method, system, u, _factor_cache(system, traced))
        if traced:
            return implicit_root((system, u), solver)
        with np.errstate(over="ignore", invalid="ignore"):
            last = newton(system, u, solver)
        if last.status != CONVERGED:
            raise SolverError(_diagnosis(last, system, solver.method))
        return on_device(last.u)

    own = own_member(checked_problem(problem), "steady_state")
    if not callable(own):
        try:
            return solve(problem)
        except SolverError:
            # An inherited `steady_state` may yet fix a constant that this problem leaves open.
            own = getattr(problem, "steady_state", None)
            if callable(own) and is_steady(problem, u := own(solve)):
                return u
            raise
    u = own(solve)
    if is_built_in(problem):
        return u
    steady = is_steady(problem, u)
    if is_traced(steady):
        return nan_unless(steady, u)
    return u if steady else solve(problem)


def steady_adjoint(problem: Any, u: Array, slope: Any) -> np.ndarray:
    """The ψ with Jᵀψ = slope at a steady state. A `steady_state` may put another J in its place."""
    if callable(own := own_member(problem, "steady_state")):

        def solve(v: Array, regular: Any) -> Array:
            nonlocal problem
            problem = regular
            return v

        (slope,) = jax.vjp(lambda v: own(partial(solve, v)), u)[1](slope)
    system, u, _ = as_system(problem, u, steady=True)
    solver = LinearSolver.choose("auto", system, u, FactorCache())
    adjoint = np.asarray(solver.solve(system, as_time(0.0), u, np.asarray(slope), transpose=True))
    if not np.isfinite(adjoint).all():
        raise SolverError(
            "The adjoint cannot be solved for. Check that the steady state is unique."
        )
    return adjoint


def _factor_cache(system: System, traced: bool) -> FactorCache:
    """A differentiated solve leaves its factors with the plan, for the next step of a descent."""
    if system.jacobian and system.pattern and not is_traced(system.pattern):
        return FactorCache(system.pattern.order, lasting=traced)
    return FactorCache()


def _default_start(problem: Any) -> Any:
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
