"""A linear problem is stepped in its matrix's own order, where only halos pass between devices."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsbp.padding import pad, trim
from jaxsbp.shards import split, whole
from jaxsbp.solvers.schedule import Solution
from jaxsbp.solvers.system import System, instant
from jaxsbp.sparse import Pattern, SparseMatrix


class Ordered(NamedTuple):
    """A system and its state, with the pattern whose order they are in, if not the user's."""

    system: System
    state: Array
    pattern: Pattern | None
    size: int

    def restored(self, solution: Solution) -> Solution:
        if self.pattern is None:
            return solution
        u = trim(_outer(self.pattern, solution.u), self.size)
        snapshots = whole(solution.snapshots, self.pattern.mesh)[:, self.pattern.rank[: self.size]]
        return Solution(u, solution.steps, solution.times, snapshots)


def stepping_order(problem: Any, system: System, u: Array, *, traced: bool) -> Ordered:
    """The inner order, if the problem is rhs = J u + load(t) and its rows are in shards."""
    divided = system.pattern is not None and system.pattern.mesh is not None
    if not (divided and system.linear and system.jacobian and hasattr(problem, "load")):
        return Ordered(system, u, None, len(u))
    t = instant(0.0)
    matrix = system.jacobian(t, u)
    load = (
        eqx.filter_closure_convert(lambda t: problem.load(t), t)
        if traced
        else Partial(_load, problem)
    )
    pattern = matrix.pattern
    mass, state = (_inner(pattern, pad(a, len(pattern.order))) for a in (system.mass, u))
    return Ordered(
        replace(system, rhs=Partial(_rhs, matrix, load), mass=mass), state, pattern, len(u)
    )


def _load(problem: Any, t: Array) -> Array:
    return problem.load(t)


def _rhs(matrix: SparseMatrix, load: Any, t: Array, u: Array) -> Array:
    forcing = _inner(matrix.pattern, pad(whole(load(t), matrix.pattern.mesh), len(u)))
    return (matrix.pattern.multiply(matrix.blocks, u).T + forcing.T).T


@jax.jit
def _inner(pattern: Pattern, u: Array) -> Array:
    return split(u[pattern.order], pattern.mesh)


@jax.jit
def _outer(pattern: Pattern, u: Array) -> Array:
    return whole(u, pattern.mesh)[pattern.rank]
