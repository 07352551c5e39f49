"""The lengths to which the cells resolve the boundary.

Each tolerance is a share of the cell's width, so a small body in a large box is cut as well as in a
tight one. Each also stays well above `zero`, the distance within which two surfaces coincide.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.core.padding import AnyArray
from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.host import Points

# Signs are unknown within several times `zero` of a surface, and a simplex must be wider than that.
MIN_RADIUS_IN_ZEROS = 64


def min_radius(width: AnyArray, zero: AnyArray) -> AnyArray:
    """The radius below which no simplex is bisected."""
    return TUNING.min_simplex_radius * width + MIN_RADIUS_IN_ZEROS * zero


def merge_radius(width: AnyArray, zero: AnyArray) -> AnyArray:
    """The distance from a singular point within which all vertices become one."""
    return TUNING.singular_merge_ratio * min_radius(width, zero)


def boundary_tolerance(width: AnyArray, zero: AnyArray, dim: int) -> AnyArray:
    """How far a face may lie from the true boundary. It allows for a merged vertex."""
    return TUNING.boundary_tolerance[dim - 1] * width + 2 * merge_radius(0, zero)


class SizeField:
    """The largest radius that a simplex may have at each place. At first there is no limit."""

    def __init__(self) -> None:
        self.sources: list[tuple[KDTree, np.ndarray]] = []

    def __call__(self, points: Points) -> Float[np.ndarray, " points"]:
        """The radius asked for at the nearest source of each round, and more away from it."""
        limit = np.full(len(points), np.inf)
        for index, radius in self.sources:
            distance, nearest = index.query(points)
            limit = np.minimum(limit, np.maximum(radius[nearest], TUNING.size_gradation * distance))
        return limit

    def refine(self, points: Points, widths: Float[np.ndarray, " points"]) -> None:
        """Ask for simplices smaller than the faces of these widths, and than any asked for yet."""
        radius = np.minimum(widths, self(points)) / TUNING.face_refinement_ratio
        # The order settles ties, and must not be that of the parts.
        order = np.lexsort((radius, *points.T))
        self.sources.append((KDTree(points[order]), radius[order]))
