"""The nearest nodes to points that each measure distance in a metric of their own."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import batches
from jaxsbp.geometry.host import Points

# The scales of the trees' axes are powers of this. A smaller one makes more trees.
SCALE_STEP = 4.0
# The factor by which a search widens until it is sure to have seen the nearest nodes.
WIDENING = 3

Metrics = Float[np.ndarray, "points dim dim"]


class MetricIndex:
    """A k-d tree for each scaling of the axes that a search has needed."""

    def __init__(self, points: Points) -> None:
        self.points = points
        self._trees: dict[tuple[float, ...], KDTree] = {}

    def query(
        self, centres: Points, metric: Metrics, count: int
    ) -> tuple[Float[np.ndarray, "points count"], Int[np.ndarray, "points count"]]:
        """The `count` least distances |(node - centre) · metric|, in order, and their nodes."""
        # The ball of a metric fits in a box with these sides, which a scaling makes a cube.
        sides = np.linalg.norm(np.linalg.inv(metric), axis=1)
        powers = np.round(np.log(sides.max(axis=1, keepdims=True) / sides) / np.log(SCALE_STEP))
        kinds, kind = np.unique(powers, axis=0, return_inverse=True)
        distance, node = np.zeros((len(centres), count)), np.zeros((len(centres), count), int)
        for number, scale in enumerate(SCALE_STEP**kinds):
            if (key := tuple(scale)) not in self._trees:
                self._trees[key] = KDTree(self.points * scale, balanced_tree=False)
            todo, asked = np.flatnonzero(kind == number), count
            # No length in the metric is below this multiple of that in the tree.
            least = np.zeros(len(centres))
            least[todo] = np.linalg.svd(metric[todo] / scale[:, None], compute_uv=False)[:, -1]
            while len(todo):
                asked, sure = min(asked, len(self.points)), []
                for rows in batches(todo, asked // 4):
                    found = self._trees[key].query(centres[rows] * scale, asked, workers=-1)
                    reach, near = (array.reshape(len(rows), asked) for array in found)
                    gaps = (self.points[near] - centres[rows, None]) @ metric[rows]
                    lengths = np.sqrt(np.einsum("rka,rka->rk", gaps, gaps))
                    order = np.argsort(lengths, axis=1, kind="stable")[:, :count]
                    distance[rows] = np.take_along_axis(lengths, order, 1)
                    node[rows] = np.take_along_axis(near, order, 1)
                    sure.append(distance[rows, -1] <= (1 + 1e-9) * least[rows] * reach[:, -1])
                todo = todo[~np.concatenate(sure) & (asked < len(self.points))]
                asked *= WIDENING
        return distance, node
