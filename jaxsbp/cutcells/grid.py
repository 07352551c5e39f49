"""The roots of the tree: an even grid, or one whose planes crowd in layers along an axis."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.geometry.host import HostGeometry

# A root cell is 2^BITS integer units wide.
BITS = 44
# On a lattice, ratios of lengths are round numbers. This keeps round-off from deciding a tie.
TIE = 1e-3
# The most leaves of a cloud with layers, beyond thirty for each node. They take about 2 GiB.
MAX_LAYER_LEAVES = 2_000_000
# Planes follow the nodes that are stretched along an axis by more than one of these. The first
# takes in the fan at a corner, and the last leaves out most of a curved wall.
GRADED_ASPECTS = 0, 2, 32
# Wide roots cross the rest of the box in fewer slabs, and narrow ones follow the layer's growth.
LEAVES_PER_ROOT = 1, 4, 16
# The roots from which the number of leaves is estimated.
SAMPLED_ROOTS = 4000


@dataclass(frozen=True)
class Grid:
    """The map from integer coordinates to offsets, which is affine in each root cell."""

    planes: tuple[Float[np.ndarray, " planes"], ...]

    @staticmethod
    def over(extent: np.ndarray, widths: np.ndarray) -> "Grid":
        planes = []
        for length, width, shift in zip(extent, widths, TUNING.root_plane_shift, strict=False):
            count = max(round(length / width - TIE), 1)
            t = np.linspace(0, 1, count + 1)
            planes.append(length * (t + shift / count * t * (1 - t) * (1 + t / np.pi)))
        return Grid(tuple(planes))

    @property
    def roots(self) -> np.ndarray:
        return np.array([len(planes) - 1 for planes in self.planes])

    def offsets(self, integers: np.ndarray) -> np.ndarray:
        columns = (
            np.interp(integers[..., k] / 2**BITS, np.arange(len(planes)), planes)
            for k, planes in enumerate(self.planes)
        )
        return np.stack(list(columns), axis=-1)

    def integers(self, offsets: np.ndarray) -> np.ndarray:
        columns = (
            np.interp(offsets[..., k], planes, np.arange(len(planes)))
            for k, planes in enumerate(self.planes)
        )
        scaled = np.stack(list(columns), axis=-1) * 2**BITS
        return np.minimum(scaled.astype(np.int64), (self.roots << BITS) - 1)


def root_grid(geometry: HostGeometry, cloud: Cloud, one_node: bool) -> Grid:
    """For a cloud with layers, that of a few grids on which the tree needs the fewest leaves."""
    extent, frame, spacing = geometry.extent, cloud.frame, cloud.spacing
    usual = np.median(spacing) * (1 if one_node else TUNING.leaf_width[geometry.dim - 1])
    width = _root_width(extent * frame, usual)
    grids = [Grid.over(extent, (max(extent.min(), width) if one_node else width) / frame)]
    if not cloud.layered.any():
        return grids[0]
    needed = TUNING.layer_leaf_width * spacing[:, None] / np.linalg.norm(cloud.metric, axis=2)
    aspect = (needed * frame).max(axis=1) / (needed * frame).min(axis=1)
    for least, leaves in itertools.product(GRADED_ASPECTS, LEAVES_PER_ROOT):
        if (rows := aspect > least).any():
            most = max(usual, width / leaves) / frame
            axes = zip(extent, cloud.points[rows].T, needed[rows].T, most, strict=True)
            grids.append(Grid(tuple(_graded_planes(*axis, leaves) for axis in axes)))
    counts: list[float] = []
    for grid in grids:
        counts.append(_estimated_leaves(grid, cloud, min(counts, default=np.inf)))
    if min(counts) > MAX_LAYER_LEAVES + 30 * len(spacing):
        worst = (spacing / cloud.finest).argmax()
        raise CloudError(
            f"The cloud is too stretched near {geometry.where(cloud.points[worst])}: its nodes are "
            f"{spacing[worst] / cloud.finest[worst]:.0f} times closer in one direction than in "
            f"another, and its layers would need {min(counts):.1g} leaves of the background mesh. "
            "Make the first rows thicker, or add nodes along the wall."
        )
    return grids[np.argmin(counts)]


def _estimated_leaves(grid: Grid, cloud: Cloud, limit: float) -> float:
    """The nodes see the refinement within wide roots, and the roots that of thin, empty slabs.

    The roots' search for their nodes is costly, so above `limit` this may be only a lower bound.
    """
    dim, count = len(grid.roots), grid.roots.astype(float).prod()

    def splits(excess: np.ndarray) -> np.ndarray:
        return 2 ** (dim * np.ceil(np.log2(excess / TUNING.max_leaf_width)).clip(0))

    def roots(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = grid.offsets(index << BITS), grid.offsets((index + 1) << BITS)
        return (low + high) / 2, high - low

    widths = roots(grid.integers(cloud.points) >> BITS)[1]
    shares = cloud.volumes / widths.prod(axis=1)
    by_nodes = np.minimum(shares, 1) @ splits(
        cloud.across(np.arange(len(widths)), widths) / cloud.spacing
    )
    if by_nodes + count > limit:
        return float(by_nodes + count)
    centres, widths = roots(
        np.random.default_rng(0).integers(grid.roots, size=(SAMPLED_ROOTS, dim))
    )
    # A root that is wider than a layer says nothing of how much of it the layer fills.
    thin = ~cloud.layered[cloud.nearest(centres)[1]]
    by_roots = np.ones(SAMPLED_ROOTS)
    by_roots[thin] = splits(cloud.excess(centres[thin], widths[thin]))
    return float(by_nodes + by_roots.mean() * count)


def _graded_planes(
    length: float,
    at: Float[np.ndarray, " nodes"],
    widths: Float[np.ndarray, " nodes"],
    most: float,
    leaves: int,
) -> Float[np.ndarray, " planes"]:
    """Planes `leaves` leaves apart, which have `widths` `at` the nodes and up to `most` between."""
    order, slope = np.argsort(at), TUNING.spacing_slope
    at, widths = at[order], widths[order]
    # The cones of the nodes before a place, and of those after it, each have a lowest one.
    before = np.append(np.inf, np.minimum.accumulate(widths - slope * at))
    after = np.append(np.minimum.accumulate((widths + slope * at)[::-1])[::-1], np.inf)
    places, counts = [0.0], [0.0]
    while (t := places[-1]) < length:
        k = np.searchsorted(at, t)
        width = min(before[k] + slope * t, after[k] - slope * t, most)
        places.append(min(t + width / 2, length))
        counts.append(counts[-1] + (places[-1] - t) / width)
    return np.interp(
        np.linspace(0, counts[-1], int(np.ceil(counts[-1] / leaves)) + 1), counts, places
    )


def _root_width(extent: np.ndarray, leaf: float) -> float:
    """The leaf's width times the largest power of two that leaves enough roots, nearly square."""
    widest = min(extent.max() / TUNING.min_roots, TUNING.max_leaf_width * extent.min())
    return float(leaf * 2 ** max(np.floor(np.log2(widest / leaf) + TIE), 0))
