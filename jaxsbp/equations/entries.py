"""The entries of S and R at which flux differencing takes a flux, and the sums over them.

Those of concrete operators are sorted once on the host, without their zeros, so that their sums
need no scatter. Those of traced operators are taken as they are stored. With several parts, each
has its own entries, in its own numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.construction.boundary import trace_entries
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.traces import Trace
from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import devices_in
from jaxsbp.core.padding import AnyArray, is_traced
from jaxsbp.core.shards import by_parts
from jaxsbp.equations.compact import Packer
from jaxsbp.linalg.packing import in_strips
from jaxsbp.linalg.pattern import BLOCK, Pattern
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


def skew_rows(ops: Operators) -> SkewRows:
    pattern, count, skew = ops.skew[0].pattern, len(ops.mass), tuple(s.blocks for s in ops.skew)
    if Packer.serves(ops):
        return Packer.each(ops, _sorted_rows, pattern, skew)
    nodes, columns, strips, rows = _stored_rows(pattern, skew, count)
    size = count if pattern.halo is None else BLOCK * pattern.halo.start
    return SkewRows(nodes, columns, strips, _Scattered(rows, None, size))


def _sorted_rows(packer: Packer, pattern: Pattern, skew: tuple[np.ndarray, ...]) -> SkewRows:
    order, count, part = packer.order, len(packer.order), packer.part
    if (halo := pattern.halo) is not None:
        order, count = np.arange(BLOCK * halo.end, dtype=np.int32), BLOCK * halo.start
    blocks = np.stack(skew, axis=-1)
    real = blocks.any(axis=-1)
    places = pattern.to_scipy(real * np.arange(1, real.size + 1).reshape(real.shape))[:count]
    strips = -(-np.diff(places.indptr) // LENGTH)
    room = packer.room(LENGTH * strips.sum(), real.size)
    entries = order[places.indices], blocks.reshape(real.size, len(skew))[places.data - 1]
    (columns, values), rows = in_strips(places.indptr, LENGTH, room, *entries, part=part)
    steps = np.arange(part.padded_size(strips.max(), 8 if packer.spare else 1))
    table = np.where(
        steps < strips[:, None], (np.cumsum(strips) - strips)[:, None] + steps, len(rows)
    )
    total = _Gathered(table[np.argsort(order[:count])].astype(np.int32))
    arrays = (
        order[rows % count, None],
        columns[..., None],
        tuple(np.moveaxis(values, 2, 0)[..., None, None]),
    )
    return SkewRows(*jax.device_put((*arrays, total)))


@kernel()
def _stored_rows(pattern: Pattern, skew: tuple[Array, ...], count: int) -> tuple[Any, ...]:
    def one_part(pattern: Pattern, skew: tuple[Array, ...], count: Array) -> tuple[Any, ...]:
        if pattern.halo is None:
            # Node 0 stands in for the padding.
            numbers = jnp.where(pattern.order < count, pattern.order, 0).reshape(-1, BLOCK)
        else:
            numbers = jnp.arange(BLOCK * pattern.halo.end, dtype=np.int32).reshape(-1, BLOCK)
        strips = tuple(s.reshape(*pattern.columns.shape, BLOCK, BLOCK) for s in skew)
        nodes = numbers[pattern.rows]
        return nodes, numbers[pattern.columns], strips, nodes.ravel()

    return by_parts(pattern.devices, one_part, pattern, skew, shared=(count,))


def boundary_entries(ops: Operators) -> BoundaryEntries:
    rule, halo = ops.boundary, getattr(ops.boundary._trace.numbering, "halo", None)
    count = len(rule.weights) // (1 if halo is None else halo.devices.size)
    arrays = _stored_entries(rule._trace, rule.weights)
    if Packer.serves(ops) and not is_traced(arrays):
        return Packer.each(ops, partial(_sorted_entries, count), *arrays)
    points, nodes, values, weighted = arrays
    to_nodes = _Scattered(nodes, weighted, len(ops.mass) if halo is None else halo.end)
    return BoundaryEntries(points, nodes, values, _Scattered(points, values, count), to_nodes)


def _sorted_entries(count: int, packer: Packer, *arrays: np.ndarray) -> BoundaryEntries:
    kept = packer.kept(arrays[2] != 0)
    points, nodes, values, weighted = (a[kept] for a in arrays)
    each, room = np.arange(len(kept)), 2 * BLOCK * len(kept)
    inner = scipy.sparse.csr_array((values, (points, each)), (count, len(kept)))
    outer = scipy.sparse.csr_array((weighted, (each, nodes)), (len(kept), len(packer.order)))
    points, nodes, values = jax.device_put((points, nodes, values))
    return BoundaryEntries(
        points, nodes, values, packer.rows(inner, room), packer.to_nodes(outer, room)
    )


@kernel()
def _stored_entries(trace: Trace, weights: Array) -> tuple[Array, ...]:
    """The points and nodes of R, its values without the padding points, and those of BR."""

    def one_part(trace: Trace, weights: Array) -> tuple[Array, ...]:
        points, nodes, values = trace_entries(trace)
        return points, nodes, values * (weights != 0)[points], values * weights[points]

    return by_parts(devices_in(trace.numbering), one_part, trace, weights)
