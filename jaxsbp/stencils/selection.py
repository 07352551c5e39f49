"""The default stencils, which take the place of the paper's Algorithm 1.

A stencil starts at a fixed size, and grows while its weights would amplify the nodal values much.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import batches, in_threads
from jaxsbp.core.padding import padded
from jaxsbp.core.polynomials import basis_size, monomials
from jaxsbp.core.sizes import MinimumSizes, stepped
from jaxsbp.core.tuning import TUNING
from jaxsbp.stencils.algorithm1 import paper_stencils
from jaxsbp.stencils.groups import Stencils
from jaxsbp.stencils.neighbours import MAX_STENCIL, GeodesicNeighbours
from jaxsbp.stencils.tapers import fit_taper, taper

# Up to this padded width, room for several steps of growth costs less than compiling again.
CHEAP_WIDTH = 32
# The relative shift of a Gram matrix's diagonal: a little above its round-off.
SHIFT = 1e-14
# A column that keeps less than this share of its length in QR depends on the others.
RANK = 1e-9


class Selection:
    """Stencils while they are chosen. `nodes` is padded with -1."""

    def __init__(
        self, neighbours: GeodesicNeighbours, moments: np.ndarray, degree: int, tapered: bool
    ) -> None:
        self.neighbours, self.degree, self.tapered = neighbours, degree, tapered
        count, self.dim = neighbours.anchors.shape
        exact = basis_size(2 * degree - 1, self.dim)
        self.moments = moments[:count, :exact] / neighbours.widths[:, None] ** self.dim
        self.nodes = np.full((count, 0), -1, np.int32)
        self.size, self.stretch = np.zeros(count, int), np.ones(count)
        # The nodes that lie well inside some stencil. The others would get no weight.
        self.held = np.zeros(len(neighbours.home), bool)
        self.first = TUNING.stencil_sizes[self.dim - 1][degree - 1]
        if tapered:
            self._choose_wide()
        else:
            self.nodes = paper_stencils(neighbours, degree)

    def holding(self, marked: Bool[np.ndarray, " nodes"]) -> Int[np.ndarray, " cells"]:
        """The cells whose stencils list a marked node."""
        return np.flatnonzero(np.append(marked, False)[self.nodes].any(axis=1))

    def widen(self, cells: np.ndarray, steps: int = 1) -> bool:
        """Grow the given stencils, and say whether any could. Those of Algorithm 1 never do."""
        if not self.tapered:
            return False
        cells = cells[self.size[cells] < np.minimum(self.neighbours.available(cells), MAX_STENCIL)]
        for size in np.unique(self.size[cells])[::-1]:
            grown = int(np.ceil(TUNING.stencil_growth**steps * size))
            self._assign(cells[self.size[cells] == size], grown)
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
        shape = self.stretch[cells], self.neighbours.metric[cells]
        return Stencils(cells, rows >= 0, nodes, listed, *shape, self.tapered)

    def _assign(self, cells: np.ndarray, size: int) -> None:
        """Each cell lists its `size` nearest nodes, and the next one, at which its taper ends."""
        if (extra := size + 1 - self.nodes.shape[1]) > 0:
            self.nodes = np.pad(self.nodes, [(0, 0), (0, extra)], constant_values=-1)
        self.nodes[cells] = -1
        self.nodes[cells, : size + 1] = self.neighbours.nearest(cells, size + 1)
        self.size[cells] = size
        # Where no node is left out, the taper ends where the next step of growth would reach.
        full = self.neighbours.available(cells) <= size
        self.stretch[cells] = np.where(full, TUNING.stencil_growth ** (1 / self.dim), 1.0)

    def _choose_wide(self) -> None:
        """Grow the stencils that amplify too much, and then those round nodes that none holds."""
        todo = np.arange(len(self.size))
        self._assign(todo, self.first)
        while len(todo):
            size, excess = self.size[todo[0]], self._excess(todo)
            full = self.neighbours.available(todo) <= size
            self.neighbours.refuse_singular(
                todo[np.isinf(excess) & (full | (size >= MAX_STENCIL))], self.degree
            )
            widest = size * TUNING.stencil_growth > TUNING.max_stencil_growth * self.first
            limit = TUNING.singular_amplification if widest else 1
            todo = todo[(excess > limit) & ~full & (size < MAX_STENCIL)]
            self.widen(todo)
        while len(todo := np.unique(self.neighbours.home[~self.held])) and self.widen(todo):
            in_threads(self._tapered, batches(todo, 8 * self.first))

    def _tapered(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gaps to the nodes, plain and in the metric, and their taper. It updates `held`."""
        neighbours, nodes = self.neighbours, self.nodes[cells, : self.size[cells].max() + 1]
        gaps = neighbours.cloud.points.take(nodes, axis=0) - neighbours.anchors[cells, None]
        gaps /= neighbours.widths[cells, None, None]
        measured = gaps @ neighbours.metric[cells] if neighbours.stretched[cells].any() else gaps
        f = taper(measured, nodes >= 0, self.stretch[cells])
        self.held[nodes[f >= TUNING.min_node_taper]] = True
        return gaps, measured, f

    def _excess(self, cells: np.ndarray) -> Float[np.ndarray, " cells"]:
        """How far Σ|w| exceeds its limit, in the rule for the mean or in P's value or slope."""
        size, low = self.size[cells[0]] + 1, basis_size(self.degree, self.dim)

        def measure(batch: np.ndarray) -> np.ndarray:
            gaps, measured, f = self._tapered(batch)
            vandermonde = monomials(gaps, 2 * self.degree - 1)
            volume = np.maximum(self.moments[batch, :1], TUNING.min_rule_volume)
            rule = _amplification(f, vandermonde, (self.moments[batch] / volume)[..., None])
            wanted = np.eye(low, self.dim + 1)
            fit = _amplification(fit_taper(measured, f), vandermonde[..., :low], wanted)
            slope = np.sqrt((fit[:, 1:] ** 2).mean(axis=1))
            ratios = (
                rule[:, 0] / TUNING.max_rule_amplification[self.degree - 1],
                fit[:, 0] / TUNING.max_fit_amplification,
                slope / (TUNING.max_slope_amplification * self.degree),
            )
            return np.max(ratios, axis=0)

        return np.concatenate(in_threads(measure, batches(cells, size * self.moments.shape[1])))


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
