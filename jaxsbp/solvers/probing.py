"""A sparse Jacobian from autodiff, by probing groups of columns that share no row.

The Jacobian is taken to couple nodes within one stencil, then two, then all of them. A product
with a random vector tells whether the guess holds.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.core.control import on_host, repeat, shaped
from jaxsbp.core.padding import is_traced, namespace, padded_size
from jaxsbp.linalg.direct import Assembled, Memo, direct_solve
from jaxsbp.linalg.sparse import BLOCK, Pattern, SparseMatrix
from jaxsbp.solvers.arnoldi import AutodiffMap
from jaxsbp.solvers.shortcuts import MISMATCH

# The reach, in stencils, that stands for a dense matrix.
DENSE = 3
# Up to this many unknowns, colouring saves few probes.
ALWAYS_DENSE = 512
# Up to this many unknowns, dense factors take about a second.
LARGEST_DENSE = 2048
# Colours to make room for, per entry of a row: a squared 2D pattern needs about 4 times 1.4.
COLOURS_PER_ENTRY = 6


def probed_solve(
    jacobian: AutodiffMap, pattern: Pattern | None, b: Any, transpose: bool, memo: Memo | None
) -> tuple[Any, Any]:
    """x with Jx = b or Jᵀx = b, and whether J was recovered. x is NaN if not, or if singular."""
    count, xp = len(b), namespace(jacobian, pattern, b)
    first = DENSE if pattern is None or b.size <= ALWAYS_DENSE else 1
    last = DENSE if b.size <= LARGEST_DENSE else DENSE - 1
    most = count
    if pattern is not None and last < DENSE:
        most = min(count, int(COLOURS_PER_ENTRY * pattern.width))

    def attempt(state: tuple) -> tuple:
        reach = state[0]
        colours = on_host(partial(_colour, count), shaped(count, dtype=np.int32), pattern, reach)
        room = most if is_traced(colours) else min(count, padded_size(colours.max() + 1))
        data = pattern, reach, colours, *_probe(jacobian, colours, room)
        x, recovered = direct_solve(_assemble, data, b.reshape(-1, 1), transpose, memo)
        return reach + 1, x.reshape(b.shape), recovered

    state = xp.asarray(first), xp.full(b.shape, np.nan, np.float64), xp.asarray(False)
    if first <= last:
        state = repeat(xp, lambda state: (state[0] <= last) & ~state[2], attempt, state)
    return state[1:]


def _coupling(count: int, pattern: Pattern | None, reach: int) -> scipy.sparse.csr_array:
    """Which nodes lie within `reach` stencils of each other."""
    if pattern is None or reach == DENSE:
        return scipy.sparse.csr_array(np.ones((count, count), bool))
    used = np.asarray(pattern.mirror) != np.arange(len(pattern.mirror))
    used[pattern.diagonal] = True
    blocks: Any = np.broadcast_to(used[:, None, None], (len(used), BLOCK, BLOCK)).copy()
    near = SparseMatrix(pattern, blocks, count).to_scipy()
    return near if reach == 1 else near @ near


def _colour(count: int, pattern: Pattern | None, reach: int) -> np.ndarray:
    """Greedy colours, different for any two columns with a row in common."""
    if reach == DENSE:
        return np.arange(count, dtype=np.int32)
    near = _coupling(count, pattern, reach)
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


@eqx.filter_jit
def _probe(
    jacobian: AutodiffMap, colours: Int[Array, " nodes"], room: int
) -> tuple[Float[Array, "room fields nodes fields"], Array, Array]:
    """J times the indicator of each colour and field; and a random v with Jv."""
    shape, count = jacobian.u.shape, len(colours)
    fields = jacobian.u.size // count
    product = jacobian.product()

    def probe(index: Array, products: Array) -> Array:
        colour, field = jnp.divmod(index, fields)
        seed = (colours == colour)[:, None] & (jnp.arange(fields) == field)
        result = product(seed.astype(np.float64).reshape(shape))
        return products.at[colour, field].set(result.reshape(count, fields))

    probes = fields * jnp.minimum(colours.max() + 1, room)
    products = jax.lax.fori_loop(0, probes, probe, jnp.zeros((room, fields, count, fields)))
    v = jnp.asarray(np.random.default_rng(0).standard_normal(shape))
    return products, v.ravel(), product(v).ravel()


def _assemble(data: tuple) -> Assembled | None:
    """The matrix that the probes describe, or None if it is not the Jacobian."""
    pattern, reach, colours, products, v, expected = data
    if colours.max() >= len(products):
        return None
    near = _coupling(len(colours), pattern, reach)
    rows = np.repeat(np.arange(len(colours)), np.diff(near.indptr))
    blocks = products[colours[near.indices], :, rows, :].swapaxes(1, 2)
    matrix = scipy.sparse.bsr_array((blocks, near.indices, near.indptr), (len(v), len(v))).tocsr()
    matrix.eliminate_zeros()
    with np.errstate(invalid="ignore"):
        wrong = abs(matrix @ v - expected) > MISMATCH * (abs(matrix) @ abs(v))
    order = np.arange(len(colours)) if pattern is None else pattern.order[: len(colours)]
    return None if wrong.any() else Assembled(matrix, order, blocks.shape[1])
