"""Keep points inside a domain and apart.

Throughout this package, `nodes` are the user's coordinates, and `points` are offsets from the lower
corner of the box. A point's depth is its distance from the boundary, and is negative outside.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsbp.core.checks import concrete
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import checked_nodes
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import TRACED_ADVICE, HostGeometry, Points
from jaxsbp.placement.neighbours import directions, local_spacing, nearest

# Enough for a corner of three faces, and for halving a step to fit a part 1000 times too thin.
MAX_ITERATIONS = 16
# In spacings: a length well above round-off, which keeps a point on its side of a wall or a point.
CLEARANCE = 1e-6


def host_nodes(nodes: Any, geometry: HostGeometry) -> Points:
    """The user's nodes, as a NumPy array of their own."""
    if (nodes := concrete(checked_nodes(nodes, geometry.dim))) is None:
        raise InputError(TRACED_ADVICE)
    return nodes


def inward(geometry: HostGeometry, points: Points, steps: Float[np.ndarray, " points"]) -> Points:
    """The direction in which the depth grows, by central differences, which bisect a corner."""
    shifts = steps[:, None, None] / 2 * np.eye(geometry.dim)
    ends = np.stack([points[:, None] + shifts, points[:, None] - shifts])
    ahead, behind = geometry.depth(ends.reshape(-1, geometry.dim)).reshape(2, -1, geometry.dim)
    return directions(np.clip(ahead - behind, -geometry.width, geometry.width))


def pushed_inside(
    geometry: HostGeometry, points: Points, min_depth: np.ndarray, max_step: np.ndarray
) -> tuple[Points, Bool[np.ndarray, " points"]]:
    """The points, moved by Newton's method to `min_depth` or more, and which of them are inside.

    A step that gains no depth halves the target, since the domain may be too thin for it.
    """
    points, depth, target = points.copy(), geometry.depth(points), min_depth.copy()
    for _ in range(MAX_ITERATIONS):
        if not len(todo := np.flatnonzero(depth < (1 - TUNING.constraint_tolerance) * target)):
            break
        length = np.minimum(target[todo] - depth[todo], max_step[todo])
        trial = points[todo] + length[:, None] * inward(geometry, points[todo], length)
        reached = geometry.depth(trial)
        better = reached > depth[todo]
        points[todo[better]], depth[todo[better]] = trial[better], reached[better]
        target[todo[~better]] /= 2
    return points, depth > 0


def moved_inside(
    geometry: HostGeometry, start: Points, end: Points, min_depth: np.ndarray, max_step: np.ndarray
) -> Points:
    """`end`, pushed to `min_depth`. A point that finds no way in stays at its `start`."""
    end, inside = pushed_inside(geometry, end, min_depth, max_step)
    return np.where(inside[:, None], end, start)


class NodeConstraints:
    """The least depth and separation of each node, in spacings. The first cloud meets them.

    Only the `free` nodes move.
    """

    def __init__(self, geometry: HostGeometry, nodes: Points, free: np.ndarray) -> None:
        self.free = free
        h, depth = local_spacing(nodes), geometry.depth(nodes - geometry.origin)
        self.min_depth = np.clip(depth / h, CLEARANCE, TUNING.min_node_depth)
        self.min_gap = np.minimum(nearest(nodes, 1)[0][:, 0] / h, TUNING.min_node_separation)

    def __call__(self, geometry: HostGeometry, nodes: Points, step: Points) -> Points:
        """nodes + step, projected onto each constraint in turn."""
        h, start, free = local_spacing(nodes), nodes - geometry.origin, self.free
        points, min_gap = start, self.min_gap * h
        for _ in range(MAX_ITERATIONS):
            inside = moved_inside(geometry, start, points + step, self.min_depth * h, h)
            points = np.where(free[:, None], inside, start)
            gap, other = (column[:, 0] for column in nearest(points, 1))
            overlap = free * np.maximum(np.minimum(min_gap, min_gap[other]) - gap, 0)
            if (overlap <= TUNING.constraint_tolerance * min_gap).all():
                break
            away = directions(points - points[other] + CLEARANCE * (start - start[other]))
            step = (overlap / (1 + free[other]))[:, None] * away
        return np.where(free[:, None], geometry.origin + points, nodes)
