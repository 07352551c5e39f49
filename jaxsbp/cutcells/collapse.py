"""Remove slivers from the boundary by edge collapses, which merge one end into the other.

A cell whose boundary shrinks away passes it to a neighbour, whose rule then reaches past their
common face. Rules are signed, so this is exact, and no face is left that a small motion would fold.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import group_argmax, group_min, lookup, matching_pairs
from jaxsbp.core.part import Part
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.border import Border, Vertices
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.projection import normals_at, unit
from jaxsbp.cutcells.sampling import leaves_slope_band
from jaxsbp.cutcells.simplices import edge_pairs, face_normals
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.vertices import edge_keys, edge_surfaces, key_pairs, pair_keys, vertex_surfaces
from jaxsbp.geometry.host import HostGeometry

# Each round removes a fixed share of the slivers, and 24 levels of grading need about 20 rounds.
MAX_ROUNDS = 60
# Thicknesses are compared to these digits, so round-off decides no choice between mirror images.
DIGITS = 7
# The rank of a vertex that does not collapse.
UNRANKED = np.iinfo(np.int64).max


def remove_slivers(
    geometry: HostGeometry,
    part: Part,
    vertices: Vertices,
    faces: Facets,
    free: np.ndarray,
    widths: Float[np.ndarray, "cells dim"],
    size_field: SizeField,
    steep: bool,
) -> tuple[Vertices, Facets]:
    """One part's faces after the collapses. Only those of the boundary that are `free` change.

    With `steep`, faces keep to a level set's band of slope. The parts that share a vertex all see
    the whole ring of faces round it, and so choose alike.
    """
    walls, border = faces.take(free), Border(part, vertices, faces.corners)
    vertices, rings = border.with_ghosts(vertices, walls)
    fixed = vertices.singular.copy()
    fixed[faces.corners[~free & (faces.right < 0)]] = True
    notes = _Freedom.of(geometry, vertices, rings, border.combined(np.maximum, fixed), size_field)
    vertices, held = vertices._replace(notes=notes), border.used
    vertex, pending = np.arange(len(fixed)), held
    for _ in range(MAX_ROUNDS):
        vertices, (rings, sizes) = border.with_ghosts(vertices, (walls, widths[walls.left]))
        marked = np.bincount(pending, minlength=len(vertices.keys)) > 0
        near = marked[rings.corners].any(axis=1)
        collapses = _Collapses(geometry, vertices, rings.take(near), sizes[near], steep)
        source, target, thickness = collapses.best(marked)
        if not part.most(len(source)):
            break
        chosen = _independent_set(border, vertices, walls.corners, source, thickness)
        step = np.arange(len(marked))
        step[source[chosen]] = target[chosen]
        changed = _neighbours(border, walls.corners, step != np.arange(len(step)))
        vertex, walls, pending = step[vertex], walls.merged(step), step[changed]
        border = Border(part, vertices, vertex[held])
    return vertices._replace(notes=None), faces.merged(vertex)


class _Freedom(NamedTuple):
    """How each vertex may slide.

    Attributes:
        surfaces: The number on which it lies, or -1 if it is fixed.
        crease: The key of its two surfaces, if it lies on a crease, and otherwise -1.
        tangent: An edge along a crease leaves its vertex at right angles to both normals.
        max_edge: The longest edge that its collapse may make.
    """

    surfaces: Int[np.ndarray, " vertices"]
    crease: Int[np.ndarray, " vertices"]
    tangent: Float[np.ndarray, "vertices dim"]
    max_edge: Float[np.ndarray, " vertices"]

    @staticmethod
    def of(
        geometry: HostGeometry,
        vertices: Vertices,
        walls: Facets,
        fixed: np.ndarray,
        sizes: SizeField,
    ) -> "_Freedom":
        x, (rows, ids) = vertices.points, vertex_surfaces(walls)
        count, max_edge = np.zeros(len(x), int), np.zeros(len(x))
        count[rows], max_edge[rows] = (ids >= 0).sum(axis=1), 2 * sizes(x[rows])
        count[fixed] = -1
        crease, tangent = np.full(len(x), -1), np.zeros(x.shape)
        if geometry.dim == 3 and (two := count[rows] == 2).any():
            normal = normals_at(geometry, x[rows[two]], ids[two, :2])[1]
            crease[rows[two]] = pair_keys(*ids[two, :2].T)
            tangent[rows[two]] = unit(np.cross(normal[:, 0], normal[:, 1]))
        return _Freedom(count, crease, tangent, max_edge)


class _Collapses:
    """The collapses among some faces of the boundary, whose cells have these `widths`."""

    def __init__(
        self,
        geometry: HostGeometry,
        vertices: Vertices,
        faces: Facets,
        widths: np.ndarray,
        steep: bool,
    ) -> None:
        self.geometry, self.steep, self.points, self.keys = (
            geometry,
            steep,
            vertices.points,
            vertices.keys,
        )
        self.count, self.crease, self.tangent, self.max_edge = vertices.notes
        self.faces, self.width = faces._replace(left=np.arange(len(widths))), widths.max(axis=1)
        # A slender cell is judged as if it were scaled to about a cube.
        self.scale = 2 ** np.floor(np.log2(self.width[:, None] / widths))
        self.pairs = np.unique(pair_keys(faces.corners, faces.surface[:, None]))
        vertex, surface = key_pairs(self.pairs)
        self.normal = geometry.distance(surface, self.points[vertex])[1]

    def best(self, pending: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pending vertex of a thin face, the collapse that most thickens its faces.

        Returns the vertices, their targets, and the relative thickness that each would remove.
        """
        faces, width = self.faces, self.width
        dim, (thickness, _, error) = self.geometry.dim, self._quality(faces)
        min_thickness = TUNING.min_face_thickness[dim - 1]
        thin, (a, b) = faces.corners[thickness < min_thickness * width], edge_pairs(dim)
        source, target = key_pairs(np.unique(pair_keys(thin[:, [*a, *b]], thin[:, [*b, *a]])))
        edges, ids = edge_surfaces(faces)
        # A vertex may slide only along all of its surfaces.
        shared = (ids >= 0).sum(axis=1)[lookup(edges, edge_keys(source, target))]
        allowed = pending[source] & (shared == self.count[source])
        order = np.flatnonzero(allowed)
        order = order[np.argsort(self.keys[target[order]])]
        source, target = source[order], target[order]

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
        fits &= longest <= self.max_edge[source[collapse]] * self.scale[new.left].max(axis=1)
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


def _neighbours(border: Border, corners: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Which vertices belong to a face that has a marked vertex, in any part."""
    corners = corners[marked[corners].any(axis=1)]
    return border.combined(np.maximum, np.bincount(corners.ravel(), minlength=len(marked)) > 0)


def _independent_set(
    border: Border,
    vertices: Vertices,
    corners: np.ndarray,
    source: np.ndarray,
    thickness: np.ndarray,
) -> np.ndarray:
    """Collapses that share no face, thinnest first, by Luby's algorithm with keys for chance."""
    rank, chosen = np.full(len(vertices.keys), UNRANKED), np.zeros(len(vertices.keys), bool)
    digits = np.rint(thickness * 10**DIGITS).clip(-(2**30), 2**30)
    rank[source] = pair_keys(digits, (vertices.keys[source] >> np.uint64(32)).astype(int))
    while border.part.most(len(corners := corners[rank[corners].min(axis=1) < UNRANKED])):
        lowest = np.full(len(rank), UNRANKED)
        np.minimum.at(lowest, corners.ravel(), rank[corners].min(axis=1).repeat(corners.shape[1]))
        chosen |= (rank < UNRANKED) & (rank == border.combined(np.minimum, lowest))
        rank[_neighbours(border, corners, chosen)] = UNRANKED
    return chosen[source]
