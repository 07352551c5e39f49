"""The cells of a stretched cloud, each made of the small ones that are nearest to one node.

The tree's leaves are boxes along the axes, so in an oblique layer they are as short as it is thin.
Merged, they take the shape of the layer, and only the faces between the merged cells remain.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import adjacency, compact_order, components, group_argmax
from jaxsbp.cutcells.cells import TILE, Cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.facets import cell_pairs
from jaxsbp.geometry.host import HostGeometry, Points

# Where planes crowd for a layer, they leave leaves that are this many times too thin or too small.
SLENDER = 2.0


@dataclass(frozen=True)
class MergedCells(Cells):
    """`tree` and `markers` are those of the `small` cells, and `number` gives each its merged cell.

    A cell measures `scales` across in its `metric`, and `leaf` is any one of its leaves.
    """

    small: Cells
    number: Int[np.ndarray, " small"]
    metric: Float[np.ndarray, "cells dim dim"]
    scales: Float[np.ndarray, " cells"]

    @cached_property
    def widths(self) -> Float[np.ndarray, " cells"]:
        """The thickness of each cell, by which its share of the boundary is judged."""
        return self.scales / np.linalg.norm(self.metric, axis=1).max(axis=1)

    def locate(self, points: Points) -> Int[np.ndarray, " points"]:
        return self.number[self.small.locate(points)]


def measures(cells: Cells) -> tuple[Float[np.ndarray, " cells"], np.ndarray | None]:
    """The width of each cell in its metric, and the metrics, of which an even cloud has none."""
    return (cells.scales, cells.metric) if isinstance(cells, MergedCells) else (cells.widths, None)


def merge_cells(geometry: HostGeometry, cloud: Cloud, cells: Cells) -> Cells:
    """The cells as they are if the cloud is even, and otherwise merged and measured to suit it."""
    if not cloud.stretched:
        return cells
    widths = cells.tree.widths[cells.leaf]
    distance, node = cloud.team.by_rows(cloud.nearest, cells.anchors)
    framed = widths * cloud.frame
    merging = cloud.layered[node] | (framed.max(axis=1) > SLENDER * framed.min(axis=1))
    merging |= SLENDER * framed.max(axis=1) < np.maximum(cloud.spacing[node], distance / SLENDER)
    merging &= cloud.layered.any()
    # In a void, the cells of one node grow with their distance from it.
    ring = np.floor(np.log2(np.maximum(distance / cloud.spacing[node], 1)))
    number = _groups(cells, np.where(merging, node + len(cloud.points) * ring.astype(int), -1))
    volumes = widths.prod(axis=1) / (1 + cells.tree.cut[cells.leaf])
    anchors, member = _anchors(geometry, cells.anchors, volumes, cloud.metric[node], number)
    scales = np.where(merging, cloud.spacing[node], cloud.across(node, widths))[member]
    metric, void = cloud.metric[node[member]], (merging & (ring > 0))[member]
    scales[void], metric[void] = _in_void(cloud, anchors[void])

    order = compact_order(anchors * cloud.frame, TILE, cloud.team)
    number, member = np.argsort(order).astype(np.int32)[number], member[order]
    kept = {field.name: getattr(cells, field.name) for field in fields(cells)}
    kept["submeshes"] = [own.renumbered(np.append(number, np.int32(-1))) for own in cells.submeshes]
    kept |= {"leaf": cells.leaf[member], "anchors": anchors[order]}
    return MergedCells(
        **kept, small=cells, number=number, metric=metric[order], scales=scales[order]
    )


def _in_void(cloud: Cloud, anchors: Points) -> tuple[np.ndarray, np.ndarray]:
    """The scales and metrics of the closest nodes, with every axis grown by the gap to them."""
    gap, node = cloud.framed.query(anchors * cloud.frame)
    axes = cloud.spacing[node, None, None] * np.linalg.inv(cloud.metric[node])
    axes += gap[:, None, None] * np.diag(1 / cloud.frame)
    scales = np.linalg.eigvalsh(axes)[:, -1]
    return scales, scales[:, None, None] * np.linalg.inv(axes)


def _groups(cells: Cells, key: Int[np.ndarray, " cells"]) -> Int[np.ndarray, " cells"]:
    """Join the cells with one key, but for -1, if no wall parts them. A common corner will do."""
    left, right = cells.collected(lambda own: cell_pairs(own.faces, own.squares))
    joined = (key[left] == key[right]) & (key[left] >= 0)
    piece = components(left[joined], right[joined], len(key))
    # Pieces that border on one small cell lie on the same side of every wall.
    middle, end = adjacency(left[~joined], right[~joined], len(key)).nonzero()
    order = np.lexsort((key[end], middle))
    middle, end = middle[order], end[order]
    alike = (np.diff(middle) == 0) & (np.diff(key[end]) == 0) & (key[end[1:]] >= 0)
    return components(piece[end[1:][alike]], piece[end[:-1][alike]], piece.max() + 1)[piece]


def _anchors(
    geometry: HostGeometry, small: Points, volumes: np.ndarray, metric: np.ndarray, cell: np.ndarray
) -> tuple[Points, Int[np.ndarray, " cells"]]:
    """Each cell's centroid, or else the anchor of its most central member; and that member."""
    total = np.bincount(cell, volumes)
    centroids = np.stack([np.bincount(cell, volumes * x) / total for x in small.T], axis=1)
    gaps = np.einsum("ca,cab->cb", small - centroids[cell], metric)
    member = group_argmax(cell, -np.linalg.norm(gaps, axis=1))
    inside = geometry.depth(centroids) > 0
    return np.where(inside[:, None], centroids, small[member]), member
