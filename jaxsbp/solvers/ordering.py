"""Step a problem in the inner order, if it is linear or in parts. Only the speed changes.

For du/dt = J u + load(t) that saves two permutations in each product, and J can be packed. Parts
then exchange only their halos. The state is padded, so similar clouds share their kernels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.core.numbering import from_shards, to_shards
from jaxsbp.core.padding import is_traced
from jaxsbp.core.part import Part
from jaxsbp.core.shards import by_parts, gathered, replicate
from jaxsbp.core.team import Team
from jaxsbp.linalg.packing import Packed, pack
from jaxsbp.linalg.pattern import Pattern
from jaxsbp.linalg.products import Matrix, MatrixProducts
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.solvers.resident import warn_of_whole_state
from jaxsbp.solvers.schedule import Solution
from jaxsbp.solvers.system import System, as_time

# Up to this many nodes the matrix stays in cache, and its layout matters little.
PACK_ABOVE = 4096


class Affine(eqx.Module):
    """rhs(t, u) = product(u) + load(t), in the inner order. A constant load is an array."""

    product: Callable[[Array], Array]
    load: Callable[[Any], Array] | Float[Array, "nodes ..."]

    def __call__(self, t: Any, u: Array) -> Array:
        load = (self.load(t) if callable(self.load) else self.load).astype(u.dtype)
        return self.product(u) + load.reshape(load.shape + (1,) * (u.ndim - load.ndim))


def reorder(system: System, u: Array) -> tuple[System, Array, Pattern | None]:
    """The system and the state to step, and the pattern whose inner order they are in, if any."""
    pattern, resident = system.pattern, system.resident
    if pattern is not None and system.load and system.jacobian and system.positive is None:
        load: Any = resident.load or Partial(_load, pattern, system.load)
        if not (is_traced(system) or _depends_on_time(system.load)):
            load = _load(pattern, system.load, as_time(0.0))
        rhs: Any = Affine(_product(system.jacobian(as_time(0.0), u)), load)
    elif pattern is None or (rhs := resident.rhs) is None:
        warn_of_whole_state(pattern)
        return system, u, None
    mass, state = (to_shards(pattern, a) for a in (system.mass, u))
    return (
        replace(system, rhs=rhs, mass=mass, nodes=None, positive=resident.positive),
        state,
        pattern,
    )


def _product(matrix: Matrix) -> Callable[[Array], Array]:
    if isinstance(matrix, MatrixProducts):
        factors = [(_product(left), _product(right)) for left, right in matrix.factors]
        return Partial(_sum_of_products, _product(matrix.plain), factors)
    pattern, team = matrix.pattern, Team(matrix.pattern.devices)
    if matrix.size <= PACK_ABOVE or is_traced(matrix):
        return Partial(Pattern.multiply, pattern, matrix.blocks)

    def one_part(part: Part, own: SparseMatrix) -> Packed:
        return pack(own.pattern.to_scipy(own.blocks), part=part)

    packed = team.put(team.each(one_part, team.get(matrix)))
    return packed if pattern.devices is None else Partial(_packed_product, pattern, packed)


def _packed_product(pattern: Pattern, packed: Packed, u: Array) -> Array:
    return by_parts(pattern.devices, Packed.__call__, packed, pattern.at_columns(u))


def _sum_of_products(plain: Callable, factors: list[Any], u: Array) -> Array:
    return sum((left(right(u)) for left, right in factors), plain(u))


def _depends_on_time(load: Callable[[Any], Array]) -> bool:
    program = jax.make_jaxpr(lambda t: load(t))(as_time(0.0)).jaxpr
    return any(atom is program.invars[0] for eqn in program.eqns for atom in eqn.invars)


def _load(pattern: Pattern, load: Callable[[Any], Array], t: Any) -> Array:
    return to_shards(pattern, load(t))


def restored(pattern: Pattern | None, count: int, solution: Solution) -> Solution:
    """The solution of a reordered system, in the user's order."""
    if pattern is None:
        return solution
    u = from_shards(pattern, solution.u, count)
    if is_traced(solution.snapshots):
        snapshots = replicate(solution.snapshots, pattern.devices)[:, pattern.rank[:count]]
    else:
        rank = np.asarray(pattern.rank)[:count]
        snapshots = jax.device_put(gathered(solution.snapshots)[:, rank])
    return Solution(u, solution.steps, solution.times, snapshots)
