"""The default stencils, which take the place of the paper's Algorithm 1.

Each cell lists its nearest nodes. Its quadrature rule takes many of them, and its fit only the
first few. Each starts at a fixed size, and grows while its weights would amplify the values much.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import batches, in_threads
from jaxsbp.core.padding import padded
from jaxsbp.core.polynomials import basis_size, monomials
from jaxsbp.core.sizes import MinimumSizes, stepped
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.share import Share
from jaxsbp.stencils.algorithm1 import paper_stencils
from jaxsbp.stencils.groups import Extent, Stencils
from jaxsbp.stencils.neighbours import MAX_STENCIL, GeodesicNeighbours
from jaxsbp.stencils.tapers import taper

# Up to this padded width, room for several steps of growth costs less than compiling again.
CHEAP_WIDTH = 32
# The relative shift of a Gram matrix's diagonal: a little above its round-off.
SHIFT = 1e-14
# A column that keeps less than this share of its length in QR depends on the others.
RANK = 1e-9

Cells = Int[np.ndarray, " cells"]


class Selection:
    """One part's stencils while they are chosen. `nodes` is padded with -1.

    A rule weighs the first `size` nodes of its cell, and a fit the first `fit_size`. Each also
    lists the next node, at which its taper ends. Cells go by the part's numbers, but for the
    `wall_cells`. The rows of ghosts are filled in by `fetch_ghosts`.
    """

    def __init__(
        self,
        neighbours: GeodesicNeighbours,
        share: Share,
        moments: np.ndarray,
        wall_cells: Cells,
        degree: int,
        tapered: bool,
    ) -> None:
        self.neighbours, self.degree, self.tapered = neighbours, degree, tapered
        self.share, self.own = share, np.flatnonzero(share.own)
        count, self.dim = len(share.cells), neighbours.geometry.dim
        exact = basis_size(2 * degree - 1, self.dim)
        self.moments = moments[:count, :exact] / neighbours.volumes(share.cells)[:, None]
        self.nodes = np.full((count, 0), -1, np.int32)
        self.size = np.zeros(count, int)
        self.fit_size = np.full(count, TUNING.fit_sizes[self.dim - 1][degree - 1])
        self.first = TUNING.stencil_sizes[self.dim - 1][degree - 1], int(self.fit_size[0])
        if tapered:
            self._choose(wall_cells)
        else:
            own = paper_stencils(neighbours, share.cells[self.own], degree)
            self.nodes = np.full((count, own.shape[1]), -1, np.int32)
            self.nodes[self.own] = own
            self.size = self.fit_size = (self.nodes >= 0).sum(axis=1)

    @property
    def listed(self) -> tuple[Cells, Cells]:
        """How many nodes each rule and each fit lists."""
        found = (self.nodes >= 0).sum(axis=1, dtype=np.int32)
        return found, np.minimum(found, self.fit_size + 1).astype(np.int32)

    def fetch_ghosts(self) -> None:
        """Give each ghost the stencil that its owner has chosen."""
        if self.share.part.count > 1:
            self._make_room(self.share.part.most(self.nodes.shape[1]))
            own = (rows[self.own] for rows in (self.nodes, self.size, self.fit_size))
            self.nodes, self.size, self.fit_size = self.share.with_ghosts(*own)

    def holding(self, marked: Bool[np.ndarray, " nodes"]) -> Cells:
        """The part's own cells whose stencils list a marked node."""
        return np.flatnonzero(np.append(marked, False)[self.nodes].any(axis=1) & self.share.own)

    def widen(self, cells: Cells, steps: int = 1) -> bool:
        """Grow the given rules, and say whether any could. Those of Algorithm 1 never do."""
        if not self.tapered:
            return False
        cells = cells[self._can_grow(self.size, cells)]
        self._list(cells, np.ceil(TUNING.stencil_growth**steps * self.size[cells]).astype(int))
        # A fit keeps its share of the rule. On a stretched cloud that cuts the radius threefold.
        share = self.size[cells] * self.first[1] // self.first[0]
        self.fit_size[cells] = np.maximum(self.fit_size[cells], share)
        return bool(len(cells))

    def stencils(self, rows: Int[np.ndarray, " rows"], min_sizes: MinimumSizes) -> Stencils:
        """The group of the given cells, in which -1 is padding."""
        cells = np.maximum(rows, rows[0]).astype(np.int32)
        counts = [listed[cells] for listed in self.listed]
        needed = [self.share.part.most(int(count.max())) for count in counts]
        width, fit_width = padded_widths(needed, self.degree, self.dim, self.tapered, min_sizes)
        nodes = padded(self.nodes[cells, : counts[0].max()].T, width, -1).T
        nodes = np.where(nodes < 0, nodes[:, :1], nodes)
        rule = Extent(counts[0], self._stretch(self.size, cells))
        fit = Extent(counts[1], self._stretch(self.fit_size, cells))
        metric = self.neighbours.residual[self.share.cells[cells]]
        own = self.share.own[cells] & (rows >= 0)
        return Stencils(cells, rows >= 0, own, nodes, rule, fit, metric, fit_width, self.tapered)

    def _stretch(self, sizes: Cells, cells: Cells) -> Float[np.ndarray, " cells"]:
        """Where no node is left out, the taper ends where the next step of growth would reach."""
        full = self.neighbours.available(self.share.cells[cells]) <= sizes[cells]
        return np.where(full, TUNING.stencil_growth ** (1 / self.dim), 1.0)

    def _can_grow(self, sizes: Cells, cells: Cells) -> Bool[np.ndarray, " cells"]:
        return sizes[cells] < np.minimum(
            self.neighbours.available(self.share.cells[cells]), MAX_STENCIL
        )

    def _make_room(self, width: int) -> None:
        if (extra := width - self.nodes.shape[1]) > 0:
            self.nodes = np.pad(self.nodes, [(0, 0), (0, extra)], constant_values=-1)

    def _list(self, cells: Cells, sizes: Cells) -> None:
        """Give the cells' rules these larger sizes."""
        self._make_room(sizes.max(initial=0) + 1)
        for size in np.unique(sizes):
            alike = cells[sizes == size]
            self.nodes[alike, : size + 1] = self.neighbours.nearest(
                self.share.cells[alike], size + 1
            )
        self.size[cells] = sizes

    def _widen_fits(self, cells: Cells) -> bool:
        """Grow the given fits, and any rule that they outgrow."""
        cells = cells[self._can_grow(self.fit_size, cells)]
        self.fit_size[cells] = np.ceil(TUNING.stencil_growth * self.fit_size[cells])
        outgrown = cells[self.fit_size[cells] > self.size[cells]]
        self._list(outgrown, self.fit_size[outgrown])
        return bool(len(cells))

    def _choose(self, wall_cells: Cells) -> None:
        """Grow the stencils that amplify too much, and then those round nodes that no fit holds."""
        cells, share, home = self.own, self.share, self.neighbours.home
        self._list(cells, np.full(len(cells), self.first[0]))
        wide = TUNING.wide_fit_sizes[self.dim - 1][self.degree - 1]
        self.fit_size[np.isin(share.cells, self.neighbours.beside(wall_cells))] = wide
        self.fit_size[self.neighbours.stretched[share.cells]] = wide
        self._grow(self.size, self.first[0], self._rule_excess, self.widen)
        self._grow(self.fit_size, self.first[1], self._fit_excess, self._widen_fits)
        held = np.zeros(len(home), bool)

        def hold(batch: Cells) -> None:
            nodes, _, f = self._tapered(self.fit_size, batch)
            held[nodes[f >= TUNING.min_node_taper]] = True

        while True:
            in_threads(hold, batches(cells, 8 * self.first[1]))
            held[:] = np.any(share.part.gather(held.copy()), axis=0)
            cells = np.flatnonzero(np.isin(share.cells, home[~held]) & share.own)
            if not share.part.most(self._widen_fits(cells)):
                break

    def _grow(self, sizes: Cells, first: int, excess: Callable, widen: Callable) -> None:
        """Widen the rules or the fits, whichever have these `sizes`, while they have an excess."""
        todo = self.own
        while len(todo):
            entries = sizes[todo].max() * self.moments.shape[1]
            found = np.concatenate(in_threads(excess, batches(todo, entries)))
            growing = self._can_grow(sizes, todo)
            self.neighbours.refuse_singular(
                self.share.cells[todo[np.isinf(found) & ~growing]], self.degree
            )
            widest = sizes[todo] * TUNING.stencil_growth > TUNING.max_stencil_growth * first
            todo = todo[growing & (found > np.where(widest, TUNING.singular_amplification, 1))]
            widen(todo)

    def _tapered(self, sizes: Cells, cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes of the rules or the fits, the gaps to them in cell widths, and their taper."""
        neighbours, nodes = self.neighbours, self.nodes[cells, : sizes[cells].max() + 1]
        whole = self.share.cells[cells]
        gaps = neighbours.cloud.gaps(nodes, neighbours.anchors[whole, None])
        gaps = neighbours.measured(whole, gaps) / neighbours.widths[whole, None, None]
        measured = gaps @ neighbours.residual[whole] if neighbours.stretched[whole].any() else gaps
        listed = (nodes >= 0) & (np.arange(nodes.shape[1]) <= sizes[cells, None])
        return nodes, gaps, taper(measured, listed, self._stretch(sizes, cells))

    def _rule_excess(self, cells: Cells) -> Float[np.ndarray, " cells"]:
        """Σ|w| in the rule for the cell's mean, over its limit."""
        _, gaps, f = self._tapered(self.size, cells)
        mean = self.moments[cells] / np.maximum(self.moments[cells, :1], TUNING.min_rule_volume)
        found = _amplification(f, monomials(gaps, 2 * self.degree - 1), mean[..., None])
        return found[:, 0] / TUNING.max_rule_amplification[self.degree - 1]

    def _fit_excess(self, cells: Cells) -> Float[np.ndarray, " cells"]:
        """Σ|P| for the fit's value or for its slope, over its limit."""
        _, gaps, f = self._tapered(self.fit_size, cells)
        vandermonde = monomials(gaps, self.degree)
        found = _amplification(f, vandermonde, np.eye(vandermonde.shape[2], self.dim + 1))
        slope = np.sqrt((found[:, 1:] ** 2).mean(axis=1)) / self.degree
        return np.maximum(
            found[:, 0] / TUNING.max_fit_amplification, slope / TUNING.max_slope_amplification
        )


def padded_widths(
    needed: list[int], degree: int, dim: int, tapered: bool, min_sizes: MinimumSizes
) -> tuple[int, int]:
    """The widths of a group's rules and fits, of which the widest list this many nodes."""

    def with_room(needed: int, sizes: tuple[tuple[int, ...], ...]) -> int:
        usual = sizes[dim - 1][degree - 1] + 1
        if not min_sizes.overallocate:
            return needed
        if tapered:
            return stepped(needed, max(1.5 * usual, min(2.4 * usual, CHEAP_WIDTH)))
        return max(-(-needed // 4) * 4, basis_size(2 * degree - 1, dim) + 4 * degree)

    rule, fit = map(with_room, needed, (TUNING.stencil_sizes, TUNING.fit_sizes))
    return rule, min(rule, fit)


def _amplification(f: np.ndarray, vandermonde: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """For each column b of `moments`, Σ|w| at the least |w / f| with Vᵀw = b, or infinity."""
    f = f[..., None]
    scaled, slot = f * vandermonde, np.arange(vandermonde.shape[2])
    gram = scaled.swapaxes(1, 2) @ scaled
    # The normal equations serve unless they are in doubt, and the shift keeps them solvable.
    shift = SHIFT * gram[:, slot, slot] + 1e-100
    gram[:, slot, slot] += shift
    # Moments in general position expose a singular stencil that meets the true ones by symmetry.
    # One set would miss about one in a thousand, by being orthogonal to what the stencil lacks.
    root = np.sqrt(shift)[..., None]
    general = np.sin(np.outer(slot + 1.0, [1.0, np.e])) * root
    b = np.broadcast_to(moments, (*shift.shape, moments.shape[-1]))
    x = np.linalg.solve(gram, np.concatenate([b, general], axis=2))
    result = (f.swapaxes(1, 2) @ np.abs(scaled @ x[..., :-2]))[:, 0]
    if (doubt := ~(np.linalg.norm(root * x[..., -2:], axis=(1, 2)) < 1e-3)).any():
        q, r = np.linalg.qr(scaled[doubt])
        singular = (np.abs(r[:, slot, slot]) <= RANK * np.linalg.norm(r, axis=1)).any(axis=1)
        r[singular] = np.eye(len(slot))
        weights = f[doubt] * (q @ np.linalg.solve(r.swapaxes(1, 2), b[doubt]))
        result[doubt] = np.where(singular[:, None], np.inf, np.abs(weights).sum(axis=1))
    return result
