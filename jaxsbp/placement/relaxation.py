"""Even out a cloud by repulsion between neighbours, as in Persson and Strang's DistMesh.

Neighbours are joined by springs that push but never pull. Their rest length exceeds the spacing,
so the cloud is under pressure, and fills the domain.
"""

import numpy as np

from jaxsbp.core.periodic import shortest, wrapped
from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import moved_inside
from jaxsbp.placement.neighbours import Spacing, directions, local_spacing, neighbours


def relaxed(
    geometry: HostGeometry, points: Points, spacing: Spacing, mobility: np.ndarray
) -> Points:
    """The points, moved towards a spacing in proportion to `spacing`.

    Each point takes the share `mobility` of its steps, so that 0 holds it fixed. It may leave
    the box across a seam.
    """
    depths = TUNING.min_outer_depth, TUNING.max_outer_depth
    depth = np.random.default_rng(0).uniform(*depths, len(points))
    points, free, period = points.copy(), mobility > 0, geometry.period
    for _ in range(TUNING.relaxation_rounds):
        others, h = neighbours(points, period), spacing(wrapped(points, period))
        h = h * np.median(local_spacing(points, period) / h)
        mean = (h[:, None] + h[others]) / 2
        rest_length = TUNING.repulsion_range * mean
        # A force is a pressure times an area, so that a graded cloud is in balance.
        stiffness = h[:, None] / mean * (h[others] / mean) ** (geometry.dim - 1)
        for _ in range(TUNING.relaxation_steps):
            gaps = shortest(points[:, None] - points[others], period)
            compression = np.maximum(rest_length - np.linalg.norm(gaps, axis=2), 0)
            force = np.einsum("nj,njk->nk", stiffness * compression, directions(gaps))
            start, moved = points[free], (points + TUNING.repulsion_step * force)[free]
            moved = moved_inside(geometry, start, moved, (depth * h)[free], h[free])
            points[free] = start + mobility[free, None] * (moved - start)
    return points
