"""Grade a cloud by where an objective is sensitive to it.

A gradient on fixed cells cannot carry nodes across the domain. But its size, h|∇J| at each node,
shows where the discretisation matters, and spreading that evenly is a long step worth trying.
"""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import local_spacing, neighbours
from jaxsbp.placement.relaxation import evened

# The spacing changes by this power of the indicator, which itself goes as a high power of it.
POWER = -0.18
# The indicator counts as at least this share of its mean, which bounds the coarsening in one step.
FLOOR = 0.05
# Sweeps of averaging over neighbours: of the indicator, and of the logarithm of the spacing.
BLUR, SMOOTHING = 1, 1
# Rounds of relaxation in one step.
ROUNDS = 12


def averaging(points: Points) -> scipy.sparse.csr_array:
    """The matrix that takes the mean over each point and its neighbours."""
    links = neighbours(points, 3 * points.shape[1]) + scipy.sparse.eye_array(len(points))
    return scipy.sparse.diags_array(1 / links.sum(axis=1)) @ links


def regraded(geometry: HostGeometry, points: Points, gradient: Points, free: np.ndarray) -> Points:
    """The points, drawn towards the places where h|gradient| is above its mean."""
    h, average = local_spacing(points), averaging(points)
    indicator = h * np.linalg.norm(gradient, axis=1)
    indicator /= indicator.mean() or 1
    for _ in range(BLUR):
        indicator = average @ indicator
    wanted = np.log(h) + POWER * np.log(indicator + FLOOR)
    for _ in range(SMOOTHING):
        wanted = average @ wanted
    index = KDTree(points)
    for _ in range(ROUNDS):
        target = np.exp(wanted[index.query(points, geometry.dim + 1)[1]].mean(axis=1))
        points = evened(geometry, points, target, free)
    return points
