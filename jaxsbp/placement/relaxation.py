"""Even out a cloud by repulsion between neighbours."""

import numpy as np
from scipy.spatial import KDTree

from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import local_spacing, moved_inside

# By dimension, the neighbours that push a node: its first shell in a close packing, and a few more.
NEIGHBOURS = {1: 2, 2: 8, 3: 14}
# Nodes push each other up to this many spacings apart, a fifth more than in a close packing.
RANGE = 1.3
# The share of the push that a node follows in a step. Above 0.3 a packing in 3D oscillates.
MOBILITY = 0.25
# Steps on one list of neighbours.
STEPS = 4
# The depth of the outermost nodes, in spacings. A positive norm needs them near the boundary, and
# the spread keeps them off one curve.
STANDOFF = 0.15, 0.3
# `local_spacing` in a relaxed cloud, over the spacing that it was relaxed to.
PACKING = 1.07


def relaxed(
    geometry: HostGeometry, points: Points, h: np.ndarray, standoff: np.ndarray, free: np.ndarray
) -> Points:
    """One round of steps towards the spacing `h`. Only the `free` points move."""
    count = min(NEIGHBOURS[geometry.dim], len(points) - 1)
    others = KDTree(points).query(points, count + 1)[1][:, 1:]
    reach = RANGE * (h[:, None] + h[others]) / 2
    # A push is a pressure times an area, so that a graded cloud is in balance.
    area = np.minimum(reach / (RANGE * h[:, None]), 2) ** (geometry.dim - 1)
    for _ in range(STEPS):
        gaps = points[:, None] - points[others]
        distance = np.sqrt(np.einsum("njk,njk->nj", gaps, gaps)) + 1e-12 * reach
        push = area * RANGE * np.maximum(1 / distance - 1 / reach, 0)
        moved = points + MOBILITY * h[:, None] * np.einsum("nj,njk->nk", push, gaps)
        points = np.where(
            free[:, None], moved_inside(geometry, points, moved, standoff * h, h), points
        )
    return points


def evened(
    geometry: HostGeometry, points: Points, relative: np.ndarray, free: np.ndarray
) -> Points:
    """`relaxed`, towards a spacing that is known up to a factor."""
    h = relative * np.median(local_spacing(points) / relative) / PACKING
    return relaxed(geometry, points, h, np.random.default_rng(0).uniform(*STANDOFF, len(h)), free)
