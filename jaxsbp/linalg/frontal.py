"""Multifrontal sparse LU with nested dissection (George 1973; Duff and Reid 1983).

Separators are a whole stencil thick, so the fronts are large and LAPACK runs near its peak. That is
several times faster than SuperLU here. Pivots are sought within a front only.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgetrf, dgetrs

# A smaller range of unknowns costs more in Python than its dissection saves.
MAX_LEAF_SIZE = 200


class _Front(NamedTuple):
    """A₁₁ = `lu`, A₂₁ = `lower` and A₁₁⁻¹A₁₂ = `upper`, for the unknowns `own` and the `rest`."""

    own: slice
    rest: Int[np.ndarray, " rest"]
    lu: tuple[np.ndarray, np.ndarray]
    lower: Float[np.ndarray, "rest own"]
    upper: Float[np.ndarray, "own rest"]


class Factors:
    """The factors of a matrix. `order` lists its unknowns by median splits, in runs of `unit`."""

    def __init__(self, matrix: scipy.sparse.csr_array, order: np.ndarray, unit: int) -> None:
        parts = _dissection(matrix, order, unit)
        self.order = np.concatenate([own for own, _ in parts])
        rows = matrix[self.order][:, self.order]
        columns = rows.T.tocsr()
        self.fronts: list[_Front] = []
        pending: list[tuple[np.ndarray, np.ndarray]] = []
        start = 0
        for own, count in parts:
            children = [pending.pop() for _ in range(count)]
            front, update = _eliminate(rows, columns, slice(start, start + len(own)), children)
            pending.append((front.rest, update))
            self.fronts += [front] if len(own) else []
            start += len(own)

    def solve(self, b: Float[np.ndarray, "rows columns"], trans: str = "N") -> np.ndarray:
        """A⁻¹b, or A⁻ᵀb if `trans` is "T"."""
        x = b[self.order]
        for own, rest, lu, lower, upper in self.fronts:
            if trans == "T":
                x[rest] -= upper.T @ x[own]
            else:
                x[own] = dgetrs(*lu, x[own])[0]
                x[rest] -= lower @ x[own]
        for own, rest, lu, lower, upper in reversed(self.fronts):
            if trans == "T":
                x[own] = dgetrs(*lu, x[own] - lower.T @ x[rest], trans=1)[0]
            else:
                x[own] -= upper @ x[rest]
        result = np.empty_like(x)
        result[self.order] = x
        return result


def _dissection(
    matrix: scipy.sparse.csr_array, order: np.ndarray, unit: int
) -> list[tuple[np.ndarray, int]]:
    """Each front's own unknowns and its number of children, with the children first."""
    rank = np.argsort(order)
    row, column = np.repeat(rank, np.diff(matrix.indptr)), rank[matrix.indices]
    farthest, free, parts = np.arange(len(order)), np.ones(len(order), bool), []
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


def _eliminate(
    rows: scipy.sparse.csr_array,
    columns: scipy.sparse.csr_array,
    own: slice,
    children: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[_Front, np.ndarray]:
    """One front, and the Schur complement that it leaves on the rest."""
    across, down, size = rows[own], columns[own], own.stop - own.start
    marked = np.zeros(rows.shape[0], bool)
    for indices in (across.indices, down.indices, *(rest for rest, _ in children)):
        marked[indices] = True
    rest = own.stop + np.flatnonzero(marked[own.stop :])
    pieces = across[:, own].toarray("F"), across[:, rest].toarray("F"), down[:, rest].toarray().T
    pivots, upper, lower = pieces
    update = np.zeros((len(rest), len(rest)), order="F")
    for indices, block in children:
        cut = np.searchsorted(indices, own.stop)
        near = _runs(indices[:cut] - own.start, 0)
        far = _runs(rest.searchsorted(indices[cut:]), cut)
        quarters = (pivots, near, near), (upper, near, far), (lower, far, near), (update, far, far)
        for target, first, second in quarters:
            for (j, n), (i, m) in itertools.product(second, first):
                target[i, j] += block[m, n]
    lu = dgetrf(pivots, overwrite_a=True)[:2] if size else (pivots, pivots)
    if size and len(rest):
        upper = dgetrs(*lu, upper, overwrite_b=True)[0]
        update = dgemm(-1.0, lower, upper, 1.0, update, overwrite_c=True)
    return _Front(own, rest, lu, lower, upper), update


def _runs(places: np.ndarray, offset: int) -> list[tuple[slice, slice]]:
    """The runs of consecutive places, each with its span of the list, counted from `offset`."""
    edges = [*np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist(), len(places)]
    return [
        (slice(places[a], places[a] + b - a), slice(offset + a, offset + b))
        for a, b in itertools.pairwise(edges)
    ]
