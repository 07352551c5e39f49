"""Remove slivers from the boundary by edge collapses, which merge one end into the other.

A cell whose boundary shrinks away passes it to a neighbour, whose rule then reaches past their
common face. Rules are signed, so this is exact, and no face is left that a small motion would fold.
"""

from collections.abc import Callable

import numpy as np

from jaxsbp.core.indexing import group_argmax, group_min, lookup, matching_pairs, row_hashes
from jaxsbp.cutcells._tuning import TUNING
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.sampling import leaves_slope_band
from jaxsbp.cutcells.simplices import edge_pairs
from jaxsbp.cutcells.vertices import (
    edge_keys,
    edge_surfaces,
    key_pairs,
    normals_at,
    pair_keys,
    unit,
    vertex_surfaces,
)
from jaxsbp.geometry.host import HostGeometry

# Each round removes a fixed share of the slivers, and 24 levels of grading need about 20 rounds.
MAX_ROUNDS = 60
# Thicknesses are compared to these digits, so round-off decides no choice between mirror images.
DIGITS = 7


class _FaceQuality:
    """Measures boundary faces, both present and proposed."""

    def __init__(
        self, geometry: HostGeometry, points: np.ndarray, boundary: Facets, singular: np.ndarray
    ) -> None:
        self.geometry, self.points, self.dim = geometry, points, geometry.dim
        vertices, ids = vertex_surfaces(boundary)
        self.count = np.zeros(len(points), int)
        self.count[vertices] = (ids >= 0).sum(axis=1)
        normal = normals_at(geometry, points[vertices], ids)[1]
        row, slot = np.nonzero(ids >= 0)
        self.pairs, self.normal = (
            pair_keys(vertices[row], ids[row, slot]),
            normal[row, slot],
        )
        self.singular = np.isin(np.arange(len(points)), singular)
        self.count[singular] = -1
        # Along a crease, an edge leaves its vertex at right angles to both normals.
        self.crease, self.tangent = np.full(len(points), -1), np.zeros(points.shape)
        if self.dim == 3 and ids.shape[1] > 1:
            two = self.count[vertices] == 2
            self.crease[vertices[two]] = pair_keys(*ids[two, :2].T)
            self.tangent[vertices[two]] = unit(np.cross(normal[two, 0], normal[two, 1]))

    def __call__(self, faces: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Thickness, negative if folded; the longest edge; and the error in the normal."""
        x = self.points[faces.corners]
        outward = self.normal[lookup(self.pairs, pair_keys(faces.corners, faces.surface[:, None]))]
        outward = outward * -faces.side[:, None, None]
        forward = np.roll(x, -1, axis=1) - x
        length = np.linalg.norm(forward, axis=2)
        if self.dim == 2:
            normal = forward[:, :1, ::-1] * [1, -1]
        else:
            normal = np.cross(forward[:, :1], forward[:, 1:2])
        outward = np.where(self.singular[faces.corners, None], unit(normal), outward)
        normal_error = np.linalg.norm(unit(normal) - outward, axis=2).max(axis=1)
        if self.dim == 3:
            ahead = self._leaving(faces.corners, -1, forward)
            behind = self._leaving(faces.corners, 1, -np.roll(forward, 1, axis=1))
            normal = np.cross(ahead, behind) / (length.max(axis=1)[:, None, None] + 1e-150)
        return np.vecdot(normal, outward).min(axis=1), length.max(axis=1), normal_error

    def _leaving(self, corners: np.ndarray, shift: int, chord: np.ndarray) -> np.ndarray:
        """The direction in which each edge leaves its corner: its chord, or a crease's tangent."""
        other, crease = np.roll(corners, shift, axis=1), self.crease[corners]
        along = (crease >= 0) & ((crease == self.crease[other]) | (self.count[other] > 2))
        if not along.any():
            return chord
        tangent = self.tangent[corners]
        projected = np.vecdot(chord, tangent)[..., None] * tangent
        return np.where(along[..., None], projected, chord)


def collapse_slivers(
    geometry: HostGeometry,
    points: np.ndarray,
    boundary: Facets,
    widths: np.ndarray,
    singular: np.ndarray,
    size_field: Callable[[np.ndarray], np.ndarray],
    steep: bool,
) -> np.ndarray:
    """The vertex that each vertex becomes. `widths` is by cell.

    With `steep`, faces also keep to the band in which a level set has its slope.
    """
    vertex, dim = np.arange(len(points)), geometry.dim
    if dim == 1:
        return vertex
    quality, pending = (
        _FaceQuality(geometry, points, boundary, singular),
        np.ones(len(points), bool),
    )
    max_edge = 2 * size_field(points)
    for _ in range(MAX_ROUNDS):
        near = np.zeros(len(points), bool)
        near[boundary.corners[pending[boundary.corners].any(axis=1)]] = True
        local = boundary.take(near[boundary.corners].any(axis=1))
        source, target, thickness = _best_collapses(
            quality, local, pending, widths[local.left], max_edge, steep
        )
        if not len(source):
            break
        chosen = _independent_set(local, source, thickness, len(points))
        step = np.arange(len(points))
        step[source[chosen]] = target[chosen]
        pending = np.zeros(len(points), bool)
        pending[boundary.corners[(step[boundary.corners] != boundary.corners).any(axis=1)]] = True
        vertex, boundary = step[vertex], boundary.merged(step)
    return vertex


def _best_collapses(
    quality: _FaceQuality,
    faces: Facets,
    pending: np.ndarray,
    width: np.ndarray,
    max_edge: np.ndarray,
    steep: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pending vertex of a thin face, the collapse that most thickens the faces round it.

    Returns the vertices, their targets, and the relative thickness that each would remove.
    """
    dim, (thickness, _, error) = quality.dim, quality(faces)
    min_thickness = TUNING.min_face_thickness[dim - 1]
    thin, (a, b) = faces.corners[thickness < min_thickness * width], edge_pairs(dim)
    source, target = key_pairs(np.unique(pair_keys(thin[:, [*a, *b]], thin[:, [*b, *a]])))
    edges, ids = edge_surfaces(faces)
    # A vertex may slide only along all of its surfaces.
    shared = (ids >= 0).sum(axis=1)[lookup(edges, edge_keys(source, target))]
    allowed = pending[source] & (shared == quality.count[source])
    source, target = source[allowed], target[allowed]

    # Each collapse changes the ring of faces round its source.
    collapse, slot = matching_pairs(faces.corners.ravel(), source)
    ring, count = slot // dim, len(source)
    before, scale = (group_min(collapse, values[ring], count) for values in (thickness, width))
    error = -group_min(collapse, -error[ring], count)
    stays = (faces.corners[ring] != target[collapse, None]).all(axis=1)
    collapse, ring, slot = collapse[stays], ring[stays], slot[stays]
    new = faces.take(ring)
    new.corners[np.arange(len(ring)), slot % dim] = target[collapse]
    thickness, longest, new_error = quality(new)
    # An edge may span its leaf's diagonal and the sliver that it absorbs.
    fits = longest <= np.minimum(
        (dim**0.5 + min_thickness) * width[ring], max_edge[source[collapse]]
    )
    # A sliver's normal means nothing, so slivers may be traded for less thin ones.
    sliver = (thickness < min_thickness * longest) & (new_error <= error[collapse])
    fits &= (new_error <= TUNING.max_normal_turn[dim - 1]) | sliver
    if steep:
        x = quality.points[new.corners[fits]]
        fits[fits] = ~leaves_slope_band(quality.geometry, x, new.surface[fits])
    after = group_min(collapse, np.where(fits, thickness, -np.inf), count)
    good = np.flatnonzero(np.isfinite(after) & (after > before + np.abs(before) / 10**DIGITS))
    good = good[group_argmax(source[good], np.round(after / scale, DIGITS)[good])]
    return source[good], target[good], np.round(before / scale, DIGITS)[good]


def _independent_set(
    faces: Facets, source: np.ndarray, thickness: np.ndarray, count: int
) -> np.ndarray:
    """Collapses that share no face, the thinnest first: Luby's algorithm, with a hash for chance."""
    rank = np.full(count, np.inf)
    rank[source[np.lexsort((row_hashes(source[:, None]), thickness))]] = np.arange(len(source))
    corners, chosen = faces.corners, np.zeros(count, bool)
    while len(corners := corners[np.isfinite(rank[corners]).any(axis=1)]):
        lowest = group_min(
            corners.ravel(), np.repeat(rank[corners].min(axis=1), corners.shape[1]), count
        )
        chosen |= np.isfinite(rank) & (rank == lowest)
        rank[corners[chosen[corners].any(axis=1)]] = np.inf
    return chosen[source]
