"""A linear problem is stepped in its matrix's own order: packed, or with halos between devices."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsbp.core.padding import is_traced, pad, trim
from jaxsbp.core.shards import replicate, shard
from jaxsbp.linalg.packing import pack
from jaxsbp.linalg.sparse import Pattern, SparseMatrix
from jaxsbp.solvers.schedule import Solution
from jaxsbp.solvers.system import System, instant

# Up to this many nodes the matrix stays in cache, and its layout matters little.
PACK_ABOVE = 4096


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
        snapshots = replicate(solution.snapshots, self.pattern.devices)[
            :, self.pattern.rank[: self.size]
        ]
        return Solution(u, solution.steps, solution.times, snapshots)


def stepping_order(system: System, u: Array) -> Ordered:
    """The inner order, if the problem is rhs = J u + load(t), and is large or in shards."""
    pattern = system.pattern
    worthwhile = pattern is not None and (pattern.devices is not None or len(u) > PACK_ABOVE)
    if not worthwhile or system.load is None or system.jacobian is None:
        return Ordered(system, u, None, len(u))
    t, fields = instant(0.0), u.size // len(u)
    if not isinstance(matrix := system.jacobian(t, u), SparseMatrix):
        return Ordered(system, u, None, len(u))
    product: Any = Partial(Pattern.multiply, matrix.pattern, matrix.blocks)
    if matrix.pattern.devices is None and (fields > 1 or not is_traced(matrix)):
        product = pack(matrix, fields)
    pattern = matrix.pattern
    mass, state = (_inner(pattern, pad(a, len(pattern.order))) for a in (system.mass, u))
    return Ordered(
        replace(system, rhs=Partial(_rhs, pattern, product, system.load), mass=mass),
        state,
        pattern,
        len(u),
    )


def _rhs(pattern: Pattern, product: Any, load: Any, t: Array, u: Array) -> Array:
    forcing = _inner(pattern, pad(replicate(load(t), pattern.devices), len(u)))
    return product(u) + forcing.reshape(forcing.shape + (1,) * (u.ndim - forcing.ndim))


@jax.jit
def _inner(pattern: Pattern, u: Array) -> Array:
    return shard(u[pattern.order], pattern.devices)


@jax.jit
def _outer(pattern: Pattern, u: Array) -> Array:
    return replicate(u, pattern.devices)[pattern.rank]
