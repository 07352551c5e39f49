"""The faces of the cells as padded arrays, from which `build` places every quadrature point.

The boundary is Lagrangian. Its vertices keep their cells and follow their surfaces along planned
directions, so no derivative depends on the angle at which the boundary meets a cell's face.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import lookup
from jaxsbp.core.padding import AnyArray, padded, padded_size
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.kinks import Branches
from jaxsbp.cutcells.vertices import (
    dual_basis,
    edge_keys,
    edge_surfaces,
    independent_surfaces,
    normals_at,
    project,
    vertex_constraints,
)
from jaxsbp.geometry.host import HostGeometry


class Tracks(eqx.Module):
    """Item `index` moves along `directions` until it lies on `surfaces`, where -1 is none."""

    index: Int[AnyArray, " items"]
    surface_ids: Int[AnyArray, "items slots"]
    directions: Float[AnyArray, "items slots dim"]


class Kinks(eqx.Module):
    """Vertices where two branches of a level set cross. `branches.index` are their neighbours."""

    vertex: Int[AnyArray, " kinks"]
    branches: Tracks


class CurvedFaces(eqx.Module):
    """Faces with curved edges. `face_edges` count from 1: negative if reversed, 0 if straight."""

    corners: Int[AnyArray, "curved corners"]
    face_edges: Int[AnyArray, "curved edges"]
    edges: Tracks
    interiors: Tracks


class FaceMesh(eqx.Module):
    """`points` are fractions of the box. A vertex with a `knot` is the start of that span."""

    points: Float[AnyArray, "vertices dim"]
    movers: Tracks
    knot: Int[AnyArray, " movers"]
    reach: Float[AnyArray, " movers"]
    safe: Float[AnyArray, "fields dim"]
    flat: Int[AnyArray, "flat corners"]
    kinks: Kinks | None
    curved: CurvedFaces | None


def make_face_mesh(
    geometry: HostGeometry,
    cells: Cells,
    safe: np.ndarray,
    reach: np.ndarray,
    min_sizes: MinimumSizes,
    branches: Branches | None,
) -> tuple[FaceMesh, Facets, Facets]:
    """The mesh, with its flat and its curved faces. `reach` is by cell."""
    faces, points = cells.faces, cells.points
    boundary = faces.take(faces.right < 0)
    vertices, surface_ids, knot = vertex_constraints(geometry, points, boundary, cells.singular)
    limit = np.zeros(len(points))
    np.maximum.at(limit, boundary.corners, reach[boundary.left, None])
    used = np.flatnonzero(np.bincount(np.append(faces.corners, cells.squares.corners)))
    number = np.zeros(len(points), np.int32)
    number[used] = np.arange(len(used))

    bent, curved = _curved(geometry, points, faces, number, min_sizes)
    flat = faces.take(~bent)._replace(corners=_as_patches(faces.corners[~bent]))
    flat = Facets(*map(np.concatenate, zip(flat, cells.squares, strict=True)))
    size, count = (
        padded_size(len(vertices), min_sizes.boundary),
        padded_size(len(used) + 1, min_sizes.vertices),
    )
    mesh = FaceMesh(
        points=padded(points[used] / geometry.extent, count),
        movers=_constraints(
            geometry, points[vertices], number[vertices], surface_ids, size, count - 1
        ),
        knot=padded(knot, size, -1),
        reach=padded(limit[vertices] / geometry.width, size, 1),
        safe=safe / geometry.extent,
        flat=padded(number[flat.corners], padded_size(len(flat.left), min_sizes.faces // 2)),
        kinks=None if branches is None else _kinks(geometry, points, branches, number),
        curved=curved,
    )
    return mesh, flat, faces.take(bent)


def _as_patches(corners: np.ndarray) -> np.ndarray:
    """A triangle is a quadrilateral with two corners alike."""
    return corners[:, [0, 2, 1, 2]] if corners.shape[1] == 3 else corners


def _constraints(
    geometry: HostGeometry,
    points: np.ndarray,
    index: np.ndarray,
    surface_ids: np.ndarray,
    size: int,
    dump: int,
) -> Tracks:
    directions = dual_basis(normals_at(geometry, points, surface_ids)[1])
    return Tracks(
        padded(index, size, dump), padded(surface_ids, size, -1), padded(directions, size)
    )


def _curved(
    geometry: HostGeometry,
    points: np.ndarray,
    faces: Facets,
    number: np.ndarray,
    min_sizes: MinimumSizes,
) -> tuple[np.ndarray, CurvedFaces | None]:
    dim, on_curve = geometry.dim, (faces.surface >= 0) & ~geometry.is_flat(faces.surface)
    if dim == 1 or not on_curve.any():
        return np.zeros(len(on_curve), bool), None
    if dim == 2:
        # Two faces may join the same vertices, as round a lens, so each is its own edge.
        ends, surface_ids = faces.corners[on_curve], faces.surface[on_curve, None]
        face_edges = (np.cumsum(on_curve) * on_curve)[:, None]
    else:
        edges, surface_ids = edge_surfaces(faces.take(faces.right < 0))
        bent = ((surface_ids >= 0) & ~geometry.is_flat(surface_ids)).any(axis=1)
        edges, surface_ids = edges[bent], surface_ids[bent]
        ends = np.stack([edges >> 32, edges & (2**32 - 1)], axis=1)
        start, end = faces.corners[:, [0, 0, 1]], faces.corners[:, [1, 2, 2]]
        face_edges = (lookup(edges, edge_keys(start, end)) + 1) * np.sign(end - start)
    bent = face_edges.any(axis=1)
    size = padded_size(bent.sum() + 1, min_sizes.boundary // 2)

    def constraints(
        corners: np.ndarray, index: np.ndarray, surface_ids: np.ndarray, slots: int, dump: int
    ) -> Tracks:
        middles, reach = points[corners].mean(axis=1), np.ptp(points[corners], axis=1).max(axis=1)
        surface_ids = independent_surfaces(geometry, middles, surface_ids, slots)
        middles = project(geometry, middles, surface_ids, reach)
        return _constraints(
            geometry,
            middles,
            index,
            surface_ids,
            padded_size(len(index), min_sizes.boundary // 2),
            dump,
        )

    rows = np.flatnonzero(on_curve[bent] & (dim == 3))
    lifted = faces.take(bent).take(rows)
    return bent, CurvedFaces(
        corners=padded(number[_as_patches(faces.corners[bent])], size),
        face_edges=padded(face_edges[bent], size),
        edges=constraints(ends, number[ends], surface_ids, dim - 1, 0),
        interiors=constraints(lifted.corners, rows, lifted.surface[:, None], 1, size - 1),
    )


def _kinks(
    geometry: HostGeometry, points: np.ndarray, branches: Branches, number: np.ndarray
) -> Kinks:
    neighbour, surface = branches.neighbour.ravel(), branches.surface.reshape(-1, 1)
    middles = (points[neighbour] + points[branches.vertex.repeat(2)]) / 2
    constraints = _constraints(geometry, middles, number[neighbour], surface, len(neighbour), 0)
    return Kinks(number[branches.vertex], constraints)
