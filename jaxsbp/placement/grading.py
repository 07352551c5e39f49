"""Grade a cloud by where an objective J is sensitive to it.

A gradient on fixed cells cannot carry nodes across the domain. But the indicator η = h|∇J| at each
node shows where the discretisation matters, and equidistributing it is a long step worth trying.
"""

import numpy as np

from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.neighbours import averaging, interpolated, local_spacing
from jaxsbp.placement.relaxation import relaxed


def regraded(geometry: HostGeometry, points: Points, gradient: Points, free: np.ndarray) -> Points:
    """The points, relaxed towards a spacing that is finer where η is above its mean."""
    h, average = local_spacing(points), averaging(points)
    indicator = average @ (h * np.linalg.norm(gradient, axis=1))
    indicator = indicator / (indicator.mean() or 1) + TUNING.regrading_floor
    wanted = np.exp(average @ np.log(h * indicator**TUNING.regrading_power))
    return relaxed(geometry, points, interpolated(points, wanted, geometry.period), free)
