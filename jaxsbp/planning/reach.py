"""The nodes nearest to a cell among those that a short path inside the domain reaches."""

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from jaxsbp.errors import InputError
from jaxsbp.geometry.probe import Probe
from jaxsbp.planning.boundary import pair_keys
from jaxsbp.planning.cells import Cells
from jaxsbp.planning.cloud import Cloud
from jaxsbp.planning.indexing import components, graph, lookup, ranks

# The factor by which the search widens where a wall hides too many of the nearest nodes.
WIDENING = 1.5


class Reach:
    """A node is in reach if cells join it to the anchor without leaving the ball of the search."""

    def __init__(
        self, probe: Probe, cloud: Cloud, cells: Cells, left: np.ndarray, right: np.ndarray
    ) -> None:
        self.probe, self.cloud, self.anchors = probe, cloud, cells.anchors
        self.widths, count = cells.widths, len(cells.anchors)
        self.radii = self.widths * np.sqrt(probe.dim) / 2
        self.neighbours, self.piece = graph(left, right, count), components(left, right, count)
        self.home = cells.locate(cloud.points)
        self.population = np.bincount(self.piece[self.home], minlength=self.piece.max() + 1)
        # The box is convex, so its sides hide nothing.
        walls = np.unique(cells.faces.left[cells.faces.surface >= 2 * probe.dim])
        self.clearance = np.full(count, np.inf)
        for radius in np.unique(np.ceil(np.log2(self.radii[walls]))):
            alike = walls[np.ceil(np.log2(self.radii[walls])) == radius]
            distance = KDTree(self.anchors[alike]).query(self.anchors, workers=-1)[0]
            self.clearance = np.minimum(self.clearance, distance - 2 * self.radii[alike].max())

    def check_pieces(self, needed: int, degree: int) -> None:
        for piece in np.flatnonzero(self.population < needed)[:1]:
            anchors = self.anchors[self.piece == piece]
            middle = np.argmin(np.linalg.norm(anchors - anchors.mean(axis=0), axis=1))
            raise InputError(
                f"The domain has {len(self.population)} separate pieces, and the one at "
                f"{self.probe.where(anchors[middle])} has too few nodes: {self.population[piece]}, "
                f"where degree {degree} needs {needed}. Add nodes there, or cut that piece away."
            )

    def available(self, cells: np.ndarray) -> Int[np.ndarray, " cells"]:
        return self.population[self.piece[cells]]

    def nearest(self, cells: np.ndarray, count: int) -> Int[np.ndarray, "cells count"]:
        """Each cell's nodes, nearest first, and then -1 if its piece has fewer."""
        result = np.full((len(cells), count), -1, np.int32)
        todo, asked, total = np.arange(len(cells)), count, len(self.cloud.points)
        while len(todo):
            asked, here = min(asked, total), cells[todo]
            found = self.cloud.index.query(self.anchors[here], asked, workers=-1)
            distance, node = (array.reshape(len(here), asked) for array in found)
            seen = self.piece[self.home[node]] == self.piece[here, None]
            near = np.flatnonzero((distance[:, -1] > self.clearance[here]) & (asked < total))
            seen[near] = self._joined(here[near], distance[near, -1], self.home[node[near]])
            done = seen.sum(axis=1) >= np.minimum(count, self.available(here))
            node = np.where(seen, node, -1)
            node[near] = np.take_along_axis(node[near], np.argsort(~seen[near], kind="stable"), 1)
            if asked == total:
                node = np.take_along_axis(node, np.argsort(node < 0, kind="stable"), 1)
            result[todo[done], : min(count, asked)] = node[done, :count]
            todo, asked = todo[~done], int(np.ceil(WIDENING * asked))
        return result

    def _joined(self, cells: np.ndarray, radius: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Which targets a breadth-first search from each cell finds within its ball."""
        starts, ends = self.neighbours.indptr, self.neighbours.indices
        levels = [np.zeros(0, np.int64), pair_keys(np.arange(len(cells)), cells)]
        while len(levels[-1]):
            source, cell = levels[-1] >> 32, levels[-1] & (2**32 - 1)
            counts = starts[cell + 1] - starts[cell]
            step = ends[np.repeat(starts[cell], counts) + ranks(counts)]
            new = np.sort(pair_keys(np.repeat(source, counts), step))
            new = new[np.diff(new, prepend=-1) != 0]
            new = new[(lookup(levels[-1], new) < 0) & (lookup(levels[-2], new) < 0)]
            source, cell = new >> 32, new & (2**32 - 1)
            gap = np.linalg.norm(self.anchors[cell] - self.anchors[cells[source]], axis=1)
            levels.append(new[gap <= radius[source] + self.radii[cell]])
        wanted = pair_keys(np.arange(len(cells))[:, None], targets)
        return lookup(np.sort(np.concatenate(levels)), wanted) >= 0
