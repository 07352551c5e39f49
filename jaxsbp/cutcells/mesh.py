"""The faces of the cells as padded arrays, from which `build` computes every quadrature point.

The boundary is Lagrangian. Its vertices keep their cells and follow their surfaces along planned
directions, so no derivative depends on the angle at which the boundary meets a cell's face.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import distinct, find, lookup
from jaxsbp.core.padding import AnyArray, padded, padded_size
from jaxsbp.core.part import ALONE, Part, end_to_end
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.faces import EDGES, CutFaces, as_patches
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.kinks import Branches
from jaxsbp.cutcells.polyhedral.clipping import joint_keys
from jaxsbp.cutcells.polyhedral.motion import Joints
from jaxsbp.cutcells.polyhedral.shell import Shell
from jaxsbp.cutcells.projection import dual_basis, independent_surfaces, normals_at, project
from jaxsbp.cutcells.roots import Tracks
from jaxsbp.cutcells.vertices import edge_keys, key_pairs
from jaxsbp.geometry.host import HostGeometry, Points

# A regular point of each level set is sought among about this many nodes.
REGULAR_CANDIDATES = 500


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


def make_face_mesh(
    geometry: HostGeometry,
    cloud: Cloud,
    cells: Cells,
    faces: CutFaces,
    kinks: Branches | None,
    part: Part,
    sizes: MinimumSizes,
) -> tuple[FaceMesh, Facets]:
    """The mesh of one part's faces, padded to at least `sizes`; and its flat faces and squares.

    Every part has all the kinks, with their neighbours.
    """
    vertices, bent = faces.vertices, faces.curved
    corners = cells.boxes.face_corners(*faces.squares.corners.T)
    added = len(vertices.keys) + np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    points = np.concatenate([vertices.points, corners.reshape(-1, geometry.dim)])
    flat = end_to_end([faces.flat, faces.squares._replace(corners=added)])
    if kinks is not None:
        kinks = kinks._replace(
            vertex=find(vertices.keys, kinks.vertex), neighbour=find(vertices.keys, kinks.neighbour)
        )
    lists = flat.corners, bent.corners, *(() if kinks is None else kinks[:2])
    used = distinct(np.concatenate(lists, axis=None))
    on_boundary = padded(vertices.notes.on_boundary, len(points))[used]
    boundary, used = used[on_boundary], used[~on_boundary]
    # The boundary's vertices come first, with their own padding, so that one slice holds them.
    moving, own = part.padded_size(len(boundary), sizes.boundary), vertices.take(boundary)
    number = np.zeros(len(points), np.int32)
    number[boundary], number[used] = np.arange(len(boundary)), moving + np.arange(len(used))
    ordered = np.concatenate([padded(own.points, moving), points[used]])
    # The last vertex is unused, and is every corner of the faces that are padding.
    count = part.padded_size(len(ordered) + 1, sizes.vertices)

    curved = None
    if part.most(len(bent.left)):
        curved = _curved(geometry, faces, number, part, sizes.boundary // 2, count - 1)
    movers = _constraints(
        geometry, number[boundary], own.points, own.notes.surface_ids, own.notes.size
    )
    candidates = cloud.points[:: len(cloud.points) // REGULAR_CANDIDATES + 1]
    rows = part.padded_size(len(flat.left), sizes.faces // 2)
    mesh = FaceMesh(
        points=padded(ordered / geometry.extent, count),
        movers=_padded(movers, moving, moving - 1),
        knot=padded(own.notes.knot, moving, -1),
        safe=geometry.regular_points(candidates) / geometry.extent,
        flat=padded(number[flat.corners], rows, count - 1),
        kinks=None if kinks is None else _kinks(geometry, points, kinks, number),
        curved=curved,
        joints=_joints(geometry, cells.rays.shell, own, part, moving) if cells.rays else None,
    )
    return mesh, flat


def _joints(
    geometry: HostGeometry, shell: Shell, movers: Vertices, part: Part, moving: int
) -> Joints:
    """For one part's vertices on the boundary, which are padded to `moving`."""
    count, rows = padded_size(len(shell.points) + 1), np.flatnonzero(shell.surface_ids[:, 0] >= 0)
    size = np.full(len(rows), part.most(movers.notes.size.max(initial=0)))
    sliding = _constraints(geometry, rows, shell.points[rows], shell.surface_ids[rows], size)
    mover, facing = find(movers.keys, joint_keys(shell.limits.vertex)), movers.notes.facing
    vertex, slot = np.nonzero(facing.sign)
    # A hidden vertex is watched by the parts that have the mover nearest to it.
    hidden, gap, nearest = shell.hidden, np.zeros(0), shell.hidden.vertex
    if len(nearest):
        gap, nearest = KDTree(movers.points).query(np.asarray(geometry.tables.vertices)[nearest])
    watched = gap <= np.min(part.gather(gap), axis=0)
    limits = end_to_end(
        [
            [column[mover >= 0] for column in (mover, *shell.limits[1:], mover)],
            [vertex, facing.surface[vertex, slot], facing.sign[vertex, slot], vertex],
            [column[watched] for column in (moving + hidden.vertex, *hidden[1:], nearest)],
        ]
    )
    (parents, weights), length = movers.combination, part.padded_size(len(limits[0]), moving)
    return Joints(
        triangles=geometry.triangles,
        pinned=padded(shell.pinned, count, -1),
        points=padded(shell.points / geometry.extent, count),
        sliding=_padded(sliding, 8, count - 1),
        parents=padded(parents, moving, count - 1),
        weights=padded(weights, moving),
        limits=tuple(padded(column, length) for column in limits),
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


def _curved(
    geometry: HostGeometry,
    cut: CutFaces,
    number: np.ndarray,
    part: Part,
    min_size: int,
    unused_vertex: int,
) -> CurvedFaces:
    dim, points, faces = geometry.dim, cut.vertices.points, cut.curved
    if dim == 2:
        # Two faces may join the same vertices, as round a lens, so each is its own edge.
        ends, surface_ids = faces.corners, cut.edge_surfaces[:, 0]
        face_edges = 1 + np.arange(len(ends))[:, None]
    else:
        (start, end), bent = (faces.corners[:, k] for k in EDGES), cut.edge_surfaces[..., 0] >= 0
        keys, first = np.unique(edge_keys(start, end)[bent], return_index=True)
        ends, surface_ids = np.stack(key_pairs(keys), axis=1), cut.edge_surfaces[bent][first]
        face_edges = (lookup(keys, edge_keys(start, end)) + 1) * np.sign(end - start)
    count = part.padded_size(len(faces.left) + 1, min_size)

    def at_middles(index: np.ndarray, corners: np.ndarray, ids: np.ndarray, slots: int) -> Tracks:
        middles, size = points[corners].mean(axis=1), np.ptp(points[corners], axis=1).max(axis=1)
        ids = independent_surfaces(geometry, middles, ids, slots)
        return _constraints(geometry, index, project(geometry, middles, ids, size), ids, size)

    rows = np.flatnonzero((faces.surface >= 0) & ~geometry.is_flat(faces.surface) & (dim == 3))
    interiors = at_middles(rows, faces.corners[rows], faces.surface[rows, None], 1)
    edges = at_middles(number[ends], ends, surface_ids, dim - 1)
    return CurvedFaces(
        corners=padded(number[as_patches(faces.corners)], count, unused_vertex),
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
