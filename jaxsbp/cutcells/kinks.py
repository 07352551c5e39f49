"""The kinks of a level set in 2D: singular points where two smooth branches of its zeros meet."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import group_argmax, matching_pairs
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.projection import project
from jaxsbp.cutcells.tolerances import merge_radius
from jaxsbp.geometry.host import HostGeometry, Points


class Branches(NamedTuple):
    """Each kink's vertex, and the other end and the surface of two of its edges.

    `cusps` marks the kinks whose branches turn out to be tangent.
    """

    vertex: Int[np.ndarray, " kinks"]
    neighbour: Int[np.ndarray, "kinks 2"]
    surface: Int[np.ndarray, "kinks 2"]
    cusps: Bool[np.ndarray, " kinks"]


def find_branches(geometry: HostGeometry, cells: Cells) -> Branches | None:
    """At each singular vertex in 2D, the two boundary edges that cross most squarely."""
    boundary = cells.faces.boundary
    kink, slot = matching_pairs(boundary.corners.ravel(), cells.singular)
    if geometry.dim != 2 or not len(kink):
        return None
    vertex, surface = cells.singular[kink], boundary.surface[slot // 2]
    neighbour, (a, b) = boundary.corners.ravel()[slot ^ 1], matching_pairs(kink, kink)
    tips, ends = cells.points[vertex], cells.points[neighbour]

    def sines(distance: np.ndarray) -> Float[np.ndarray, " pairs"]:
        x, y = geometry.distance(surface, _towards(geometry, tips, ends, surface, distance))[1].T
        return np.round(np.abs(x[a] * y[b] - y[a] * x[b]), 6)

    # The angle is measured where the sharpest kink has opened beyond the uncertainty of its tip,
    # and at the geometric mean of that distance and the edge. A cusp's falls by over half between.
    widths = cells.widths[boundary.left[slot // 2]]
    near = merge_radius(widths, geometry.zero) / TUNING.min_kink_angle
    inner, outer = sines(near), sines(np.sqrt(near * np.linalg.norm(ends - tips, axis=1)))
    chosen = group_argmax(kink[a], outer)
    if not len(chosen := chosen[outer[chosen] > TUNING.min_kink_angle]):
        return None
    both = np.stack([a[chosen], b[chosen]], axis=1)
    return Branches(vertex[a[chosen]], neighbour[both], surface[both], (2 * inner < outer)[chosen])


def unresolved_tips(geometry: HostGeometry, cells: Cells, branches: Branches | None) -> Points:
    """The singular points of the boundary that do not follow their level set when it moves."""
    faces = cells.faces.take(geometry.is_field(cells.faces.surface))
    tips = np.intersect1d(cells.singular, faces.corners)
    if branches is not None:
        tips = np.setdiff1d(tips, branches.vertex[~branches.cusps])
    return cells.points[tips]


def _towards(
    geometry: HostGeometry, tips: Points, points: Points, surface: np.ndarray, distance: np.ndarray
) -> Points:
    """The points, moved by halves along their branches to within `distance` of the tips."""
    # The far end of an edge may be a kink itself, so there is always one step.
    steps = np.log2(np.maximum(np.linalg.norm(points - tips, axis=1) / distance, 2))
    for step in range(int(np.ceil(steps.max()))):
        gap = np.linalg.norm(points - tips, axis=1)
        closer = project(geometry, (points + tips) / 2, surface[:, None], gap)
        points = np.where(step < steps[:, None], closer, points)
    return points
