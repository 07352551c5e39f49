"""Step a linear problem, du/dt = J u + load(t), in the inner order of J. Only the speed changes.

That saves two permutations in each product. The matrix can then be packed, or, if it is sharded,
the devices exchange only their halos. The state is padded, so similar clouds share their kernels.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced, pad, trim
from jaxsbp.core.shards import gathered, replicate
from jaxsbp.linalg.packing import pack
from jaxsbp.linalg.products import Matrix, MatrixProducts
from jaxsbp.linalg.sparse import Pattern
from jaxsbp.solvers.schedule import Solution
from jaxsbp.solvers.system import System, as_time

# Up to this many nodes the matrix stays in cache, and its layout matters little.
PACK_ABOVE = 4096

_to_inner_order, _to_user_order = kernel()(Pattern.to_inner_order), kernel()(Pattern.to_user_order)


class Affine(eqx.Module):
    """rhs(t, u) = product(u) + load(t), in the inner order. A constant load is an array."""

    product: Callable[[Array], Array]
    load: Callable[[Any], Array] | Float[Array, "nodes ..."]

    def __call__(self, t: Any, u: Array) -> Array:
        load = (self.load(t) if callable(self.load) else self.load).astype(u.dtype)
        return self.product(u) + load.reshape(load.shape + (1,) * (u.ndim - load.ndim))


def reorder(system: System, u: Array) -> tuple[System, Array, Callable[[Solution], Solution]]:
    """The system and the state to step, and what takes their solution to the user's order."""
    if system.load is None or system.jacobian is None or system.positive is not None:
        return system, u, lambda solution: solution
    matrix = system.jacobian(as_time(0.0), u)
    pattern = matrix.pattern
    mass, state = (_in_inner_order(pattern, a) for a in (system.mass, u))
    if is_traced(system) or _depends_on_time(system.load):
        load: Any = Partial(_load, pattern, system.load)
    else:
        load = _load(pattern, system.load, as_time(0.0))
    rhs = Affine(_product(matrix), load)
    return (
        replace(system, rhs=rhs, mass=mass, nodes=None),
        state,
        partial(_restore, pattern, len(u)),
    )


def _product(matrix: Matrix) -> Callable[[Array], Array]:
    if isinstance(matrix, MatrixProducts):
        factors = [(_product(left), _product(right)) for left, right in matrix.factors]
        return Partial(_sum_of_products, _product(matrix.plain), factors)
    if matrix.pattern.devices is None and matrix.size > PACK_ABOVE and not is_traced(matrix):
        return pack(matrix._in_inner_order())
    return Partial(Pattern.multiply, matrix.pattern, matrix.blocks)


def _sum_of_products(plain: Callable, factors: list[Any], u: Array) -> Array:
    return sum((left(right(u)) for left, right in factors), plain(u))


def _depends_on_time(load: Callable[[Any], Array]) -> bool:
    program = jax.make_jaxpr(lambda t: load(t))(as_time(0.0)).jaxpr
    return any(atom is program.invars[0] for eqn in program.eqns for atom in eqn.invars)


def _in_inner_order(pattern: Pattern, u: Any) -> Array:
    return _to_inner_order(pattern, pad(u, len(pattern.order)))


def _load(pattern: Pattern, load: Callable[[Any], Array], t: Any) -> Array:
    return _in_inner_order(pattern, replicate(load(t), pattern.devices))


def _restore(pattern: Pattern, size: int, solution: Solution) -> Solution:
    u = trim(_to_user_order(pattern, solution.u), size)
    if is_traced(solution.snapshots):
        snapshots = replicate(solution.snapshots, pattern.devices)[:, pattern.rank[:size]]
    else:
        rank = np.asarray(pattern.rank)[:size]
        snapshots = jax.device_put(gathered(solution.snapshots, pattern.devices)[:, rank])
    return Solution(u, solution.steps, solution.times, snapshots)
