"""The kinks of a level set in 2D: singular points where two smooth branches of its zeros meet."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from jaxsbp.core.indexing import distinct, group_argmax, matching_pairs
from jaxsbp.core.part import Part
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.cells import Cells, Submesh
from jaxsbp.cutcells.facets import Facets, joined_faces
from jaxsbp.cutcells.projection import project
from jaxsbp.cutcells.tolerances import merge_radius
from jaxsbp.geometry.host import HostGeometry, Points


class Branches(NamedTuple):
    """The key of each kink's vertex, and the other end's key and the surface of two of its edges.

    `cusps` marks the kinks whose branches turn out to be tangent.
    """

    vertex: UInt64[np.ndarray, " kinks"]
    neighbour: UInt64[np.ndarray, "kinks 2"]
    surface: Int[np.ndarray, "kinks 2"]
    cusps: Bool[np.ndarray, " kinks"]


class Tips(NamedTuple):
    """All parts' faces of the boundary that meet a singular vertex, with their cells' widths."""

    vertices: Vertices
    faces: Facets
    widths: Float[np.ndarray, " faces"]

    @staticmethod
    def of(cells: Cells) -> "Tips":
        def joined(part: Part, own: Submesh) -> tuple[Vertices, Facets]:
            near = own.vertices.singular[own.faces.corners].any(axis=1) & (own.faces.right < 0)
            return joined_faces(part, own.vertices, own.faces.take(near))

        vertices, faces = cells.team.each(joined, cells.submeshes)[0]
        return Tips(vertices, faces, cells.widths[faces.left])


def find_branches(geometry: HostGeometry, around: Tips) -> Branches | None:
    """At each singular vertex in 2D, the two boundary edges that cross most squarely."""
    (keys, points, *_), boundary = around.vertices, around.faces
    singular = np.flatnonzero(around.vertices.singular)
    kink, slot = matching_pairs(boundary.corners.ravel(), singular)
    if geometry.dim != 2 or not len(kink):
        return None
    vertex, surface = singular[kink], boundary.surface[slot // 2]
    neighbour, (a, b) = boundary.corners.ravel()[slot ^ 1], matching_pairs(kink, kink)
    tips, ends = points[vertex], points[neighbour]

    def sines(distance: np.ndarray) -> Float[np.ndarray, " pairs"]:
        x, y = geometry.distance(surface, _towards(geometry, tips, ends, surface, distance))[1].T
        return np.round(np.abs(x[a] * y[b] - y[a] * x[b]), 6)

    # The angle is measured where the sharpest kink has opened beyond the uncertainty of its tip,
    # and at the geometric mean of that distance and the edge. A cusp's falls by over half between.
    near = merge_radius(around.widths[slot // 2], geometry.zero) / TUNING.min_kink_angle
    inner, outer = sines(near), sines(np.sqrt(near * np.linalg.norm(ends - tips, axis=1)))
    chosen = group_argmax(kink[a], outer)
    if not len(chosen := chosen[outer[chosen] > TUNING.min_kink_angle]):
        return None
    both = np.stack([a[chosen], b[chosen]], axis=1)
    cusps = (2 * inner < outer)[chosen]
    return Branches(keys[vertex[a[chosen]]], keys[neighbour[both]], surface[both], cusps)


def unresolved_tips(geometry: HostGeometry, around: Tips, branches: Branches | None) -> Points:
    """The singular points of the boundary that do not follow their level set when it moves."""
    vertices, faces = around.vertices, around.faces
    tips = distinct(faces.corners[geometry.is_field(faces.surface)])
    tips = tips[vertices.singular[tips]]
    if branches is not None:
        tips = tips[~np.isin(vertices.keys[tips], branches.vertex[~branches.cusps])]
    return vertices.points[tips]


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
