"""The faces of the cells as padded arrays, from which `build` computes every quadrature point.

The boundary is Lagrangian. Its vertices keep their cells and follow their surfaces along planned
directions, so no derivative depends on the angle at which the boundary meets a cell's face.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import lookup
from jaxsbp.core.padding import AnyArray, padded, padded_size
from jaxsbp.core.part import ALONE, Part
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.kinks import Branches
from jaxsbp.cutcells.polyhedral.motion import Joints
from jaxsbp.cutcells.projection import dual_basis, independent_surfaces, normals_at, project
from jaxsbp.cutcells.roots import Tracks
from jaxsbp.cutcells.seams import joined
from jaxsbp.cutcells.share import Share
from jaxsbp.cutcells.vertices import (
    curved_constraints,
    edge_keys,
    edge_surfaces,
    key_pairs,
    vertex_constraints,
)
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.geometry.triangles import area_normals

# A regular point of each level set is sought among about this many nodes.
REGULAR_CANDIDATES = 500
# A corner that turns the wrong way by this share of its face's area is straight but for round-off.
STRAIGHT = 1e-12


class Kinks(eqx.Module):
    """Vertices where two branches of a level set cross. `branches.index` are their neighbours."""

    vertex: Int[AnyArray, " kinks"]
    branches: Tracks


class CurvedFaces(eqx.Module):
    """Faces with curved edges. `face_edges` count from 1: negative if reversed, 0 if straight.

    `edges` are projected onto their surfaces, and in 3D the `interiors` of the patches are too.
    """

    corners: Int[AnyArray, "curved corners"]
    face_edges: Int[AnyArray, "curved edges"]
    edges: Tracks
    interiors: Tracks


class FaceMesh(eqx.Module):
    """The vertices and faces of all cells. Positions are fractions of the box.

    Attributes:
        movers: The boundary's vertices, which are the first, with the surfaces on which they stay.
        knot: For each of those, the span of an outline that it starts, or -1.
        safe: For each level set, a point at which its gradient is finite.
        flat: The corners of the faces whose edges are straight.
        joints: If the domain has a polyhedron, what moves the boundary's vertices.
    """

    points: Float[AnyArray, "vertices dim"]
    movers: Tracks
    knot: Int[AnyArray, " movers"]
    safe: Float[AnyArray, "fields dim"]
    flat: Int[AnyArray, "flat corners"]
    kinks: Kinks | None
    curved: CurvedFaces | None
    joints: Joints | None


class CutFaces(NamedTuple):
    """The faces of the cut leaves, with the cell across a seam as their `right`.

    The `flat` ones are patches. In 3D the `curved` ones have some of the bent `edges`, which are
    keys of two vertices, and lie on the given surfaces.
    """

    flat: Facets
    curved: Facets
    edges: Int[np.ndarray, " edges"]
    surface_ids: Int[np.ndarray, "edges 2"]


def cut_faces(geometry: HostGeometry, cells: Cells) -> CutFaces:
    faces, edges, surface_ids = cells.faces, np.zeros(0, int), np.zeros((0, 2), int)
    bent = (faces.surface >= 0) & ~geometry.is_flat(faces.surface) & (geometry.dim > 1)
    if geometry.dim == 3 and bent.any():
        edges, surface_ids = edge_surfaces(faces.boundary)
        kept = ((surface_ids >= 0) & ~geometry.is_flat(surface_ids)).any(axis=1)
        edges, surface_ids = edges[kept], surface_ids[kept]
        bent = _face_edges(edges, faces).any(axis=1)
    flat = faces.take(~bent)
    flat = (
        _paired(cells.points, flat)
        if cells.shell
        else flat._replace(corners=_as_patches(flat.corners))
    )
    flat, curved = (f._replace(right=joined(geometry, cells, f)) for f in (flat, faces.take(bent)))
    return CutFaces(flat, curved, edges, surface_ids)


def make_face_mesh(
    geometry: HostGeometry,
    cloud: Cloud,
    cells: Cells,
    faces: CutFaces,
    kinks: Branches | None,
    share: Share,
    sizes: MinimumSizes,
) -> tuple[FaceMesh, Facets, Facets]:
    """One part's mesh, padded to at least `sizes`, with its flat and its curved faces.

    Every part has all the vertices of the boundary, since kinks and joints tie them together.
    """
    boundary, part = cells.faces.boundary, share.part
    constraints = curved_constraints if cells.shell else vertex_constraints
    vertices, ids, knot = constraints(geometry, cells.points, boundary, cells.singular)
    walls, wall = np.unique(boundary.left, return_inverse=True)
    widths = cells.widths[walls]
    spacing = np.maximum(widths, cloud.spacing_near(cells.anchors[walls], widths))
    local = np.zeros(len(cells.points))
    np.maximum.at(local, boundary.corners, spacing[wall, None])

    points, squares = cells.with_corners(share.faces(cells.squares))
    flat = Facets(*map(np.concatenate, zip(share.faces(faces.flat), squares, strict=True)))
    bent = share.faces(faces.curved)
    # The boundary's vertices come first, with their own padding, so that one slice holds them.
    moving = padded_size(len(vertices), sizes.boundary)
    used = np.bincount(np.append(flat.corners, bent.corners), minlength=len(points)) > 0
    used[vertices] = False
    number = np.zeros(len(points), np.int32)
    number[vertices], number[used] = np.arange(len(vertices)), moving + np.arange(used.sum())
    ordered = np.concatenate([padded(points[vertices], moving), points[used]])
    # The last vertex is unused, and is every corner of the faces that are padding.
    count = part.padded_size(len(ordered) + 1, sizes.vertices)

    curved = None
    if len(faces.curved.left):
        own = faces._replace(curved=bent)
        curved = _curved(geometry, points, own, number, part, sizes.boundary // 2, count - 1)
    movers = _constraints(geometry, number[vertices], points[vertices], ids, local[vertices])
    candidates = cloud.points[:: len(cloud.points) // REGULAR_CANDIDATES + 1]
    rows = part.padded_size(len(flat.left), sizes.faces // 2)
    mesh = FaceMesh(
        points=padded(ordered / geometry.extent, count),
        movers=_padded(movers, moving, moving - 1),
        knot=padded(knot, moving, -1),
        safe=geometry.regular_points(candidates) / geometry.extent,
        flat=padded(number[flat.corners], rows, count - 1),
        kinks=None if kinks is None else _kinks(geometry, points, kinks, number),
        curved=curved,
        joints=_joints(geometry, cells, vertices, local, moving),
    )
    return mesh, flat, bent


def _as_patches(corners: np.ndarray) -> np.ndarray:
    """A triangle is a quadrilateral with two corners alike."""
    return corners[:, [0, 2, 1, 2]] if corners.shape[1] == 3 else corners


def _paired(points: Points, faces: Facets) -> Facets:
    """Patches, in which two triangles of a fan are one if they make a convex quadrilateral."""
    a, b, c = faces.corners.T
    d, after = np.roll(c, -1), faces.take(np.roll(np.arange(len(a)), -1))
    fits = (after.corners[:, 0] == a) & (after.corners[:, 1] == c)
    fits &= (np.array(faces[1:]) == np.array(after[1:])).all(axis=0)
    normals = area_normals(points[np.array([[a, b, c], [a, c, d], [b, c, d], [a, b, d]]).mT])
    total = normals[0] + normals[1]
    fits &= (np.vecdot(normals, total) >= -STRAIGHT * np.vecdot(total, total)).all(axis=0)
    fits[-1:] = False
    # Along a run of such triangles, every other one takes its successor.
    each = np.arange(len(a))
    fits &= (each - np.maximum.accumulate(np.where(fits, -1, each))) % 2 == 1
    corners = np.column_stack([a, np.where(fits, d, c), b, c])
    return faces._replace(corners=corners).take(~np.roll(fits, 1))


def _joints(
    geometry: HostGeometry, cells: Cells, vertices: np.ndarray, local: np.ndarray, moving: int
) -> Joints | None:
    """`vertices` are those of the boundary, in order, which are padded to `moving`."""
    if (shell := cells.shell) is None:
        return None
    count, rows = padded_size(len(shell.points) + 1), np.flatnonzero(shell.surface_ids[:, 0] >= 0)
    size = np.full(len(rows), local.max())
    sliding = _constraints(geometry, rows, shell.points[rows], shell.surface_ids[rows], size)
    mover, hidden = lookup(vertices, shell.limits.vertex), shell.hidden
    x = np.asarray(geometry.tables.vertices)[hidden.vertex]
    nearest = KDTree(cells.points[vertices]).query(x)[1] if len(x) else hidden.vertex
    own = (column[mover >= 0] for column in (mover, *shell.limits[1:], mover))
    limits = list(map(np.append, own, (moving + hidden.vertex, *hidden[1:], nearest)))
    parents, weights = (array[vertices] for array in cells.combinations)
    return Joints(
        triangles=geometry.triangles,
        pinned=padded(shell.pinned, count, -1),
        points=padded(shell.points / geometry.extent, count),
        sliding=_padded(sliding, 8, count - 1),
        parents=padded(parents, moving, count - 1),
        weights=padded(weights, moving),
        limits=tuple(padded(column, padded_size(len(column), moving)) for column in limits),
        polyhedra=len(geometry.polyhedra),
    )


def _constraints(
    geometry: HostGeometry, index: np.ndarray, points: np.ndarray, ids: np.ndarray, size: np.ndarray
) -> Tracks:
    directions = dual_basis(normals_at(geometry, points, ids)[1])
    return Tracks(index, ids, directions, size / geometry.width)


def _padded(items: Tracks, min_size: int, unused_index: int, part: Part = ALONE) -> Tracks:
    count = part.padded_size(len(items.index), min_size)
    index, ids = padded(items.index, count, unused_index), padded(items.surface_ids, count, -1)
    return Tracks(index, ids, padded(items.directions, count), padded(items.size, count, 1))


def _face_edges(edges: np.ndarray, faces: Facets) -> Int[np.ndarray, "faces 3"]:
    """The `face_edges` of `CurvedFaces`, in 3D."""
    start, end = faces.corners[:, [0, 0, 1]], faces.corners[:, [1, 2, 2]]
    return (lookup(edges, edge_keys(start, end)) + 1) * np.sign(end - start)


def _curved(
    geometry: HostGeometry,
    points: np.ndarray,
    cut: CutFaces,
    number: np.ndarray,
    part: Part,
    min_size: int,
    unused_vertex: int,
) -> CurvedFaces:
    dim, faces = geometry.dim, cut.curved
    if dim == 2:
        # Two faces may join the same vertices, as round a lens, so each is its own edge.
        ends, surface_ids = faces.corners, faces.surface[:, None]
        face_edges = 1 + np.arange(len(ends))[:, None]
    else:
        used = np.isin(1 + np.arange(len(cut.edges)), abs(_face_edges(cut.edges, faces)))
        ends, surface_ids = np.stack(key_pairs(cut.edges[used]), axis=1), cut.surface_ids[used]
        face_edges = _face_edges(cut.edges[used], faces)
    count = part.padded_size(len(faces.left) + 1, min_size)

    def at_middles(index: np.ndarray, corners: np.ndarray, ids: np.ndarray, slots: int) -> Tracks:
        middles, size = points[corners].mean(axis=1), np.ptp(points[corners], axis=1).max(axis=1)
        ids = independent_surfaces(geometry, middles, ids, slots)
        return _constraints(geometry, index, project(geometry, middles, ids, size), ids, size)

    rows = np.flatnonzero((faces.surface >= 0) & ~geometry.is_flat(faces.surface) & (dim == 3))
    interiors = at_middles(rows, faces.corners[rows], faces.surface[rows, None], 1)
    edges = at_middles(number[ends], ends, surface_ids, dim - 1)
    return CurvedFaces(
        corners=padded(number[_as_patches(faces.corners)], count, unused_vertex),
        face_edges=padded(face_edges, count),
        edges=_padded(edges, count, unused_vertex, part),
        interiors=_padded(interiors, min_size, count - 1, part),
    )


def _kinks(geometry: HostGeometry, points: Points, branches: Branches, number: np.ndarray) -> Kinks:
    neighbour, ids = branches.neighbour.ravel(), branches.surface.reshape(-1, 1)
    tips, ends = points[branches.vertex.repeat(2)], points[neighbour]
    size = np.linalg.norm(ends - tips, axis=1)
    constraints = _constraints(geometry, number[neighbour], (tips + ends) / 2, ids, size)
    return Kinks(number[branches.vertex], constraints)
