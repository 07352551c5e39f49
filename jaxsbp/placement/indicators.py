"""A steady state, an estimate of its error, and the share that each node has in that error.

The estimate is the distance from a reference solution. The shares are dual-weighted residuals
(Becker and Rannacher 2001): what the scheme leaves of the reference's equations at a node, times
the part of the adjoint that the cells' polynomials miss there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxsbp.construction.operators import Operators
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.linalg.fields import per_node
from jaxsbp.placement.objectives import evaluated, finite
from jaxsbp.placement.reference import as_function, finer_operators
from jaxsbp.solvers.steady import solve_steady, steady_adjoint
from jaxsbp.solvers.system import as_time, checked_problem

Goal = Callable[[Any, Array], Any]


class Solved(NamedTuple):
    problem: Any
    u: Float[Array, "nodes ..."]

    @staticmethod
    def on(
        ops: Operators, make_problem: Callable[[Operators], Any], last: "Solved | None"
    ) -> "Solved":
        problem = checked_problem(make_problem(ops))
        return Solved(problem, solve_steady(problem, last and last.at(ops)))

    def at(self, ops: Operators) -> np.ndarray:
        """The state at other nodes. Where a fit gives no state, the nearest node's serves."""
        own, nodes = self.problem.ops, np.asarray(ops.nodes)
        u = np.array(own.interpolate(self.u, nodes))
        valid = np.isfinite(u).reshape(len(u), -1).all(axis=1)
        if callable(positive := getattr(self.problem, "positive", None)):
            for values in positive(u).values():
                valid &= np.asarray(values) > 0
        u[~valid] = np.asarray(self.u)[KDTree(own.nodes).query(nodes[~valid])[1]]
        return u


class Assessment(NamedTuple):
    """`reference` is the better solution, and `errors` go as the spacing to the power `order`."""

    solved: Solved
    reference: Solved
    estimate: float
    errors: Float[np.ndarray, " nodes"]
    order: int


def assessed(
    ops: Operators, make_problem: Callable[[Operators], Any], goal: Goal | None, last: Solved | None
) -> Assessment:
    solved, degree = Solved.on(ops, make_problem, last), ops.degree
    fine = finer_operators(ops.nodes, ops.domain, degree, TUNING.adaptive_reference_factor)
    reference, (problem, u) = Solved.on(fine, make_problem, solved), solved
    better, mass = reference.at(ops), per_node(np.asarray(ops.mass), u)
    if goal is None:
        estimate, slope = ops.l2_error(u, as_function(fine, reference.u)), mass * (u - better)
    else:
        value, slope = jax.value_and_grad(lambda u: _output(goal, problem, u))(u)
        estimate = abs(_output(goal, *reference) - value)
    if not finite((estimate, slope)):
        raise InputError(
            "The error has no finite estimate. Check that the goal and its gradient by u are "
            "finite, and that make_problem uses the operators that it is given."
        )
    residual = mass * np.asarray(problem.rhs(as_time(0.0), jax.device_put(better)))
    weight = np.asarray(ops.misfit.distance(steady_adjoint(problem, u, slope) / mass))
    errors = np.abs(residual * weight).reshape(len(u), -1).sum(axis=1)
    return Assessment(solved, reference, float(estimate), errors, 2 * degree + 1 + ops.dim)


def _output(goal: Goal, problem: Any, u: Array) -> Array:
    return evaluated(lambda _: goal(problem, u), problem.ops, "goal")
