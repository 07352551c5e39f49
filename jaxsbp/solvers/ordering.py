"""Step a large linear problem in the inner order of its matrix, which changes only the speed.

That saves two permutations in each product. The matrix can then be packed, or, if it is sharded,
the devices exchange only their halos.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsbp.core.padding import is_traced, pad, trim
from jaxsbp.core.shards import replicate
from jaxsbp.linalg.packing import pack
from jaxsbp.linalg.sparse import Pattern, SparseMatrix
from jaxsbp.solvers.schedule import Solution
from jaxsbp.solvers.system import System, as_time

# Up to this many nodes the matrix stays in cache, and its layout matters little.
PACK_ABOVE = 4096

_to_inner_order, _to_user_order = jax.jit(Pattern.to_inner_order), jax.jit(Pattern.to_user_order)


def reorder(system: System, u: Array) -> tuple[System, Array, Callable[[Solution], Solution]]:
    """The system and the state to step, and what takes their solution to the user's order."""
    pattern, matrix, fields = system.pattern, None, u.size // len(u)
    worthwhile = pattern is not None and (pattern.devices is not None or len(u) > PACK_ABOVE)
    if worthwhile and system.load is not None and system.jacobian is not None:
        matrix = system.jacobian(as_time(0.0), u)
    if not isinstance(matrix, SparseMatrix):
        return system, u, lambda solution: solution
    pattern = matrix.pattern
    product: Any = Partial(Pattern.multiply, pattern, matrix.blocks)
    if pattern.devices is None and (fields > 1 or not is_traced(matrix)):
        product = pack(matrix, fields)
    mass, state = (_to_inner_order(pattern, pad(a, len(pattern.order))) for a in (system.mass, u))
    system = replace(system, rhs=Partial(_rhs, pattern, product, system.load), mass=mass)
    return system, state, partial(_restore, pattern, len(u))


def _restore(pattern: Pattern, size: int, solution: Solution) -> Solution:
    u = trim(_to_user_order(pattern, solution.u), size)
    snapshots = replicate(solution.snapshots, pattern.devices)[:, pattern.rank[:size]]
    return Solution(u, solution.steps, solution.times, snapshots)


def _rhs(pattern: Pattern, product: Any, load: Any, t: Array, u: Array) -> Array:
    forcing = _to_inner_order(pattern, pad(replicate(load(t), pattern.devices), len(u)))
    return product(u) + forcing.reshape(forcing.shape + (1,) * (u.ndim - forcing.ndim))
