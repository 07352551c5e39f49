"""The singular points of level sets on the boundary, and the branches that fix where they lie."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import group_argmax, matching_pairs
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.simplices import finest
from jaxsbp.cutcells.vertices import project
from jaxsbp.geometry.host import HostGeometry, Points

# Branches that meet at less than this angle do not fix the point where they cross.
CUSP = 0.05
# The angle is measured after this many halvings of the way to the tip, and again after as many
# more. That of a cusp falls by over half between the two.
HALVINGS = 4
# The halving stops this many of the finest simplices from the tip, whose own place is uncertain.
CLEARANCE = 300


class Branches(NamedTuple):
    """Each kink's vertex, and the other end and the surface of two of its edges.

    `cusps` marks the kinks whose branches turn out to be tangent.
    """

    vertex: Int[np.ndarray, " kinks"]
    neighbour: Int[np.ndarray, "kinks 2"]
    surface: Int[np.ndarray, "kinks 2"]
    cusps: np.ndarray


def find_branches(geometry: HostGeometry, cells: Cells) -> Branches | None:
    """At each singular vertex in 2D, the two boundary edges that cross most squarely."""
    boundary = cells.faces.take(cells.faces.right < 0)
    kink, slot = matching_pairs(boundary.corners.ravel(), cells.singular)
    if geometry.dim != 2 or not len(kink):
        return None
    vertex, surface = cells.singular[kink], boundary.surface[slot // 2]
    neighbour, (a, b) = boundary.corners.ravel()[slot ^ 1], matching_pairs(kink, kink)

    def sines(points: Points) -> Float[np.ndarray, " pairs"]:
        x, y = geometry.distance(surface, points)[1].T
        return np.round(np.abs(x[a] * y[b] - y[a] * x[b]), 3)

    near = _towards(geometry, cells.points[vertex], cells.points[neighbour], surface)
    wide, sine = sines(near), sines(_towards(geometry, cells.points[vertex], near, surface))
    chosen = group_argmax(kink[a], wide)
    if not len(chosen := chosen[wide[chosen] > CUSP]):
        return None
    both = np.stack([a[chosen], b[chosen]], axis=1)
    return Branches(vertex[a[chosen]], neighbour[both], surface[both], (2 * sine < wide)[chosen])


def unresolved_tips(geometry: HostGeometry, cells: Cells, branches: Branches | None) -> Points:
    """The singular points of the boundary that do not follow their level set when it moves."""
    faces = cells.faces.take(geometry.is_field(cells.faces.surface))
    tips = np.intersect1d(cells.singular, faces.corners)
    if branches is not None:
        tips = np.setdiff1d(tips, branches.vertex[~branches.cusps])
    return cells.points[tips]


def _towards(geometry: HostGeometry, tips: Points, points: Points, surface: np.ndarray) -> Points:
    """Points further along their branches."""
    for halving in range(HALVINGS):
        gap = np.linalg.norm(points - tips, axis=1)
        closer = project(geometry, (points + tips) / 2, surface[:, None], gap)
        # The far end of an edge may be a kink itself, so the first step is always taken.
        moves = (gap > CLEARANCE * finest(geometry)) | (halving == 0)
        points = np.where(moves[:, None], closer, points)
    return points
