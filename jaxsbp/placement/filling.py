"""A cloud of a given size that holds columns of nodes: in wall layers, and through thin parts.

The columns take more nodes as the spacing shrinks, so the spacing is found by iteration. An even
cloud then fills the rest of the domain.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsbp.core.periodic import periodic_tree, wrapped
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.layers import Columns, Layers, layer_nodes
from jaxsbp.placement.neighbours import Spacing
from jaxsbp.placement.relaxation import relaxed
from jaxsbp.placement.sampling import stratified_sample
from jaxsbp.placement.subsets import PACKING_DISTANCE, separated
from jaxsbp.placement.thickness import plate_nodes
from jaxsbp.placement.walls import WallPoints, Walls

# The coarsest cloud has this many spacings along the domain: the 2p that the highest degree needs.
MIN_SPACINGS = 8
# The most clouds that are tried in the search for the spacing.
MAX_TRIALS = 12
# A cloud serves if it exceeds the count by up to these shares of its even part and of the whole.
EVEN_SURPLUS, SURPLUS = 0.1, 0.01
# A sample of the walls serves until the spacing falls below this share of the one it was made for.
RESAMPLING = 0.75
# The count grows at least as this power of 1 / spacing, even if corners take most of the nodes.
MIN_POWER = 0.7
# In spacings: the even cloud keeps this far from the inner nodes of columns, which closes the space
# between them, and this far from any.
INNER_CLEARANCE, CLEARANCE = 1.0, 0.6


class TooFewNodesError(InputError):
    """The columns need more nodes than were asked for."""


class _Trial(NamedTuple):
    """The columns at one `scale` of the spacing, and a sample of what they leave free.

    `missed` are the layers whose walls were not found.
    """

    scale: float
    columns: Columns
    even: Points
    missed: np.ndarray

    @property
    def total(self) -> int:
        return len(self.columns.points) + len(self.even)


class Filling:
    """Clouds of one grading, with `layers`, and with `rows` nodes through thin parts if not 0."""

    def __init__(
        self, geometry: HostGeometry, spacing: Spacing, layers: Layers, rows: int, seed: int
    ) -> None:
        self.geometry, self.spacing, self.layers, self.rows = geometry, spacing, layers, rows
        self._tree = partial(periodic_tree, period=geometry.period)
        self.walls, self.seed = Walls(geometry, layers.names), seed
        # The coarsest cloud does not depend on the count, so the count that it asks for is enough.
        points = self._draw(TUNING.min_sampling_leaves)
        self._coarsest = np.ptp(points, axis=0).max() / MIN_SPACINGS / self._relative.max()
        self._sampled: tuple[float, WallPoints] = np.inf, self.walls.nearest(points[:0])[0]
        self._first = self._trial(self._coarsest)

    @property
    def needed(self) -> bool:
        """Whether there is a layer, or any part that is thin for the coarsest cloud."""
        return bool(self.layers.names or len(self._first.columns.points))

    def cloud(self, count: int) -> Points:
        """Exactly `count` points, with those of the columns first."""
        if self._first.total > count:
            raise self._too_few(count)
        self._draw(max(count, TUNING.min_sampling_leaves))
        scale, columns, even, missed = trial = self._search(count)
        for layer in missed:
            raise InputError(
                f"No wall was found for the layer on {self.layers.names[layer]!r:.60}. It lies "
                "outside the domain, is far smaller than the spacing of the nodes, or has a finer "
                "layer under another name. Leave the layer out, or refine the cloud there."
            )
        spare = min(trial.total - count, math.ceil(EVEN_SURPLUS * len(even)))
        kept = min(len(even) - spare, count)
        # The even sample is in Morton's order, so even steps along it thin it evenly.
        even = even[np.linspace(0, len(even), kept, endpoint=False).astype(int)]
        ties = np.random.default_rng(self.seed).random(len(columns.gaps))
        columns = columns.take(np.sort(np.lexsort((ties, columns.gaps))[: count - kept]))
        points = np.concatenate([columns.points, self._relaxed(scale, columns, even)])
        return wrapped(points, self.geometry.period)

    def _draw(self, count: int) -> Points:
        """A sample from which the walls read the spacing, since it is defined only inside."""
        rng = np.random.default_rng(self.seed)
        points, self._volume = stratified_sample(self.geometry, self.spacing, count, rng)
        self._index, self._relative = self._tree(points), self.spacing(points)
        return points

    def _search(self, count: int) -> _Trial:
        """The trial that exceeds the count by least, from secant steps on the logarithms."""
        now, dim, enough = self._first, self.geometry.dim, list[_Trial]()
        # Columns fill a surface, and an even cloud a volume.
        power = max(dim - len(now.columns.points) / now.total, 1) if self.rows else float(dim)
        for attempt in range(MAX_TRIALS):
            allowed = EVEN_SURPLUS * len(now.even) + SURPLUS * count
            if now.total >= count:
                enough.append(now)
                if now.total <= count + allowed:
                    break
            # Until a cloud is large enough, the aim rises with each trial.
            aim = count + allowed / 2 * (1 + (not enough) * attempt / 2)
            last, now = now, self._trial(now.scale * (now.total / aim) ** (1 / power))
            # Over a short step the noise of the draw would hide the slope.
            if abs(step := math.log(last.scale / now.scale)) > EVEN_SURPLUS:
                power = min(max(math.log(now.total / last.total) / step, MIN_POWER), dim)
        if not enough:
            raise InputError(f"No spacing was found that gives {count} nodes. Try another count.")
        return min(enough, key=lambda trial: trial.total)

    def _trial(self, scale: float) -> _Trial:
        rng, spacing = np.random.default_rng(self.seed), self._true_spacing(scale)
        if scale < RESAMPLING * self._sampled[0]:
            self._sampled = scale, self.walls.sample(spacing, rng, bare=bool(self.rows))
        sample = self._sampled[1]
        columns = layer_nodes(self.walls, self.layers, sample, spacing)
        if self.rows:
            plates = plate_nodes(self.walls, sample, spacing, self.rows, rng)
            plates = plates.take(self._free(scale, columns, plates.points))
            columns = Columns(*map(np.concatenate, zip(columns, plates, strict=True)))
        count = math.ceil(self._volume / scale**self.geometry.dim)
        even = stratified_sample(self.geometry, self.spacing, count, rng)[0]
        missed = np.setdiff1d(np.arange(len(self.layers.names)), sample.layer)
        return _Trial(scale, columns, even[self._free(scale, columns, even)], missed)

    def _true_spacing(self, scale: float) -> Spacing:
        if not np.ptp(self._relative):
            return lambda points: np.full(len(points), scale * self._relative[0])
        return lambda points: scale * self._relative[self._index.query(points)[1]]

    def _free(self, scale: float, columns: Columns, points: Points) -> np.ndarray:
        """Which points lie clear of the columns."""
        spacing = self._true_spacing(scale)
        inner = columns.points[columns.gaps < PACKING_DISTANCE * spacing(columns.points)]
        h = spacing(points)
        free = self._tree(columns.points).query(points)[0] > CLEARANCE * h
        return free & (self._tree(inner).query(points)[0] > INNER_CLEARANCE * h)

    def _relaxed(self, scale: float, columns: Columns, even: Points) -> Points:
        """The even points, repelled by each other and by an even subset of the columns' nodes."""
        spacing = self._true_spacing(scale)
        fixed = columns.points[np.argsort(-columns.gaps, kind="stable")]
        both = np.concatenate([even, fixed[separated(fixed, PACKING_DISTANCE * spacing(fixed))]])
        if not len(even) or len(both) < 2:
            return even
        moved = relaxed(self.geometry, both, spacing, np.arange(len(both)) < len(even))[: len(even)]
        clear = self._tree(fixed).query(moved)[0] > TUNING.min_node_separation * spacing(moved)
        return np.where(clear[:, None], moved, even)

    def _too_few(self, count: int) -> TooFewNodesError:
        what, remedy = f"{self.rows} rows through the thin parts", "lower the degree"
        if self.layers.names:
            what = f"the layers on {', '.join(map(repr, self.layers.names))}"
            remedy = "raise the first height or the growth"
        return TooFewNodesError(
            f"A cloud with {what} needs at least {self._first.total} nodes, and the count is "
            f"{count}. Raise the count, or {remedy}."
        )
