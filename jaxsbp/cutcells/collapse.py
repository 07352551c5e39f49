"""Remove slivers from the boundary by edge collapses, which merge one end into the other.

A cell whose boundary shrinks away passes it to a neighbour, whose rule then reaches past their
common face. Rules are signed, so this is exact, and no face is left that a small motion would fold.
"""

import numpy as np

from jaxsbp.core.indexing import (
    compact_order,
    group_argmax,
    group_min,
    lookup,
    matching_pairs,
    row_hashes,
)
from jaxsbp.core.team import Team
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.projection import normals_at, unit
from jaxsbp.cutcells.sampling import leaves_slope_band
from jaxsbp.cutcells.simplices import edge_pairs, face_normals
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.vertices import edge_keys, edge_surfaces, key_pairs, pair_keys, vertex_surfaces
from jaxsbp.geometry.host import HostGeometry, Points

# Each round removes a fixed share of the slivers, and 24 levels of grading need about 20 rounds.
MAX_ROUNDS = 60
# Thicknesses are compared to these digits, so round-off decides no choice between mirror images.
DIGITS = 7


class EdgeCollapses:
    """The collapses on a boundary. With `steep`, faces keep to a level set's band of slope."""

    def __init__(
        self, geometry: HostGeometry, x: Points, faces: Facets, singular: np.ndarray, steep: bool
    ) -> None:
        self.geometry, self.points, self.boundary, self.steep = geometry, x, faces, steep
        vertices, ids = vertex_surfaces(faces)
        normal, (row, slot) = normals_at(geometry, x[vertices], ids)[1], np.nonzero(ids >= 0)
        self.pairs, self.normal = pair_keys(vertices[row], ids[row, slot]), normal[row, slot]
        # The number of surfaces on which each vertex lies, or -1 if it is singular.
        self.count = np.bincount(vertices[row], minlength=len(x))
        self.count[singular] = -1
        # Along a crease, an edge leaves its vertex at right angles to both normals.
        self.crease, self.tangent = np.full(len(x), -1), np.zeros(x.shape)
        if geometry.dim == 3 and (two := self.count[vertices] == 2).any():
            self.crease[vertices[two]] = pair_keys(*ids[two, :2].T)
            self.tangent[vertices[two]] = unit(np.cross(normal[two, 0], normal[two, 1]))

    def remove_slivers(self, widths: np.ndarray, size_field: SizeField, team: Team) -> np.ndarray:
        """The vertex that each vertex becomes. `widths` are the cells' along each axis.

        Each part of the team judges the collapses on one patch of the boundary.
        """
        # A slender cell is judged as if it were scaled to about a cube.
        self.scale = 2 ** np.floor(np.log2(widths.max(axis=1, keepdims=True) / widths))
        widths = widths.max(axis=1)
        boundary, count, max_edge = self.boundary, len(self.points), 2 * size_field(self.points)
        vertex, pending = np.arange(count), np.ones(count, bool)
        used = np.flatnonzero(self.count)
        used = used[compact_order(self.points[used], len(used) // team.size + 1)]

        def judged(patch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own = pending & (np.bincount(patch, minlength=count) > 0)
            local = boundary.take(own[boundary.corners].any(axis=1))
            return self._best(local, own, widths[local.left], max_edge)

        for _ in range(MAX_ROUNDS):
            source, target, thickness = team.by_rows(judged, used)
            if not len(source):
                break
            chosen, step = _independent_set(boundary, source, thickness, count), np.arange(count)
            step[source[chosen]] = target[chosen]
            pending = _neighbours(boundary, step != np.arange(count))
            vertex, boundary = step[vertex], boundary.merged(step)
        return vertex

    def _best(
        self, faces: Facets, pending: np.ndarray, width: np.ndarray, max_edge: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pending vertex of a thin face, the collapse that most thickens its faces.

        Returns the vertices, their targets, and the relative thickness that each would remove.
        """
        dim, (thickness, _, error) = self.geometry.dim, self._quality(faces)
        min_thickness = TUNING.min_face_thickness[dim - 1]
        thin, (a, b) = faces.corners[thickness < min_thickness * width], edge_pairs(dim)
        source, target = key_pairs(np.unique(pair_keys(thin[:, [*a, *b]], thin[:, [*b, *a]])))
        edges, ids = edge_surfaces(faces)
        # A vertex may slide only along all of its surfaces.
        shared = (ids >= 0).sum(axis=1)[lookup(edges, edge_keys(source, target))]
        allowed = pending[source] & (shared == self.count[source])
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
        thickness, longest, new_error = self._quality(new)
        # An edge may span its leaf's diagonal and the sliver that it absorbs.
        fits = longest <= (dim**0.5 + min_thickness) * width[ring]
        fits &= longest <= max_edge[source[collapse]] * self.scale[new.left].max(axis=1)
        # A sliver's normal means nothing, so slivers may be traded for less thin ones.
        sliver = (thickness < min_thickness * longest) & (new_error <= error[collapse])
        fits &= (new_error <= TUNING.max_normal_turn[dim - 1]) | sliver
        if self.steep:
            x = self.points[new.corners[fits]]
            fits[fits] = ~leaves_slope_band(self.geometry, x, new.surface[fits])
        after = group_min(collapse, np.where(fits, thickness, -np.inf), count)
        good = np.flatnonzero(np.isfinite(after) & (after > before + np.abs(before) / 10**DIGITS))
        good = good[group_argmax(source[good], np.round(after / scale, DIGITS)[good])]
        return source[good], target[good], np.round(before / scale, DIGITS)[good]

    def _quality(self, faces: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Thickness, negative if folded; the longest edge; and the error in the normal."""
        x, scale = self.points[faces.corners], self.scale[faces.left, None]
        normal, forward = face_normals(x)[:, None], np.roll(x, -1, axis=1) - x
        longest = np.linalg.norm(forward * scale, axis=2).max(axis=1)
        outward = self.normal[lookup(self.pairs, pair_keys(faces.corners, faces.surface[:, None]))]
        outward = outward * -faces.side[:, None, None]
        outward = np.where(self.count[faces.corners, None] < 0, unit(normal), outward)
        normal_error = np.linalg.norm(unit(normal) - outward, axis=2).max(axis=1)
        if self.geometry.dim == 3:
            ahead = self._leaving(faces.corners, -1, forward)
            behind = self._leaving(faces.corners, 1, -np.roll(forward, 1, axis=1))
            normal = np.cross(ahead, behind) / (longest[:, None, None] + 1e-150)
        growth = scale.prod(axis=2) * np.linalg.norm(outward / scale, axis=2)
        return (growth * np.vecdot(normal, outward)).min(axis=1), longest, normal_error

    def _leaving(self, corners: np.ndarray, shift: int, chord: np.ndarray) -> np.ndarray:
        """The direction in which each edge leaves its corner: its chord, or a crease's tangent."""
        other, crease = np.roll(corners, shift, axis=1), self.crease[corners]
        along = (crease >= 0) & ((crease == self.crease[other]) | (self.count[other] > 2))
        tangent = self.tangent[corners]
        return np.where(along[..., None], np.vecdot(chord, tangent)[..., None] * tangent, chord)


def _neighbours(faces: Facets, marked: np.ndarray) -> np.ndarray:
    """Which vertices belong to a face that has a marked vertex."""
    corners = faces.corners[marked[faces.corners].any(axis=1)]
    return np.bincount(corners.ravel(), minlength=len(marked)) > 0


def _independent_set(
    faces: Facets, source: np.ndarray, thickness: np.ndarray, count: int
) -> np.ndarray:
    """Collapses that share no face, thinnest first, by Luby's algorithm with hashes for chance."""
    rank = np.full(count, np.inf)
    rank[source[np.lexsort((row_hashes(source[:, None]), thickness))]] = np.arange(len(source))
    corners, chosen = faces.corners, np.zeros(count, bool)
    while len(corners := corners[np.isfinite(rank[corners]).any(axis=1)]):
        lowest_in_face = rank[corners].min(axis=1).repeat(corners.shape[1])
        lowest = group_min(corners.ravel(), lowest_in_face, count)
        chosen |= np.isfinite(rank) & (rank == lowest)
        rank[corners[chosen[corners].any(axis=1)]] = np.inf
    return chosen[source]
