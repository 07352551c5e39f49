"""Vectorised work on rows of integers and on ragged groups."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from jaxsbp.core.team import WHOLE, Team


def row_hashes(rows: Int[np.ndarray, "... columns"]) -> np.ndarray:
    """A 64-bit hash of each row, mixed as in SplitMix64, which stands for the row itself."""
    key = np.zeros(rows.shape[:-1], np.uint64)
    for column in np.moveaxis(rows, -1, 0):
        key = key + column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        key = (key ^ key >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ key >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(31)
    return key


def lookup(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted value in a sorted array, or -1."""
    if not len(ordered):
        return np.full(wanted.shape, -1)
    position = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[position] == wanted, position, -1)


def find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The first position of each wanted value among unsorted keys, or -1."""
    order = np.argsort(keys, kind="stable")
    return np.append(order, -1)[lookup(keys[order], wanted)]


def distinct(indices: np.ndarray) -> Int[np.ndarray, " distinct"]:
    """The indices that occur, in rising order. It takes no sort."""
    return np.flatnonzero(np.bincount(indices.ravel()))


def ranks(counts: Int[np.ndarray, " groups"]) -> Int[np.ndarray, " members"]:
    """0, 1, ... within each of the consecutive groups."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def matching_pairs(groups: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (i, j) with groups[j] == wanted[i], in order of i."""
    order = np.argsort(groups, kind="stable")
    start, stop = (np.searchsorted(groups[order], wanted, side) for side in ("left", "right"))
    query = np.repeat(np.arange(len(wanted)), stop - start)
    return query, order[start[query] + ranks(stop - start)]


def group_argmax(groups: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The index of the highest score in each group that is present, the first if tied."""
    order = np.lexsort((-score, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def padded_rows(
    groups: np.ndarray, values: np.ndarray, shape: tuple[int, int], fill: int
) -> np.ndarray:
    """The values of each group in one padded row. The groups come sorted."""
    result = np.full(shape, fill, np.int32)
    result[groups, ranks(np.bincount(groups))] = values
    return result


def group_min(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The least value in each group, and infinity in an empty one."""
    result = np.full(count, np.inf)
    np.minimum.at(result, groups, values)
    return result


def incidence(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def adjacency(a: np.ndarray, b: np.ndarray, count: int) -> scipy.sparse.csr_array:
    """The symmetric adjacency matrix of the pairs (a, b)."""
    return incidence(np.concatenate([a, b]), np.concatenate([b, a]), (count, count))


def components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    return connected_components(adjacency(a, b, count), directed=False)[1]


def compact_order(points: np.ndarray, group: int, team: Team = WHOLE) -> np.ndarray:
    """An order in which each run of `group` points lies close together, by median splits.

    Once there are runs enough, the parts of the team split a share of them each.
    """
    levels = ((len(points) - 1) // group).bit_length()
    shared = min((team.size - 1).bit_length(), levels)
    order, start = _median_splits(points, np.array([0]), group, shared)
    ends = np.append(start, len(points))

    def finish(runs: slice) -> np.ndarray:
        own = order[ends[runs.start] : ends[runs.stop]]
        starts = start[runs] - ends[runs.start]
        return own[_median_splits(points[own], starts, group, levels - shared)[0]]

    return team.divided(finish, len(start))


def _median_splits(
    points: np.ndarray, start: np.ndarray, group: int, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """The order, and the starts of its runs, after the given runs are halved `levels` times."""
    order = place = np.arange(len(points))
    here = points.T.copy()
    for _ in range(levels if len(points) else 0):
        counts = np.diff(start, append=len(points))
        low = np.minimum.reduceat(here, start, axis=1)
        width = np.maximum.reduceat(here, start, axis=1) - low
        # The bias settles the axis of a square group, which round-off would otherwise pick.
        axis = np.argmax(width.T * (1 + 1e-6 * np.arange(len(here))), axis=1)
        each, first = np.arange(len(start)), start.repeat(counts)
        along = here.take(len(points) * axis.repeat(counts) + place)
        along -= low[axis, each].repeat(counts)
        fraction = along / np.maximum(width[axis, each], 1e-300).repeat(counts)
        # Keys that end in their own places need no stable argsort, which is several times slower.
        key, bits = (each << 25).repeat(counts), int(counts.max()).bit_length()
        key = (key + (fraction * 2**24 + 0.3).astype(int) << bits) + place - first
        moved = first + (np.sort(key) & (1 << bits) - 1)
        order, here = order[moved], here.take(moved, axis=1)
        halves = start + -(-counts // (2 * group)) * group
        start = np.union1d(start, halves[counts > group])
    return order, start


def in_threads(function: Callable[[Any], Any], batches: Sequence[Any]) -> list[Any]:
    """`function` of each batch. NumPy releases the interpreter, so all cores work."""
    if len(batches) == 1:
        return [function(batches[0])]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool:
        return list(pool.map(function, batches))


def batches(rows: np.ndarray, entries: int) -> list[np.ndarray]:
    """The rows in batches that fit the cache, if each needs this many entries of work space."""
    count = min(len(rows) * entries // 2**18 + 1, len(rows))
    return np.array_split(rows, count) if count else []
