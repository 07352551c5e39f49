"""A wanted spacing, known at the nodes of one cloud, from which the next is generated."""

import numpy as np
import scipy

from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.neighbours import Spacing, interpolated, local_spacing, nearest

# Rounds of scaling to the count and of limiting the slope, each of which disturbs the other.
SCALING_ROUNDS = 4


def equidistributing(
    geometry: HostGeometry, points: Points, errors: np.ndarray, order: int, count: int
) -> Spacing:
    """The spacing at which `count` nodes share the errors evenly, if each goes as h to `order`."""
    dim = geometry.dim
    lengths, others = nearest(points, TUNING.placement_neighbours_per_axis * dim, geometry.period)

    def averaged(values: np.ndarray) -> np.ndarray:
        return (values + values[others].sum(axis=1)) / (1 + others.shape[1])

    h = np.exp(averaged(np.log(local_spacing(points, geometry.period))))
    shares = averaged(errors) / (errors.mean() or 1) + np.finfo(float).eps
    ideal = np.exp(averaged(np.log(h * shares ** (-1 / order))))
    even, slope = h * (len(points) / count) ** (1 / dim), TUNING.max_spacing_slope
    wanted = ideal
    for _ in range(SCALING_ROUNDS):
        ideal = ideal * (((h / wanted) ** dim).sum() / count) ** (1 / dim)
        limited = np.clip(ideal, TUNING.max_refinement * even, TUNING.max_coarsening * even)
        wanted = _lower_envelope(limited, slope * lengths, others)
    return interpolated(points, wanted, geometry.period)


def _lower_envelope(values: np.ndarray, rises: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The greatest field below `values` that differs between neighbours by at most `rises`.

    It is the distance from one more vertex, which is joined to each node by that node's value.
    """
    count, each = others.shape
    starts = np.append(each * np.arange(count + 1), (each + 1) * count)
    edges = np.append(rises, values), np.append(others, np.arange(count)), starts
    graph = scipy.sparse.csr_array(edges, (count + 1, count + 1))
    return scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=count)[:count]
