"""Keeping points inside a domain and apart. Coordinates are offsets from the box's lower corner."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from jaxsbp.core.checks import concrete
from jaxsbp.cutcells.cloud import Cloud, checked_nodes
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import TRACED_ADVICE, HostGeometry, Points

# Steps towards the inside: enough for a corner of three faces, and for backing off in a thin part.
PUSHES = 10
# In spacings: the least depth of a moving node, and its least distance from another.
STANDOFF, APART = 0.02, 0.4
# In spacings, the depth of a node that stays on the boundary, which keeps round-off on its side.
ON_WALL = 1e-6
# A whole cluster may shrink to this share of its first spacing, and no further.
DENSEST = 0.02
# Rounds of pushing close pairs apart. One round can bring a node close to a third.
SEPARATIONS = 3


def host_nodes(nodes: Any, geometry: HostGeometry) -> Points:
    """The user's nodes, as a NumPy array of their own."""
    if (nodes := concrete(checked_nodes(nodes, geometry.dim))) is None:
        raise InputError(TRACED_ADVICE)
    return nodes


def directions(vectors: Points) -> Points:
    """Unit vectors, and zero for zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)


def inward(geometry: HostGeometry, points: Points, steps: Float[np.ndarray, " points"]) -> Points:
    """The direction in which the depth grows. Finite steps make it bisect a corner."""
    shifts = steps[:, None, None] * np.eye(geometry.dim)
    ends = np.stack([points[:, None] + shifts, points[:, None] - shifts])
    ahead, behind = geometry.depth(ends.reshape(-1, geometry.dim)).reshape(2, -1, geometry.dim)
    return directions(np.clip(ahead - behind, -geometry.width, geometry.width))


def pushed_inside(
    geometry: HostGeometry, points: Points, margin: np.ndarray, stride: np.ndarray
) -> tuple[Points, Bool[np.ndarray, " points"]]:
    """Move points to a depth of `margin`, in steps of at most `stride`, and say which are inside.

    Where the domain is too thin for the margin, any place inside will do.
    """
    points, depth, aim = points.copy(), geometry.depth(points), margin.astype(float)
    todo = np.flatnonzero(depth < aim)
    for _ in range(PUSHES):
        if not len(todo):
            break
        length = np.minimum(aim[todo] - depth[todo], stride[todo])
        trial = points[todo] + length[:, None] * inward(geometry, points[todo], length / 4)
        reached = geometry.depth(trial)
        better = reached > depth[todo]
        points[todo[better]], depth[todo[better]] = trial[better], reached[better]
        aim[todo[~better]] /= 8
        todo = todo[depth[todo] < 0.9 * aim[todo]]
    return points, depth > 0


def moved_inside(
    geometry: HostGeometry, start: Points, end: Points, margin: np.ndarray, stride: np.ndarray
) -> Points:
    """`end`, pushed to a depth of `margin`. A point that finds no way in stays at its start."""
    end, inside = pushed_inside(geometry, end, margin, stride)
    return np.where(inside[:, None], end, start)


def local_spacing(points: Points) -> Float[np.ndarray, " points"]:
    """The mean distance to the nearest 2d points, which on a grid is the grid's spacing."""
    count = min(2 * points.shape[1], len(points) - 1)
    return KDTree(points).query(points, count + 1)[0][:, 1:].mean(axis=1)


def neighbours(points: Points, count: int) -> scipy.sparse.csr_array:
    """The symmetric matrix with a 1 where either point is among the other's `count` nearest."""
    count = min(count, len(points) - 1)
    others = KDTree(points).query(points, count + 1)[1][:, 1:].ravel()
    starts = count * np.arange(len(points) + 1)
    links = scipy.sparse.csr_array((np.ones(len(others)), others, starts), (len(points),) * 2)
    return links.maximum(links.T)


class NodeConstraints:
    """Keeps moving nodes inside and apart. A node that starts closer may stay that close."""

    def __init__(self, geometry: HostGeometry, nodes: Points) -> None:
        cloud = Cloud(nodes, geometry, 1)
        self.first_spacing = cloud.spacing[np.argsort(cloud.order)]
        h, gap = local_spacing(nodes), KDTree(nodes).query(nodes, 2)[0][:, 1]
        self.standoff = np.clip(geometry.depth(nodes - geometry.origin) / h, ON_WALL, STANDOFF)
        self.apart = np.minimum(gap / h, APART)

    def __call__(
        self, geometry: HostGeometry, nodes: Points, step: Points, free: np.ndarray
    ) -> Points:
        """nodes + step, corrected. Only the `free` nodes move."""
        h = np.maximum(local_spacing(nodes), DENSEST * self.first_spacing)
        start, apart = nodes - geometry.origin, self.apart * h
        points = start + step * free[:, None]
        for round_ in range(SEPARATIONS + 1):
            inside = moved_inside(geometry, start, points, self.standoff * h, h)
            points = np.where(free[:, None], inside, start)
            gap, other = (found[:, 1] for found in KDTree(points).query(points, 2))
            lack = free * np.maximum(np.minimum(apart, apart[other]) - gap, 0)
            if round_ == SEPARATIONS or not lack.any():
                break
            away = directions(points - points[other] + 1e-3 * (start - start[other]))
            points = points + (lack / (1 + free[other]))[:, None] * away
        return np.where(free[:, None], geometry.origin + points, nodes)
