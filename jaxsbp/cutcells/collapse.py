"""Remove slivers from the boundary by merging one end of an edge into the other.

A cell whose boundary shrinks away passes it to a neighbour, whose rule then reaches past their
common face. Rules are signed, so this is exact, and no face is left that a small motion would fold.
"""

from collections.abc import Callable

import numpy as np

from jaxsbp.core.indexing import group_argmax, group_min, lookup, matching_pairs, row_hashes
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.sampling import TURN, leaves_slope_band
from jaxsbp.cutcells.simplices import edge_pairs
from jaxsbp.cutcells.vertices import (
    edge_keys,
    edge_surfaces,
    normals_at,
    pair_keys,
    unit,
    vertex_surfaces,
)
from jaxsbp.geometry.host import HostGeometry

# A face is thin below this fraction of its leaf's width. No merged edge exceeds LONGEST.
THIN = {2: 0.5, 3: 0.3}
LONGEST = {2: 1.6, 3: 1.9}
# Each round removes a fixed share of the slivers, and 24 levels of grading need about 20 rounds.
ROUNDS = 60


class _FaceQuality:
    """Measures boundary faces, both present and proposed."""

    def __init__(
        self, geometry: HostGeometry, points: np.ndarray, boundary: Facets, singular: np.ndarray
    ) -> None:
        self.geometry, self.points, self.dim = geometry, points, geometry.dim
        vertices, surface_ids = vertex_surfaces(boundary)
        self.count = np.zeros(len(points), int)
        self.count[vertices] = (surface_ids >= 0).sum(axis=1)
        normal = normals_at(geometry, points[vertices], surface_ids)[1]
        row, slot = np.nonzero(surface_ids >= 0)
        self.pairs, self.normal = (
            pair_keys(vertices[row], surface_ids[row, slot]),
            normal[row, slot],
        )
        self.singular = np.isin(np.arange(len(points)), singular)
        self.count[singular] = -1
        # Along a crease, an edge leaves its vertex at right angles to both normals.
        self.crease, self.tangent = np.full(len(points), -1), np.zeros(points.shape)
        if self.dim == 3 and surface_ids.shape[1] > 1:
            two = self.count[vertices] == 2
            self.crease[vertices[two]] = pair_keys(*surface_ids[two, :2].T)
            self.tangent[vertices[two]] = unit(np.cross(normal[two, 0], normal[two, 1]))

    def __call__(self, faces: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Thickness, negative if folded; the longest edge; and the misfit of the normal."""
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
        misfit = np.linalg.norm(unit(normal) - outward, axis=2).max(axis=1)
        if self.dim == 3:
            ahead = self._leaving(faces.corners, -1, forward)
            behind = self._leaving(faces.corners, 1, -np.roll(forward, 1, axis=1))
            normal = np.cross(ahead, behind) / (length.max(axis=1)[:, None, None] + 1e-150)
        return np.vecdot(normal, outward).min(axis=1), length.max(axis=1), misfit

    def _leaving(self, corners: np.ndarray, shift: int, chord: np.ndarray) -> np.ndarray:
        other, crease = np.roll(corners, shift, axis=1), self.crease[corners]
        along = (crease >= 0) & ((crease == self.crease[other]) | (self.count[other] > 2))
        if not along.any():
            return chord
        tangent = self.tangent[corners]
        projected = np.vecdot(chord, tangent)[..., None] * tangent
        along &= np.vecdot(projected, projected) > 0.5 * np.vecdot(chord, chord)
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
    quality, fresh = _FaceQuality(geometry, points, boundary, singular), np.ones(len(points), bool)
    limit = 2 * size_field(points)
    for _ in range(ROUNDS):
        near = np.zeros(len(points), bool)
        near[boundary.corners[fresh[boundary.corners].any(axis=1)]] = True
        local = boundary.take(near[boundary.corners].any(axis=1))
        source, target, gain = _best_collapses(
            quality, local, fresh, widths[local.left], limit, steep
        )
        if not len(source):
            break
        chosen = _independent_set(local, source, gain, len(points))
        step = np.arange(len(points))
        step[source[chosen]] = target[chosen]
        fresh = np.zeros(len(points), bool)
        fresh[boundary.corners[(step[boundary.corners] != boundary.corners).any(axis=1)]] = True
        vertex, boundary = step[vertex], boundary.merged(step)
    return vertex


def _best_collapses(
    quality: _FaceQuality,
    faces: Facets,
    fresh: np.ndarray,
    width: np.ndarray,
    limit: np.ndarray,
    steep: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each fresh vertex of a thin face, the best merge that thickens the faces round it."""
    dim, (thickness, _, misfit) = quality.dim, quality(faces)
    thin = faces.corners[thickness < THIN[dim] * width]
    a, b = edge_pairs(dim)
    pairs = np.unique(pair_keys(thin[:, [*a, *b]], thin[:, [*b, *a]]))
    source, target = pairs >> 32, pairs & (2**32 - 1)
    edges, surface_ids = edge_surfaces(faces)
    # A vertex may slide only along all of its surfaces.
    held = (surface_ids >= 0).sum(axis=1)[lookup(edges, edge_keys(source, target))]
    allowed = fresh[source] & (held == quality.count[source])
    source, target = source[allowed], target[allowed]
    merge, slot = matching_pairs(faces.corners.ravel(), source)
    ring, count = slot // dim, len(source)
    before, misfit = (
        group_min(merge, thickness[ring], count),
        -group_min(merge, -misfit[ring], count),
    )
    stays = (faces.corners[ring] != target[merge, None]).all(axis=1)
    merge, ring, slot = merge[stays], ring[stays], slot[stays]
    new = faces.take(ring)
    new.corners[np.arange(len(ring)), slot % dim] = target[merge]
    thickness, longest, new_misfit = quality(new)
    fits = longest <= np.minimum(LONGEST[dim] * width[ring], limit[source[merge]])
    # A sliver's normal means nothing, so slivers may be traded for less thin ones.
    sliver = (dim == 3) & (thickness < 0.1 * longest) & (new_misfit <= misfit[merge])
    fits &= (new_misfit <= TURN[dim]) | sliver
    if steep:
        fits[fits] = ~leaves_slope_band(
            quality.geometry, quality.points[new.corners[fits]], new.surface[fits]
        )
    after = group_min(merge, np.where(fits, thickness, -np.inf), count)
    # Ratios are rounded, so that round-off decides no choice between mirror images.
    scale = np.maximum(np.maximum(np.abs(before), np.abs(after)), 1e-150)
    with np.errstate(invalid="ignore"):
        good = np.flatnonzero((after - before) / scale > 1e-3)
        good = good[
            group_argmax(source[good], np.round(8 * np.arcsinh(1e6 * after[good] / width.max())))
        ]
    return source[good], target[good], np.round(np.log2(1e-9 + np.abs(before[good]) / width.max()))


def _independent_set(
    faces: Facets, source: np.ndarray, thickness: np.ndarray, count: int
) -> np.ndarray:
    """Merges that share no face, the thinnest first: Luby's algorithm, with a hash for chance."""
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
