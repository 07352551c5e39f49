"""The steady state of diffusion with only Neumann conditions, which leave a constant open."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.core.checks import concrete, nan_unless
from jaxsbp.equations.conditions import Condition
from jaxsbp.equations.data import Datum, broadcast_fields
from jaxsbp.equations.problem import Problem
from jaxsbp.errors import InputError
from jaxsbp.linalg.products import MatrixProducts

# The share of the data that a source and the fluxes may leave unbalanced, beyond quadrature error.
MAX_IMBALANCE = 1e-3
# The relative round-off of that quadrature error.
ROUND_OFF = 1e-12
# Keeps data that are all zero from dividing by zero, and its square from underflowing.
TINY = 1e-100


class PinnedProblem(Problem):
    """rhs = matrix u + load, where a sink at one node makes the matrix regular."""

    matrix: MatrixProducts
    load: Float[Array, "nodes ..."]

    linear = True

    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        return self.matrix @ u + broadcast_fields(self.load, u, "The source or a boundary datum")

    def jacobian(self, t: Any, u: Any) -> MatrixProducts:
        return self.matrix


def steady_state(
    problem: Any, singular: Any, neumann: Condition, solve: Callable[[Any], Array]
) -> Float[Array, "nodes ..."]:
    """The steady state of a `Diffusion`, which has zero mean if it is `singular`: all Neumann."""
    ops, known = problem.ops, concrete(singular)
    if known is not None and not known:
        return solve(problem)
    given, matrix, volume = problem.load(0.0), problem.jacobian(0.0, None), ops.mass.sum()
    # A subclass may add a source of its own.
    load = problem.rhs(0.0, 0 * given)
    total, added = ops.integrate(load), ops.integrate(abs(load - given))
    balanced = _balanced(problem, neumann, total, added) & (not problem.moving)
    if known is not None and concrete(balanced) is not None and not balanced:
        raise InputError(
            "With a velocity, Neumann conditions alone do not fix a steady state. Give one "
            "boundary a Dirichlet condition."
            if problem.moving
            else "All boundaries are Neumann, and the source and the fluxes do not add up to "
            f"zero but to {concrete(total)}, so there is no steady state. Balance them, or give "
            "one boundary a Dirichlet condition."
        )
    # Once the load sums to zero, a sink at one node takes nothing and fixes the constant.
    sink = singular * matrix.diagonal() * (jnp.arange(len(ops.mass)) == ops.mass.argmax())
    u = solve(PinnedProblem(ops, matrix.add_diagonal(sink), load - singular * total / volume))
    return nan_unless(balanced | ~singular, u - singular * ops.integrate(u) / volume)


def _balanced(problem: Any, neumann: Condition, total: Array, added: Array) -> Any:
    """Whether the `total` of the load is zero. The cells' quadrature of s tells its error."""
    source = Datum(problem.source, "source", problem.ops.dim)
    ops, source, neumann, total = jax.lax.stop_gradient((problem.ops, source, neumann, total))
    s, f = (a.reshape(len(a), -1) for a in (source.at_nodes(ops, 0.0), neumann.at(ops, 0.0)))
    volume, size = ops.mass.sum(), ops.integrate(abs(s)) + ops.boundary.weights @ abs(f)
    level = size.max() / volume + TINY

    def square(field: int, shift: Array) -> Array:
        """∫(s + shift)² by the cells' quadrature. The difference of two gives ∫s."""
        if not callable(source.value):
            return ops.l2_error(s[:, field], lambda x: -shift) ** 2
        return ops.l2_error(0 * ops.mass, lambda x: source(x, 0.0).ravel()[field] + shift) ** 2

    fine = jnp.stack([square(k, level) - square(k, -level) for k in range(s.shape[1])])
    error = fine / (4 * level) - ops.integrate(s)
    allowed = MAX_IMBALANCE * (size + added.ravel()) + abs(error) + ROUND_OFF * level * volume
    return (abs(total.ravel() + error) <= allowed).all()
