"""The faces of the cells as padded arrays, from which `build` places every quadrature point.

The boundary is Lagrangian. Its vertices keep their cells and follow their surfaces along planned
directions, so no derivative depends on the angle at which the boundary meets a cell's face.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import lookup
from jaxsbp.core.padding import AnyArray, padded, rung
from jaxsbp.core.sizes import Floors
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.facets import Faces
from jaxsbp.cutcells.kinks import Branches
from jaxsbp.cutcells.vertices import (
    dual,
    edge_keys,
    edge_surfaces,
    hold,
    independent,
    normals_at,
    project,
)
from jaxsbp.geometry.host import Probe


class Tracks(eqx.Module):
    """Item `index` moves along `directions` until it lies on `surfaces`, where -1 is none."""

    index: Int[AnyArray, " items"]
    surfaces: Int[AnyArray, "items slots"]
    directions: Float[AnyArray, "items slots dim"]


class Kinks(eqx.Module):
    """Vertices where two branches of a level set cross. `branches.index` are their neighbours."""

    vertex: Int[AnyArray, " kinks"]
    branches: Tracks


class Curved(eqx.Module):
    """Faces with curved edges. `face_edges` count from 1: negative if reversed, 0 if straight."""

    corners: Int[AnyArray, "curved corners"]
    face_edges: Int[AnyArray, "curved edges"]
    edges: Tracks
    surfaces: Tracks


class Mesh(eqx.Module):
    """`points` are fractions of the box. A vertex with a `knot` is the start of that span."""

    points: Float[AnyArray, "vertices dim"]
    movers: Tracks
    knot: Int[AnyArray, " movers"]
    reach: Float[AnyArray, " movers"]
    safe: Float[AnyArray, "fields dim"]
    flat: Int[AnyArray, "flat corners"]
    kinks: Kinks | None
    curved: Curved | None


def make_mesh(
    probe: Probe,
    cells: Cells,
    safe: np.ndarray,
    reach: np.ndarray,
    floors: Floors,
    branches: Branches | None,
) -> tuple[Mesh, Faces, Faces]:
    """The mesh, with its flat and its curved faces. `reach` is by cell."""
    faces, points = cells.faces, cells.points
    boundary = faces.take(faces.right < 0)
    vertices, surfaces, knot = hold(probe, points, boundary, cells.singular)
    limit = np.zeros(len(points))
    np.maximum.at(limit, boundary.corners, reach[boundary.left, None])
    used = np.flatnonzero(np.bincount(np.append(faces.corners, cells.squares.corners)))
    number = np.zeros(len(points), np.int32)
    number[used] = np.arange(len(used))

    bent, curved = _curved(probe, points, faces, number, floors)
    flat = faces.take(~bent)._replace(corners=_as_patches(faces.corners[~bent]))
    flat = Faces(*map(np.concatenate, zip(flat, cells.squares, strict=True)))
    size, count = rung(len(vertices), floors.boundary), rung(len(used) + 1, floors.vertices)
    mesh = Mesh(
        points=padded(points[used] / probe.extent, count),
        movers=_tracks(probe, points[vertices], number[vertices], surfaces, size, count - 1),
        knot=padded(knot, size, -1),
        reach=padded(limit[vertices] / probe.width, size, 1),
        safe=safe / probe.extent,
        flat=padded(number[flat.corners], rung(len(flat.left), floors.faces // 2)),
        kinks=None if branches is None else _kinks(probe, points, branches, number),
        curved=curved,
    )
    return mesh, flat, faces.take(bent)


def _as_patches(corners: np.ndarray) -> np.ndarray:
    """A triangle is a quadrilateral with two corners alike."""
    return corners[:, [0, 2, 1, 2]] if corners.shape[1] == 3 else corners


def _tracks(
    probe: Probe, points: np.ndarray, index: np.ndarray, surfaces: np.ndarray, size: int, dump: int
) -> Tracks:
    directions = dual(normals_at(probe, points, surfaces)[1])
    return Tracks(padded(index, size, dump), padded(surfaces, size, -1), padded(directions, size))


def _curved(
    probe: Probe, points: np.ndarray, faces: Faces, number: np.ndarray, floors: Floors
) -> tuple[np.ndarray, Curved | None]:
    dim, on_curve = probe.dim, (faces.surface >= 0) & ~probe.is_flat(faces.surface)
    if dim == 1 or not on_curve.any():
        return np.zeros(len(on_curve), bool), None
    if dim == 2:
        # Two faces may join the same vertices, as round a lens, so each is its own edge.
        ends, surfaces = faces.corners[on_curve], faces.surface[on_curve, None]
        face_edges = (np.cumsum(on_curve) * on_curve)[:, None]
    else:
        edges, surfaces = edge_surfaces(faces.take(faces.right < 0))
        bent = ((surfaces >= 0) & ~probe.is_flat(surfaces)).any(axis=1)
        edges, surfaces = edges[bent], surfaces[bent]
        ends = np.stack([edges >> 32, edges & (2**32 - 1)], axis=1)
        start, end = faces.corners[:, [0, 0, 1]], faces.corners[:, [1, 2, 2]]
        face_edges = (lookup(edges, edge_keys(start, end)) + 1) * np.sign(end - start)
    bent = face_edges.any(axis=1)
    size = rung(bent.sum() + 1, floors.boundary // 2)

    def tracks(
        corners: np.ndarray, index: np.ndarray, surfaces: np.ndarray, slots: int, dump: int
    ) -> Tracks:
        middles, reach = points[corners].mean(axis=1), np.ptp(points[corners], axis=1).max(axis=1)
        surfaces = independent(probe, middles, surfaces, slots)
        middles = project(probe, middles, surfaces, reach)
        return _tracks(
            probe, middles, index, surfaces, rung(len(index), floors.boundary // 2), dump
        )

    rows = np.flatnonzero(on_curve[bent] & (dim == 3))
    lifted = faces.take(bent).take(rows)
    return bent, Curved(
        corners=padded(number[_as_patches(faces.corners[bent])], size),
        face_edges=padded(face_edges[bent], size),
        edges=tracks(ends, number[ends], surfaces, dim - 1, 0),
        surfaces=tracks(lifted.corners, rows, lifted.surface[:, None], 1, size - 1),
    )


def _kinks(probe: Probe, points: np.ndarray, branches: Branches, number: np.ndarray) -> Kinks:
    neighbour, surface = branches.neighbour.ravel(), branches.surface.reshape(-1, 1)
    middles = (points[neighbour] + points[branches.vertex.repeat(2)]) / 2
    tracks = _tracks(probe, middles, number[neighbour], surface, len(neighbour), 0)
    return Kinks(number[branches.vertex], tracks)
