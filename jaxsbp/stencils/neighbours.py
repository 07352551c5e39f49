"""The nodes nearest to a cell among those that a short path inside the domain reaches."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import dijkstra

from jaxsbp.core.indexing import adjacency, components, distinct, lookup, ranks
from jaxsbp.core.periodic import periodic_tree, shortest
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cells import Cells, Submesh
from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.cutcells.merging import measures
from jaxsbp.cutcells.simplices import face_normals
from jaxsbp.cutcells.vertices import pair_keys
from jaxsbp.geometry.host import HostGeometry

# The factor by which the search widens where a wall hides too many of the nearest nodes.
WIDENING = 1.5
# A stencil that is still singular with this many nodes is refused.
MAX_STENCIL = 1500


class GeodesicNeighbours:
    """A node counts as farther away by the detour that a wall forces on the path to it.

    Paths join the anchors of linked cells and are measured in the 1-norm, in which a staircase is
    as short as a straight line. So in open space there is no detour. The distance to a node is
    taken in the cell's `metric`, and then in its `residual`. Among layers it is also taken in the
    node's metric, and the greater counts.
    """

    def __init__(
        self,
        geometry: HostGeometry,
        cloud: Cloud,
        cells: Cells,
        left: np.ndarray,
        right: np.ndarray,
    ) -> None:
        self.geometry, self.cloud, self.anchors = geometry, cloud, cells.anchors
        (self.widths, self.metric), count = measures(cells), len(cells.anchors)
        self.thickness = cells.widths
        self.neighbours, self.piece = adjacency(left, right, count), components(left, right, count)
        leaving = np.arange(count).repeat(np.diff(self.neighbours.indptr))
        self.steps = np.abs(self._between(leaving, self.neighbours.indices)).sum(axis=1)
        self.residual = cloud.residual.at(
            cloud.team.by_rows(lambda x: cloud.nearest(x)[1], self.anchors)
        )
        self.stretched = self.residual.stretched
        self.home = cloud.team.by_rows(cells.locate, cloud.points)
        self.population = np.bincount(self.piece[self.home], minlength=self.piece.max() + 1)
        # The box is convex, so its sides hide nothing.
        walls = np.unique(
            cells.collected(
                lambda own: distinct(own.faces.left[own.faces.surface >= 2 * geometry.dim])
            )
        )
        self.clearance = cloud.team.by_rows(partial(self._clearance, walls), self.anchors)
        if cloud.layered.any():
            self.facing = self._wall_normals(cells)

    def volumes(self, cells: np.ndarray) -> Float[np.ndarray, " cells"]:
        """Those of the boxes that are as wide as the cells, in their metrics."""
        cubes = self.widths[cells] ** self.geometry.dim
        return cubes if self.metric is None else cubes / np.linalg.det(self.metric[cells])

    def _radii(self, cells: np.ndarray) -> Float[np.ndarray, " cells"]:
        return self.widths[cells] * np.sqrt(self.geometry.dim) / 2

    def _clearance(self, walls: np.ndarray, points: np.ndarray) -> Float[np.ndarray, " points"]:
        """A distance from each point within which there is none of these cells."""
        clearance = np.full(len(points), np.inf)
        radii = self._radii(walls)
        for level in np.unique(levels := np.ceil(np.log2(radii))):
            index = periodic_tree(self.anchors[walls[levels == level]], self.cloud.period)
            distance = index.query(points, workers=-1)[0]
            clearance = np.minimum(clearance, distance - 2 * radii[levels == level].max())
        return clearance

    def _wall_normals(self, cells: Cells) -> Float[np.ndarray, "cells dim"]:
        """For each cell, the normal of the wall that the fewest links lead to."""

        def summed(own: Submesh) -> tuple[np.ndarray, np.ndarray]:
            walls = own.faces.boundary
            walls = walls.take(~np.isin(walls.surface, self.geometry.seams))
            cell, row = np.unique(walls.left, return_inverse=True)
            total, x = np.zeros((len(cell), self.geometry.dim)), own.vertices.points[walls.corners]
            np.add.at(total, row, walls.sign[:, None] * face_normals(x))
            return cell, total

        (cell, total), normals = cells.collected(summed), np.zeros(self.anchors.shape)
        if not len(cell):
            return normals
        np.add.at(normals, cell, total)
        search = {"indices": np.unique(cell), "min_only": True, "return_predecessors": True}
        return normals[dijkstra(self.neighbours, unweighted=True, **search)[2]]

    def check_pieces(self, needed: int, degree: int) -> None:
        for piece in np.flatnonzero(self.population < needed)[:1]:
            anchors = self.anchors[self.piece == piece]
            middle = np.argmin(np.linalg.norm(anchors - anchors.mean(axis=0), axis=1))
            raise CloudError(
                f"The domain has {len(self.population)} separate pieces, and the one at "
                f"{self.geometry.where(anchors[middle])} has too few nodes: "
                f"{self.population[piece]}, where degree {degree} needs {needed}. Add nodes there, "
                "or cut that piece away."
            )

    def refuse_singular(self, cells: np.ndarray, degree: int) -> None:
        for cell in cells[:1]:
            raise CloudError(
                f"The nodes near {self.geometry.where(self.anchors[cell])} do not fix a "
                f"polynomial of degree {2 * degree - 1}: they lie on too few lines or curves. "
                "Add nodes between them, jitter them, or lower the degree."
            )

    def beside(self, cells: np.ndarray) -> Int[np.ndarray, " near"]:
        """These cells and their neighbours."""
        return np.union1d(cells, self.neighbours[cells].indices)

    def available(self, cells: np.ndarray) -> Int[np.ndarray, " cells"]:
        return self.population[self.piece[cells]]

    def nearest(self, cells: np.ndarray, count: int) -> Int[np.ndarray, "cells count"]:
        """Each cell's nodes, nearest first, and then -1 if its piece has fewer."""
        result = np.full((len(cells), count), -1, np.int32)
        todo, asked, total = np.arange(len(cells)), count, len(self.cloud.points)
        while len(todo):
            asked, here = min(asked, total), cells[todo]
            metric = None if self.metric is None else self.metric[here]
            distance, node = self.cloud.query(self.anchors[here], metric, asked)
            radius = distance[:, -1].copy() if asked < total else np.full(len(here), np.inf)
            distance[self.piece[self.home[node]] != self.piece[here, None]] = np.inf
            near = np.flatnonzero(distance[:, -1] > self.clearance[here])
            rows = np.flatnonzero(self.stretched[here])
            gaps = self.cloud.gaps(node[rows], self.anchors[here[rows], None])
            gaps = self.measured(here[rows], gaps) @ self.residual[here[rows]]
            measured = np.linalg.norm(gaps, axis=2)
            distance[rows] = np.maximum(distance[rows], measured)
            if self.cloud.layered.any():
                distance = np.maximum(distance, self._seen_from_nodes(here, node))
                # Paths through thin cells are costly, and only nodes beyond a wall need one.
                facing = self.facing[self.home[node[near]]] @ self.facing[here[near], :, None]
                near = near[(facing < 0).any(axis=(1, 2))]
            distance[near] += self._detours(here[near], radius[near], self.home[node[near]])
            moved = np.flatnonzero((np.diff(np.minimum(distance, 1e300), axis=1) < 0).any(axis=1))
            order = np.argsort(distance[moved], axis=1, kind="stable")
            node[moved], distance[moved] = (
                np.take_along_axis(a[moved], order, 1) for a in (node, distance)
            )
            seen = np.isfinite(distance) & (distance <= radius[:, None])
            done = seen.sum(axis=1) >= np.minimum(count, self.available(here))
            done |= asked == total
            result[todo[done], : min(count, asked)] = np.where(seen, node, -1)[done, :count]
            todo, asked = todo[~done], int(np.ceil(WIDENING * asked))
        return result

    def _seen_from_nodes(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """How many of its own spacings each node lies from its cell, times the cell's width.

        The rows of a layer pile up within a few widths below every cell. A thin row that entered a
        thick cell's stencil would take that cell's error on its own small weight.
        """
        cloud = self.cloud
        gaps = cloud.gaps(nodes, self.anchors[cells, None])
        lengths = np.linalg.norm(np.einsum("cka,ckab->ckb", gaps, cloud.metric[nodes]), axis=2)
        return lengths / cloud.spacing[nodes] * self.widths[cells, None]

    def measured(self, cells: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """One gap or a row of gaps from each cell, in that cell's metric."""
        if self.metric is None:
            return gaps
        return np.einsum("c...a,cab->c...b", gaps, self.metric[cells.ravel()])

    def _between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return shortest(self.anchors[end] - self.anchors[start], self.cloud.period)

    def _detour(self, start: np.ndarray, end: np.ndarray, path: np.ndarray) -> np.ndarray:
        """By how much a path is longer than the unevenness of cells can explain."""
        direct = np.abs(self._between(start, end)).sum(axis=-1)
        width = np.maximum(self.widths[start], self.widths[end])
        return np.maximum(path - TUNING.max_straight_path * direct - width, 0)

    def _detours(self, cells: np.ndarray, radius: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The detour from each cell to its targets, by a Bellman-Ford search within a radius."""
        if not len(cells):
            return np.zeros(targets.shape)
        starts, ends = self.neighbours.indptr, self.neighbours.indices
        known, lengths = pair_keys(np.arange(len(cells)), cells), np.zeros(len(cells))
        front, paths = known, lengths
        while len(front):
            source, cell = front >> 32, front & (2**32 - 1)
            counts = starts[cell + 1] - starts[cell]
            edge = np.repeat(starts[cell], counts) + ranks(counts)
            front = pair_keys(source.repeat(counts), ends[edge])
            paths = paths.repeat(counts) + self.steps[edge]
            if not len(front):
                break
            order = np.argsort(front, kind="stable")
            first = np.flatnonzero(np.diff(front[order], prepend=-1))
            front, paths = front[order[first]], np.minimum.reduceat(paths[order], first)
            slot = lookup(known, front)
            shorter = (slot < 0) | (paths < (1 - 1e-9) * lengths[slot])
            front, paths, slot = front[shorter], paths[shorter], slot[shorter]
            start, cell = cells[front >> 32], front & (2**32 - 1)
            gap = np.linalg.norm(self.measured(start, self._between(start, cell)), axis=1)
            own, other = (self.widths[end] / self.thickness[end] for end in (start, cell))
            reach = self._radii(cell) * np.maximum(own / other, 1)
            close = gap + self._detour(start, cell, paths) <= radius[front >> 32] + reach
            front, paths, slot = front[close], paths[close], slot[close]
            lengths[slot[slot >= 0]] = paths[slot >= 0]
            place = np.searchsorted(known, front[slot < 0])
            known, lengths = (
                np.insert(known, place, front[slot < 0]),
                np.insert(lengths, place, paths[slot < 0]),
            )
        slot = lookup(known, pair_keys(np.arange(len(cells))[:, None], targets))
        return np.where(slot < 0, np.inf, self._detour(cells[:, None], targets, lengths[slot]))
