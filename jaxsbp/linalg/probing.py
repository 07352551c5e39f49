"""The sparse matrix of a Jacobian, by probing groups of columns that share no row.

See Curtis, Powell and Reid (1974). The Jacobian is taken to couple nodes within one stencil, then
two, then all of them. A product with a random vector tells whether the guess holds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.core.compilation import kernel
from jaxsbp.core.control import on_host, repeat, shaped
from jaxsbp.core.padding import is_traced, namespace, padded_size
from jaxsbp.core.shards import gathered
from jaxsbp.linalg.direct import Assembler, FactorCache, direct_solve
from jaxsbp.linalg.factorisation import Assembled
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.linalg.pattern import BLOCK, Pattern
from jaxsbp.linalg.sparse import SparseMatrix

# The share of a row's size by which a matrix may miss a product by autodiff. It is well above
# round-off, and well below any coupling that matters to Newton's method.
MAX_MISMATCH = 1e-11
# The distance, in stencils, that stands for a dense matrix.
DENSE = 3
# Up to this many unknowns, colouring saves few probes.
ALWAYS_DENSE = 512
# Up to this many unknowns, dense factors take about a second.
MAX_DENSE = 2048
# Colours to allocate, per entry of a row: a squared 2D pattern needs about 4 times 1.4.
COLOURS_PER_ENTRY = 6


def probed_solve(
    jacobian: AutodiffMap,
    pattern: Pattern | None,
    b: Any,
    transpose: bool,
    cache: FactorCache | None,
) -> tuple[Any, Any]:
    """x with Jx = b or Jᵀx = b, and whether J was recovered. x is NaN if not, or if singular."""

    def solve(assemble: Assembler, data: Any) -> tuple[Any, Any]:
        x, recovered = direct_solve(assemble, data, b.reshape(-1, 1), transpose, cache)
        return x.reshape(b.shape), recovered

    return with_probed(jacobian, pattern, solve, namespace(b).asarray(b) * np.nan)


def with_probed(
    jacobian: AutodiffMap,
    pattern: Pattern | None,
    use: Callable[[Assembler, Any], tuple[Any, Any]],
    failed: Any,
) -> tuple[Any, Any]:
    """The result of `use` for the recovered matrix, or else `failed`; and whether there was one.

    `use` takes an assembler and its data, and says with its result whether they gave a matrix.
    """
    count, size, xp = jacobian.rows, jacobian.u.size, namespace(jacobian, pattern, failed)
    first = DENSE if pattern is None or size <= ALWAYS_DENSE else 1
    last = DENSE if size <= MAX_DENSE else DENSE - 1
    max_colours = count
    if pattern is not None and last < DENSE:
        max_colours = min(count, int(COLOURS_PER_ENTRY * pattern.width))

    def attempt(state: tuple) -> tuple:
        distance = state[0]
        colours = on_host(partial(_colour, count), shaped(count, dtype=np.int32), pattern, distance)
        capacity = max_colours if is_traced(colours) else min(count, padded_size(colours.max() + 1))
        data = pattern, distance, colours, *_probe(jacobian, colours, capacity)
        return distance + 1, *use(_assemble, data)

    state = xp.asarray(first), failed, xp.asarray(False)
    if first <= last:
        state = repeat(xp, lambda state: (state[0] <= last) & ~state[2], attempt, state)
    return state[1:]


def _coupling(count: int, pattern: Pattern | None, distance: int) -> scipy.sparse.csr_array:
    """Which nodes lie within `distance` stencils of each other."""
    if pattern is None or distance == DENSE:
        return scipy.sparse.csr_array(np.ones((count, count), bool))
    pattern = jax.tree.map(gathered, pattern)
    used = pattern.mirror != np.arange(len(pattern.mirror))
    if (foreign := pattern.foreign) is not None:
        slots = np.arange(len(used)) % (len(used) // foreign.devices.size)
        used = (pattern.mirror != slots) & (slots < foreign.start)
    used[pattern.joined().diagonal] = True
    blocks: Any = np.broadcast_to(used[:, None, None], (len(used), BLOCK, BLOCK)).copy()
    near = SparseMatrix(pattern, blocks, count)._unsorted().sorted_indices()
    return near if distance == 1 else near @ near


def _colour(count: int, pattern: Pattern | None, distance: int) -> np.ndarray:
    """Greedy colours, different for any two columns with a row in common."""
    if distance == DENSE:
        return np.arange(count, dtype=np.int32)
    near = _coupling(count, pattern, distance)
    colours = np.zeros(count, np.int32)
    # Bit c of taken[i] says that row i has a column of colour c.
    taken = np.zeros(count, object)
    for column in range(count):
        rows = near.indices[near.indptr[column] : near.indptr[column + 1]]
        bits = np.bitwise_or.reduce(taken[rows])
        lowest_free = ~bits & (bits + 1)
        taken[rows] |= np.array(lowest_free, object)
        colours[column] = lowest_free.bit_length() - 1
    return colours


@kernel("capacity", iterative=True)
def _probe(
    jacobian: AutodiffMap, colours: Int[Array, " nodes"], capacity: int
) -> tuple[Float[Array, "capacity fields nodes fields"], Array, Array]:
    """J times the indicator of each colour and field; and a random v with Jv."""
    shape, count = jacobian.u.shape, len(colours)
    fields = jacobian.u.size // count
    product = jacobian.product()

    def probe(index: Array, products: Array) -> Array:
        colour, field = jnp.divmod(index, fields)
        seed = (colours == colour)[:, None] & (jnp.arange(fields) == field)
        result = product(seed.astype(np.float64).reshape(shape))
        return products.at[colour, field].set(result.reshape(count, fields))

    probes = fields * jnp.minimum(colours.max() + 1, capacity)
    products = jax.lax.fori_loop(0, probes, probe, jnp.zeros((capacity, fields, count, fields)))
    v = jnp.asarray(random_field(shape))
    return products, v.ravel(), product(v).ravel()


def _assemble(data: tuple) -> Assembled | None:
    """The matrix that the probes describe, or None if it is not the Jacobian."""
    pattern, distance, colours, products, v, expected = data
    if colours.max() >= len(products):
        return None
    near = _coupling(len(colours), pattern, distance)
    rows = np.repeat(np.arange(len(colours)), np.diff(near.indptr))
    blocks = products[colours[near.indices], :, rows, :].swapaxes(1, 2)
    matrix = scipy.sparse.bsr_array((blocks, near.indices, near.indptr), (len(v), len(v))).tocsr()
    matrix.eliminate_zeros()
    with np.errstate(invalid="ignore"):
        wrong = abs(matrix @ v - expected) > MAX_MISMATCH * (abs(matrix) @ abs(v))
    order = np.arange(len(colours)) if pattern is None else pattern.order[: len(colours)]
    return None if wrong.any() else Assembled(matrix, order)
