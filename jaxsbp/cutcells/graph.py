"""Each node's nearest neighbours, of which a process holds only the rows of its own nodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import components
from jaxsbp.core.part import Part


class NeighbourGraph(NamedTuple):
    """The rows of `part`, among `total` nodes. Each node is its own first neighbour."""

    part: Part
    total: int
    distance: Float[np.ndarray, "own near"]
    node: Int[np.ndarray, "own near"]

    @staticmethod
    def of(index: KDTree, near: int, part: Part) -> "NeighbourGraph":
        """The `near` indexed points that are nearest to each of them."""
        distance, node = index.query(index.data[part.rows(index.n)], near, workers=-1)
        return NeighbourGraph(part, index.n, distance, node.astype(np.int32))

    @property
    def rows(self) -> slice:
        return self.part.rows(self.total)

    @property
    def own(self) -> Int[np.ndarray, " own"]:
        return np.arange(self.rows.start, self.rows.stop, dtype=np.int32)

    def columns(self) -> Iterator[Int[np.ndarray, " nodes"]]:
        """The first neighbour of every node of the cloud, then the second, and so on."""
        return (self.part.joined(column.copy()) for column in self.node.T)

    def mutual(self) -> Bool[np.ndarray, "own near"]:
        """Which neighbours list the node in their turn."""
        found, own = np.zeros(self.node.shape, bool), self.own[:, None]
        for column in self.columns():
            found |= column.take(self.node) == own
        return found

    def smoothed(
        self, values: Float[np.ndarray, "nodes ..."], weights: np.ndarray, rounds: int
    ) -> Float[np.ndarray, "nodes ..."]:
        """The values after some rounds of weighted sums over the neighbours."""
        own, near = self.node.shape
        arrays = weights.ravel(), self.node.ravel(), near * np.arange(own + 1)
        matrix = scipy.sparse.csr_array(arrays, (own, self.total))
        for _ in range(rounds):
            values = self.part.joined(matrix @ values)
        return values

    def connected(
        self, seeds: Bool[np.ndarray, " nodes"], allowed: Bool[np.ndarray, " nodes"]
    ) -> Bool[np.ndarray, " nodes"]:
        """The allowed nodes from which a path through allowed ones leads to a seed."""
        row, slot = np.nonzero(allowed[self.rows, None] & allowed[self.node])
        label = components(self.own[row], self.node[row, slot], self.total)
        reached, new = np.zeros(self.total, bool), np.flatnonzero(seeds & allowed)
        # Each round goes as far as the parts' own rows lead.
        while len(new):
            reached[new] = True
            new = self.part.joined(np.flatnonzero(np.isin(label, label[new]) & ~reached))
        return reached
