"""The nodes from which each cell's operators are made."""

from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import in_threads
from jaxsbp.core.padding import padded
from jaxsbp.core.polynomials import basis_size, gauss, monomials
from jaxsbp.core.sizes import MinimumSizes, stepped
from jaxsbp.cutcells.cloud import CloudError
from jaxsbp.stencils.groups import Stencils
from jaxsbp.stencils.neighbours import GeodesicNeighbours
from jaxsbp.stencils.tapers import fit_taper, taper

# By dimension and degree, the nodes in a wide stencil before it grows.
WIDE = {1: (3, 5, 7, 10), 2: (9, 18, 37, 62), 3: (16, 40, 100, 210)}
# Where a stencil holds its whole piece, the taper reaches this far beyond the last node.
STRETCH = 1.1
# A stencil grows by this factor while Σ|w| of its rule or its fit exceeds the limit for its degree,
# which an even cloud reaches only in corners. The spectral radius grows with the fit's square.
GROWTH = 1.2
RULE_AMPLIFICATION = {1: 8.0, 2: 8.0, 3: 8.0, 4: 30.0}
FIT_AMPLIFICATION = {1: 4.0, 2: 4.0, 3: 4.0, 4: 5.0}
# The same for the fit's change across its cell, which is large where the nodes are nearly in line.
# Stencils of higher degree are wide enough that it is large only where they must extrapolate.
# Their limit is finite, so that the excess of a singular fit is infinite and not NaN.
SLOPE_AMPLIFICATION = {1: 3.5, 2: 6.5, 3: 1e300, 4: 1e300}
# It stops at this multiple of its first size, unless it is still singular.
WIDEST = 3.0
# The excess over those limits that counts as singular, and the size at which growth gives up.
SINGULAR = 1e2
HOPELESS = 1500
# The taper from which a node lies well inside a stencil.
INSIDE = 0.05
# Up to this padded width, room for several steps of growth costs less than compiling again.
CHEAP_WIDTH = 48
# The entries of Vandermonde matrices that the host holds at a time.
BATCH_ENTRIES = 2**18
# The relative shift of a Gram matrix's diagonal: a little above its round-off.
SHIFT = 1e-14
# A column that keeps less than this share of its length in QR depends on the others.
RANK = 1e-9


class Selection:
    """Stencils while they are chosen. `nodes` is padded with -1."""

    def __init__(
        self, reach: GeodesicNeighbours, moments: np.ndarray, degree: int, tapered: bool
    ) -> None:
        self.reach, self.degree, self.tapered = reach, degree, tapered
        count, self.dim = reach.anchors.shape
        exact = basis_size(2 * degree - 1, self.dim)
        self.moments = moments[:count, :exact] / reach.widths[:, None] ** self.dim
        self.nodes = np.full((count, 0), -1, np.int32)
        self.size, self.stretch = np.zeros(count, int), np.ones(count)
        # The nodes that lie well inside some stencil. The others would get no weight.
        self.held = np.zeros(len(reach.home), bool)
        self.first = WIDE[self.dim][degree - 1]
        if tapered:
            self._choose_wide()
        else:
            self._choose_as_paper()

    def holding(self, marked: Bool[np.ndarray, " nodes"]) -> Int[np.ndarray, " cells"]:
        """The cells whose stencils list a marked node."""
        return np.flatnonzero(np.append(marked, False)[self.nodes].any(axis=1))

    def widen(self, cells: np.ndarray, steps: int = 1) -> bool:
        """Grow the given stencils, and say whether any could."""
        cells = cells[
            (self.size[cells] < self.reach.available(cells)) & (self.size[cells] < HOPELESS)
        ]
        for size in np.unique(self.size[cells])[::-1]:
            self._assign(cells[self.size[cells] == size], int(np.ceil(GROWTH**steps * size)))
        return bool(len(cells))

    def stencils(self, rows: Int[np.ndarray, " rows"], min_sizes: MinimumSizes) -> Stencils:
        """The group of the given cells, in which -1 is padding."""
        cells = np.maximum(rows, rows[0]).astype(np.int32)
        nodes = self.nodes[cells]
        listed = (nodes >= 0).sum(axis=1, dtype=np.int32)
        width = listed.max()
        if min_sizes.overallocate and self.tapered:
            usual = self.first + 1
            width = stepped(width, max(1.5 * usual, min(2.4 * usual, CHEAP_WIDTH)))
        elif min_sizes.overallocate:
            usual = basis_size(2 * self.degree - 1, self.dim) + 4 * self.degree
            width = max(-(-width // 4) * 4, usual)
        nodes = padded(nodes[:, : listed.max()].T, width, -1).T
        nodes = np.where(nodes < 0, nodes[:, :1], nodes)
        shape = self.stretch[cells], self.reach.metric[cells]
        return Stencils(cells, rows >= 0, nodes, listed, *shape, self.tapered)

    def _store(self, cells: np.ndarray, nodes: np.ndarray) -> None:
        if (extra := nodes.shape[1] - self.nodes.shape[1]) > 0:
            self.nodes = np.pad(self.nodes, [(0, 0), (0, extra)], constant_values=-1)
        self.nodes[cells] = -1
        self.nodes[cells, : nodes.shape[1]] = nodes

    def _assign(self, cells: np.ndarray, size: int) -> None:
        self._store(cells, self.reach.nearest(cells, size + 1))
        self.size[cells] = size
        self.stretch[cells] = np.where(self.reach.available(cells) <= size, STRETCH, 1.0)

    def _choose_wide(self) -> None:
        todo = np.arange(len(self.size))
        self._assign(todo, self.first)
        while len(todo):
            size, excess = self.size[todo[0]], self._excess(todo)
            full = self.reach.available(todo) <= size
            self._refuse(todo[np.isinf(excess) & (full | (size >= HOPELESS))])
            limit = 1 if size * GROWTH <= WIDEST * self.first else SINGULAR
            todo = todo[(excess > limit) & ~full & (size < HOPELESS)]
            self.widen(todo)
        while len(todo := np.unique(self.reach.home[~self.held])) and self.widen(todo):
            in_threads(self._tapered, _batches(todo, 8 * self.first))

    def _tapered(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gaps to the nodes, plain and in the metric, and their taper. It updates `held`."""
        reach, nodes = self.reach, self.nodes[cells, : self.size[cells].max() + 1]
        gaps = reach.cloud.points.take(nodes, axis=0) - reach.anchors[cells, None]
        gaps /= reach.widths[cells, None, None]
        measured = gaps @ reach.metric[cells] if reach.stretched[cells].any() else gaps
        f = taper(measured, nodes >= 0, self.stretch[cells])
        self.held[nodes[f >= INSIDE]] = True
        return gaps, measured, f

    def _excess(self, cells: np.ndarray) -> Float[np.ndarray, " cells"]:
        """How far Σ|w| exceeds its limit, in the rule for the mean or in P's value or slope."""
        size, low = self.size[cells[0]] + 1, basis_size(self.degree, self.dim)

        def measure(batch: np.ndarray) -> np.ndarray:
            gaps, measured, f = self._tapered(batch)
            vandermonde = monomials(gaps, 2 * self.degree - 1)
            mean = self.moments[batch] / np.maximum(self.moments[batch, :1], 0.25)
            rule = _amplification(f, vandermonde, mean[..., None])[:, 0]
            wanted = np.eye(low, self.dim + 1)
            fit = _amplification(fit_taper(measured, f), vandermonde[..., :low], wanted)
            limits = RULE_AMPLIFICATION, FIT_AMPLIFICATION, SLOPE_AMPLIFICATION
            found = rule, fit[:, 0], np.sqrt((fit[:, 1:] ** 2).mean(axis=1))
            return np.max([a / most[self.degree] for a, most in zip(found, limits, strict=True)], 0)

        batches = _batches(cells, size * self.moments.shape[1])
        return np.concatenate(in_threads(measure, batches))

    def _choose_as_paper(self) -> None:
        """Algorithm 1: add nodes until the Vandermonde matrix is well enough conditioned."""
        order, cloud = 2 * self.degree - 1, self.reach.cloud
        todo, least = np.arange(len(self.size)), basis_size(order, self.dim)
        size = min(least + 1, len(cloud.points))
        while len(todo):
            nodes = cloud.index.query(self.reach.anchors[todo], size, workers=-1)[1]
            self._store(todo, nodes)
            batches = _batches(nodes, size * least)
            condition = np.concatenate([_condition(cloud.points[rows], order) for rows in batches])
            # Past the paper's last size, only a singular stencil grows on.
            todo = todo[
                ~(condition < (5 if size < least + 4 * self.degree - 1 else 5e4) * 10**order)
            ]
            if size >= min(len(cloud.points), HOPELESS):
                self._refuse(todo)
            size = min(size + 1 + size // 8 * (size > least + 4 * self.degree), len(cloud.points))

    def _refuse(self, cells: np.ndarray) -> None:
        for cell in cells[:1]:
            raise CloudError(
                f"The nodes near {self.reach.geometry.where(self.reach.anchors[cell])} do not fix "
                f"a polynomial of degree {2 * self.degree - 1}: they lie on too few lines or "
                "curves. Add nodes between them, jitter them, or lower the degree."
            )


def _amplification(f: np.ndarray, vandermonde: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """For each column b of `moments`, Σ|w| at the least |w / f| with Vᵀw = b, or infinity."""
    f = f[..., None]
    scaled, slot = f * vandermonde, np.arange(vandermonde.shape[2])
    gram = scaled.swapaxes(1, 2) @ scaled
    # The normal equations serve unless they are in doubt, and the shift keeps them solvable.
    shift = SHIFT * gram[:, slot, slot] + 1e-100
    gram[:, slot, slot] += shift
    # Moments in general position expose a singular stencil that meets the true ones by symmetry.
    general = np.sin(slot + 1.0) * np.sqrt(shift)
    b = np.broadcast_to(moments, (*shift.shape, moments.shape[-1]))
    x = np.linalg.solve(gram, np.concatenate([b, general[..., None]], axis=2))
    result = (f.swapaxes(1, 2) @ np.abs(scaled @ x[..., :-1]))[:, 0]
    if (doubt := ~(np.linalg.norm(np.sqrt(shift) * x[..., -1], axis=1) < 1e-3)).any():
        q, r = np.linalg.qr(scaled[doubt])
        singular = (np.abs(r[:, slot, slot]) <= RANK * np.linalg.norm(r, axis=1)).any(axis=1)
        r[singular] = np.eye(len(slot))
        weights = f[doubt] * (q @ np.linalg.solve(r.swapaxes(1, 2), b[doubt]))
        result[doubt] = np.where(singular[:, None], np.inf, np.abs(weights).sum(axis=1))
    return result


def _batches(rows: np.ndarray, entries: int) -> list[np.ndarray]:
    return np.array_split(rows, min(len(rows) * entries // BATCH_ENTRIES + 1, len(rows)))


def _condition(points: Float[np.ndarray, "cells stencil dim"], order: int) -> np.ndarray:
    """As the paper's authors take it: on Proriol's basis, with the stencil's box at [-1, 0]^d."""
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    mapped = (points - high) / np.maximum(high - low, 1e-300)
    return np.linalg.cond(monomials(mapped + 0.5, order) @ _orthonormal(order, points.shape[2]))


@cache
def _orthonormal(order: int, dim: int) -> np.ndarray:
    """From monomials in x + 1/2 to an orthonormal basis on the simplex with a corner at -1."""
    t, w = gauss(order + dim)
    index = np.indices((len(t),) * dim).reshape(dim, -1).T
    rest = np.cumprod(np.column_stack([np.ones(len(index)), 1 - t[index][:, :-1]]), axis=1)
    weights = (w[index] * rest).prod(axis=1)
    values = np.sqrt(weights)[:, None] * monomials(2 * t[index] * rest - 0.5, order)
    return np.linalg.inv(np.linalg.qr(values, mode="r"))
