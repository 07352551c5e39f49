"""Nested dissection (George 1973): the order of elimination, and where each entry goes in it.

It depends on the pattern alone, so it serves every matrix of an optimisation.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

# A smaller range of unknowns costs more in Python than its dissection saves.
MAX_LEAF_SIZE = 400

# Runs of consecutive unknowns, each as its place in a front and in the update of a child.
Runs = list[tuple[slice, slice]]


class Front(NamedTuple):
    """The unknowns that are eliminated together, and the `rest` to which they are coupled.

    The matrix's `entries` go to `places` in A₁₁, A₂₁ and A₁₂, which are stored by columns, one
    after the other. Each of the `children` has its runs among the own unknowns, and among the rest.
    """

    own: slice
    rest: Int[np.ndarray, " rest"]
    entries: Int[np.ndarray, " entries"]
    places: Int[np.ndarray, " entries"]
    children: list[tuple[Runs, Runs]]


class Dissection:
    """`order` lists the unknowns by median splits, in runs of `unit`. Children come first.

    Of a `symmetric` matrix, only the lower triangle is placed.
    """

    def __init__(
        self, matrix: scipy.sparse.csr_array, order: np.ndarray, unit: int, symmetric: bool
    ) -> None:
        self.symmetric, self._pattern = symmetric, (matrix.indptr, matrix.indices)
        parts = _separators(matrix, order, unit)
        self.order = np.concatenate([own for own, _ in parts])
        sizes = [len(own) for own, _ in parts]
        rows, columns = _ranked(matrix, self.order)
        kept = np.flatnonzero(rows >= columns) if symmetric else np.arange(len(rows))
        labels = np.repeat(np.arange(len(parts), dtype=np.min_scalar_type(len(parts))), sizes)
        owner = labels[np.minimum(rows[kept], columns[kept])]
        ends = np.cumsum(np.bincount(owner, minlength=len(parts)))
        groups = np.split(kept[np.argsort(owner, kind="stable")], ends[:-1])
        self.fronts: list[Front] = []
        pending: list[np.ndarray] = []
        for (own, count), stop, entries in zip(parts, np.cumsum(sizes), groups, strict=True):
            span, children = slice(stop - len(own), stop), [pending.pop() for _ in range(count)]
            front = _front(span, entries, rows[entries], columns[entries], children, len(order))
            self.fronts.append(front)
            pending.append(front.rest)

    def serves(self, matrix: scipy.sparse.csr_array, symmetric: bool) -> bool:
        same = map(np.array_equal, self._pattern, (matrix.indptr, matrix.indices))
        return symmetric == self.symmetric and all(same)


def _ranked(matrix: scipy.sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each entry, as places in `order`."""
    rank = np.argsort(order).astype(matrix.indices.dtype)
    return np.repeat(rank, np.diff(matrix.indptr)), rank[matrix.indices]


def _separators(
    matrix: scipy.sparse.csr_array, order: np.ndarray, unit: int
) -> list[tuple[np.ndarray, int]]:
    """Each front's own unknowns and its number of children."""
    row, column = _ranked(matrix, order)
    farthest, free, parts = np.arange(len(order), dtype=row.dtype), np.ones(len(order), bool), []
    np.maximum.at(farthest, np.minimum(row, column), np.maximum(row, column))

    def visit(low: int, high: int) -> None:
        own, split = low + np.flatnonzero(free[low:high]), high - low > max(MAX_LEAF_SIZE, unit)
        if split:
            middle = low + -(-(high - low) // (2 * unit)) * unit
            own = own[(own < middle) & (farthest[own] >= middle)]
            free[own] = False
            visit(low, middle)
            visit(middle, high)
        parts.append((order[own], 2 * split))

    visit(0, len(order))
    return parts


def _front(
    own: slice,
    entries: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    children: list[np.ndarray],
    count: int,
) -> Front:
    marked, place = np.zeros(count, bool), np.empty(count, np.intp)
    for indices in (rows, columns, *children):
        marked[indices] = True
    rest, size = own.stop + np.flatnonzero(marked[own.stop :]), own.stop - own.start
    place[own], place[rest] = np.arange(size), np.arange(len(rest))
    below, beside = rows >= own.stop, columns >= own.stop
    start = size * (size * (below | beside) + len(rest) * beside)
    places = start + place[rows] + np.where(below, len(rest), size) * place[columns]
    cuts = [(indices, np.searchsorted(indices, own.stop)) for indices in children]
    runs = [(_runs(place[i[:cut]], 0), _runs(place[i[cut:]], cut)) for i, cut in cuts]
    return Front(own, rest, entries, places, runs)


def _runs(places: np.ndarray, offset: int) -> Runs:
    edges = [*np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist(), len(places)]
    starts, offset = places[edges[:-1]].tolist(), int(offset)
    return [
        (slice(start, start + b - a), slice(offset + a, offset + b))
        for start, (a, b) in zip(starts, itertools.pairwise(edges), strict=True)
    ]
