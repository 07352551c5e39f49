"""Keeping points inside a domain. Coordinates are offsets from the box's lower corner."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from jaxsbp.geometry.probe import Points, Probe

# Steps towards the inside: enough for a corner of three faces, and for backing off in a thin part.
PUSHES = 10


def directions(vectors: Points) -> Points:
    """Unit vectors, and zero for zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)


def inward(probe: Probe, points: Points, steps: Float[np.ndarray, " points"]) -> Points:
    """The direction in which the depth grows. Finite steps make it bisect a corner."""
    shifts = steps[:, None, None] * np.eye(probe.dim)
    ends = np.stack([points[:, None] + shifts, points[:, None] - shifts])
    ahead, behind = probe.depth(ends.reshape(-1, probe.dim)).reshape(2, -1, probe.dim)
    return directions(np.clip(ahead - behind, -probe.width, probe.width))


def pushed_inside(
    probe: Probe, points: Points, margin: np.ndarray, stride: np.ndarray
) -> tuple[Points, Bool[np.ndarray, " points"]]:
    """Move points to a depth of `margin`, in steps of at most `stride`, and say which are inside.

    Where the domain is too thin for the margin, any place inside will do.
    """
    points, depth, aim = points.copy(), probe.depth(points), margin.astype(float)
    todo = np.flatnonzero(depth < aim)
    for _ in range(PUSHES):
        if not len(todo):
            break
        length = np.minimum(aim[todo] - depth[todo], stride[todo])
        trial = points[todo] + length[:, None] * inward(probe, points[todo], length / 4)
        reached = probe.depth(trial)
        better = reached > depth[todo]
        points[todo[better]], depth[todo[better]] = trial[better], reached[better]
        aim[todo[~better]] /= 8
        todo = todo[depth[todo] < 0.9 * aim[todo]]
    return points, depth > 0


def moved_inside(
    probe: Probe, start: Points, end: Points, margin: np.ndarray, stride: np.ndarray
) -> Points:
    """`end`, pushed to a depth of `margin`. A point that finds no way in stays at its start."""
    end, inside = pushed_inside(probe, end, margin, stride)
    return np.where(inside[:, None], end, start)


def local_spacing(points: Points) -> Float[np.ndarray, " points"]:
    """The mean distance to the nearest 2d points, which on a grid is the grid's spacing."""
    count = min(2 * points.shape[1], len(points) - 1)
    return KDTree(points).query(points, count + 1)[0][:, 1:].mean(axis=1)
