"""The lengths below which a cell resolves nothing.

Each is a share of the cell's width, so a small body in a large box is cut as well as in a tight
one. Each also stays well above `zero`, the distance within which two surfaces coincide.
"""

from jaxsbp.core.padding import AnyArray
from jaxsbp.cutcells._tuning import TUNING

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
