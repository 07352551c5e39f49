"""The domain's boundary as one closed surface, with the surfaces on which its vertices stay.

Those vertices are its joints. A joint is a vertex of a polyhedron, or else it slides: it is where
an edge meets a surface, where three surfaces meet, or just a point of a curved one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import components, group_argmax
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.polyhedral.flips import flipped
from jaxsbp.cutcells.polyhedral.operands import Operands
from jaxsbp.cutcells.projection import independent_surfaces, project
from jaxsbp.cutcells.vertices import key_pairs, pair_keys, surfaces_of
from jaxsbp.geometry.formula import evaluate, polarities
from jaxsbp.geometry.host import HostGeometry, Points


class Limits(NamedTuple):
    """The plan holds while `sign` times the level of `surface` at `vertex` is not negative.

    `sign` also scales the level of a level set to a distance.
    """

    vertex: Int[np.ndarray, " limits"]
    surface: Int[np.ndarray, " limits"]
    sign: Float[np.ndarray, " limits"]

    @staticmethod
    def joined(*parts: tuple[np.ndarray, np.ndarray, np.ndarray | int]) -> "Limits":
        rows = (np.broadcast_arrays(*part) for part in parts)
        return Limits(*(np.concatenate(column, axis=None) for column in zip(*rows, strict=True)))


class Shell(NamedTuple):
    """Joint k is the polyhedra's vertex `pinned[k]` or, if that is -1, lies on `surface_ids[k]`.

    `limits` hold at points of the boundary, and `hidden` at the polyhedra's other vertices.
    """

    points: Points
    faces: Facets
    pinned: Int[np.ndarray, " joints"]
    surface_ids: Int[np.ndarray, "joints 3"]
    singular: Int[np.ndarray, " singular"]
    limits: Limits
    hidden: Limits


def make_shell(operands: Operands) -> Shell | None:
    """None if the domain is empty."""
    geometry, (start, corners, surface) = operands.geometry, operands.boundary()
    if not len(corners):
        return None
    side = polarities(geometry.formula, geometry.operands)[geometry.surfaces.operands[surface]]
    faces = Facets.inner(corners, 0 * surface, 0 * surface - 1)
    faces = faces._replace(surface=surface, side=side.astype(np.int8))
    pinned = _pinned(geometry, start, faces)
    singular = np.flatnonzero(KDTree(operands.singular).query(start)[0] <= geometry.zero)
    sliding = pinned < 0
    sliding[singular] = False

    points, ids = start.copy(), np.full((len(start), 3), -1)
    if sliding.any():
        joints, candidates = _candidates(geometry, start, faces, sliding)
        ids[joints] = independent_surfaces(geometry, start[joints], candidates, 3)
        reach = np.full(len(joints), operands.tree.widths.max())
        points[joints] = project(geometry, start[joints], ids[joints], reach)
    joint, triangle = _on_other_triangles(geometry, faces, pinned)
    within = joint[:, None], geometry.edge_planes(triangle), 1

    # An edge that only the gap has opened closes again. The joint that moved least is kept.
    a, b = corners.ravel(), np.roll(corners, -1, axis=1).ravel()
    short = np.linalg.norm(points[a] - points[b], axis=1) <= operands.gap
    short &= sliding[a] & sliding[b]
    cluster = components(a[short], b[short], len(points))
    faces = faces.merged(group_argmax(cluster, -np.linalg.norm(points - start, axis=1))[cluster])
    faces = faces._replace(corners=flipped(points, faces.corners, faces.surface))
    on = _on_other_triangles(geometry, faces, pinned)
    limits = Limits.joined(within, (*on, 1), (*on, -1))
    hidden = _hidden(geometry, pinned, operands.gap)
    return Shell(points, faces, pinned, ids, singular, limits, hidden) if len(faces.left) else None


def _pinned(geometry: HostGeometry, points: Points, faces: Facets) -> np.ndarray:
    """For each point, the vertex of one of its triangles that it is, or -1."""
    faces = faces.take(faces.surface >= geometry.first_span)
    given, pinned = geometry.corners_of(faces.surface), np.full(len(points), -1)
    gaps = points[faces.corners][:, :, None] - geometry.tables.vertices[given][:, None]  # type: ignore[index]
    face, slot, own = np.nonzero(~gaps.any(axis=3))
    pinned[faces.corners[face, slot]] = given[face, own]
    return pinned


def _on_other_triangles(
    geometry: HostGeometry, faces: Facets, pinned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a joint and a triangle on which it lies, but of which it is no vertex."""
    faces = faces.take(faces.surface >= geometry.first_span)
    own = pinned[faces.corners][:, :, None] == geometry.corners_of(faces.surface)[:, None]
    return key_pairs(np.unique(pair_keys(faces.corners, faces.surface[:, None])[~own.any(axis=2)]))


def _candidates(
    geometry: HostGeometry, points: Points, faces: Facets, sliding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sliding joints, and the surfaces through each.

    Two triangles may be coplanar, so the plane that stands on their edge is needed to keep to it.
    """
    keys = pair_keys(faces.corners, faces.surface[:, None])[sliding[faces.corners]]
    joint, surface = key_pairs(np.unique(keys))
    rows = surface >= geometry.first_span
    beside, planes = joint[rows].repeat(3), geometry.edge_planes(surface[rows]).ravel()
    on = np.abs(geometry.level(planes, points[beside])[0]) <= geometry.zero
    return surfaces_of(np.append(joint, beside[on]), np.append(surface, planes[on]))


def _hidden(geometry: HostGeometry, pinned: np.ndarray, gap: float) -> Limits:
    """What keeps each vertex of a polyhedron that is not on the boundary from reaching it."""
    found, vertices = [], np.asarray(geometry.tables.vertices)
    for k, part in enumerate(geometry.polyhedra):
        own = np.setdiff1d(geometry.corners_of(geometry.first_triangles[k] + part.kept), pinned)
        if not len(own):
            continue
        distances = geometry.distances(x := vertices[own])
        signs = np.sign(distances) * (np.abs(distances) > gap)
        signs[:, geometry.first_span + k] = 0
        state = evaluate(geometry.formula, signs)
        for operand in range(geometry.operands):
            crossed = signs * np.where(np.arange(geometry.operands) == operand, -1, 1)
            rows = np.flatnonzero((evaluate(geometry.formula, crossed) == 0) & (state != 0))
            if not len(rows):
                continue
            surface = np.full(len(rows), operand)
            if operand >= geometry.first_span:
                surface = geometry.to_polyhedron(operand - geometry.first_span, x[rows])[1]
            level, gradient = geometry.level(surface, x[rows])
            slope = np.maximum(np.linalg.norm(gradient, axis=1), 1e-150)
            found.append((own[rows], surface, np.sign(level) / slope))
    return Limits.joined((np.zeros(0, int), np.zeros(0, int), 0), *found)
