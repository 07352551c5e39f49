"""A cloud's local spacing, and the graph that joins each point to its nearest neighbours."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxsbp.core.periodic import Period, periodic_tree
from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.host import Points

# A wanted spacing, up to a constant factor, at offsets from the box's lower corner.
Spacing = Callable[[Points], Float[np.ndarray, " points"]]


def nearest(
    points: Points, count: int, period: Period = None
) -> tuple[Float[np.ndarray, "points count"], Int[np.ndarray, "points count"]]:
    """The distances and indices of each point's `count` nearest others, or of all if fewer."""
    wanted = range(1, min(count + 1, len(points)) + 1)
    distance, index = periodic_tree(points, period).query(points, wanted)
    return distance[:, 1:], index[:, 1:]


def neighbours(points: Points, period: Period = None) -> Int[np.ndarray, "points neighbours"]:
    """The points with which each one interacts, from the nearest to the furthest."""
    return nearest(points, TUNING.placement_neighbours_per_axis * points.shape[1], period)[1]


def local_spacing(points: Points, period: Period = None) -> Float[np.ndarray, " points"]:
    """h, the mean distance to the nearest 2d points, which on a grid is the grid's spacing."""
    return nearest(points, 2 * points.shape[1], period)[0].mean(axis=1)


def interpolated(points: Points, values: np.ndarray, period: Period = None) -> Spacing:
    """A spacing that is known at some points, by Shepard's weights on its logarithm."""
    index, nearby = (
        periodic_tree(points, period),
        range(1, min(2 * points.shape[1], len(points)) + 1),
    )

    def spacing(x: Points) -> Float[np.ndarray, " points"]:
        distance, node = index.query(x, nearby)
        weights = 1 / (distance**2 + np.finfo(float).eps * values[node] ** 2)
        return np.exp(np.vecdot(weights, np.log(values[node])) / weights.sum(axis=1))

    return spacing


def adjacency(points: Points) -> scipy.sparse.csr_array:
    """The symmetric matrix with a 1 where either point is a neighbour of the other."""
    others, shape = neighbours(points), (len(points), len(points))
    starts = others.shape[1] * np.arange(len(points) + 1)
    edges = scipy.sparse.csr_array((np.ones(others.size), others.ravel(), starts), shape)
    return edges.maximum(edges.T)


def averaging(points: Points) -> scipy.sparse.csr_array:
    """The matrix that takes the mean over each point and those adjacent to it."""
    edges = adjacency(points) + scipy.sparse.eye_array(len(points))
    return scipy.sparse.diags_array(1 / edges.sum(axis=1)) @ edges


def directions(vectors: Points) -> Points:
    """Unit vectors, and zero for zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)
