"""The entries of S and R at which flux differencing takes a flux, and the sums over them.

Those of concrete operators are sorted once on the host, without their zeros, so that their sums
need no scatter. Those of traced operators are taken as they are stored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.construction.operators import Operators
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import AnyArray, is_traced, padded_size
from jaxsbp.core.shards import replicate
from jaxsbp.equations.compact import Packer
from jaxsbp.linalg.packing import in_strips
from jaxsbp.linalg.sparse import BLOCK, Pattern
from jaxsbp.linalg.strips import IN_BOUNDS

# The entries in a strip of one row. Shorter ones hold fewer zeros, but vectorise less well.
LENGTH = 16

Sum = Callable[[Array], Array]


class SkewRows(NamedTuple):
    """Strips of blocks of each Sₖ, with their rows and columns. `total` adds up a node's strips."""

    nodes: Int[Array, "strips height"]
    columns: Int[Array, "strips blocks width"]
    skew: tuple[Float[Array, "strips blocks height width"], ...]
    total: Sum


class BoundaryEntries(NamedTuple):
    """R, with the sums Σᵢ R_qi f_qi `to_points` and Σ_q B_q R_qi f_qi `to_nodes`."""

    points: Int[Array, " entries"]
    nodes: Int[Array, " entries"]
    values: Float[Array, " entries"]
    to_points: Sum
    to_nodes: Sum


class _Gathered(eqx.Module):
    """Sums of the terms that each row of a table lists. A place beyond the last counts as zero."""

    table: Int[AnyArray, "rows terms"]

    def __call__(self, terms: Array) -> Array:
        terms = jnp.concatenate([terms, jnp.zeros_like(terms[:1])])
        return terms.at[self.table].get(**IN_BOUNDS).sum(axis=1)


class _Scattered(eqx.Module):
    """Weighted sums of the terms with the same row."""

    rows: Int[Array, " terms"]
    weights: Any
    size: int = eqx.field(static=True)

    def __call__(self, terms: Array) -> Array:
        terms = terms if self.weights is None else (self.weights * terms.T).T
        return jax.ops.segment_sum(terms, self.rows, self.size)


def skew_rows(ops: Operators, packer: Packer | None) -> SkewRows:
    pattern, count = ops.skew[0].pattern, len(ops.mass)
    if packer is None:
        stored = _stored_rows(pattern, tuple(s.blocks for s in ops.skew), count)
        nodes, columns, skew = replicate(stored, pattern.devices)
        return SkewRows(nodes, columns, skew, _Scattered(nodes.ravel(), None, count))
    blocks = np.stack([np.asarray(s.blocks) for s in ops.skew], axis=-1)
    real = blocks.any(axis=-1)
    places = pattern.to_scipy(real * np.arange(1, real.size + 1).reshape(real.shape))[:count]
    strips = -(-np.diff(places.indptr) // LENGTH)
    room = packer.room(LENGTH * strips.sum(), real.size)
    entries = packer.order[places.indices], blocks.reshape(real.size, -1)[places.data - 1]
    (columns, skew), rows = in_strips(places.indptr, LENGTH, room, *entries)
    steps = np.arange(padded_size(strips.max(), 8 if packer.spare else 1))
    table = np.where(
        steps < strips[:, None], (np.cumsum(strips) - strips)[:, None] + steps, len(rows)
    )
    total = _Gathered(table[np.argsort(packer.order)].astype(np.int32))
    arrays = (
        packer.order[rows % count, None],
        columns[..., None],
        tuple(np.moveaxis(skew, 2, 0)[..., None, None]),
    )
    return SkewRows(*jax.device_put((*arrays, total)))


@kernel()
def _stored_rows(pattern: Pattern, skew: tuple[Array, ...], count: int) -> tuple[Any, ...]:
    """Node 0 stands in for the padding."""
    users = jnp.where(pattern.order < count, pattern.order, 0).reshape(-1, BLOCK)
    strips = tuple(s.reshape(*pattern.columns.shape, BLOCK, BLOCK) for s in skew)
    return users[pattern.rows], users[pattern.columns], strips


def boundary_entries(ops: Operators, packer: Packer | None) -> BoundaryEntries:
    count, rule = len(ops.mass), ops.boundary
    listed = rule.entries()
    arrays: Any = *listed[:2], *_where_weighted(listed[2], listed[0], rule.weights)
    if packer is None or is_traced(arrays):
        points, nodes, values, weighted = arrays
        sums = _Scattered(points, values, len(rule.weights)), _Scattered(nodes, weighted, count)
        return BoundaryEntries(points, nodes, values, *sums)
    kept = packer.kept(np.asarray(arrays[2]) != 0)
    points, nodes, values, weighted = (np.asarray(a)[kept] for a in arrays)
    each, room = np.arange(len(kept)), 2 * BLOCK * len(kept)
    inner = scipy.sparse.csr_array((values, (points, each)), (len(rule.weights), len(kept)))
    outer = scipy.sparse.csr_array((weighted, (each, nodes)), (len(kept), count))
    points, nodes, values = jax.device_put((points, nodes, values))
    return BoundaryEntries(
        points, nodes, values, packer.rows(inner, room), packer.to_nodes(outer, room)
    )


@kernel()
def _where_weighted(values: Array, points: Array, weights: Array) -> tuple[Array, Array]:
    """R without the padding points, and BR."""
    return values * (weights != 0)[points], values * weights[points]
