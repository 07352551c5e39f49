"""The boundary's vertices and edges, and the surfaces on which each of them must lie."""

import numpy as np
from jaxtyping import Int

from jaxsbp.core.indexing import padded_rows
from jaxsbp.core.part import Part
from jaxsbp.cutcells.border import Border, Vertices
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.projection import independent_surfaces, project
from jaxsbp.cutcells.simplices import edge_pairs
from jaxsbp.geometry.host import HostGeometry

# A vertex this many times `zero` from the start of a span is that point, after snapping.
KNOT_IN_ZEROS = 1e3


def pair_keys(a: np.ndarray, b: np.ndarray | int) -> np.ndarray:
    """One integer for each ordered pair, which sorts as the pairs do."""
    return a.astype(np.int64) << 32 | b


def key_pairs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys >> 32, keys & (2**32 - 1)


def edge_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return pair_keys(np.minimum(a, b), np.maximum(a, b))


def surfaces_of(items: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct items, and a row of the distinct surfaces of each, padded with -1."""
    items, ids = (array.ravel() for array in np.broadcast_arrays(items, ids))
    distinct, number = np.unique(items, return_inverse=True)
    group, ids = key_pairs(np.unique(pair_keys(number, ids)))
    shape = len(distinct), np.bincount(group).max(initial=1)
    return distinct, padded_rows(group, ids, shape, -1)


def vertex_surfaces(boundary: Facets) -> tuple[np.ndarray, np.ndarray]:
    return surfaces_of(boundary.corners, boundary.surface[:, None])


def edge_surfaces(boundary: Facets) -> tuple[np.ndarray, np.ndarray]:
    a, b = edge_pairs(boundary.corners.shape[1])
    edges = edge_keys(boundary.corners[:, a], boundary.corners[:, b])
    return surfaces_of(edges, boundary.surface[:, None])


def _knots(geometry: HostGeometry, ids: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The span that starts at each vertex, if the vertex ends the span before it, or -1."""
    result = np.full(len(ids), -1)
    if not geometry.outlines:
        return result
    counts = np.array(geometry.surfaces.span_counts)
    previous = np.arange(counts.sum()) - 1
    previous[np.cumsum(counts) - counts] += counts
    for span in (ids - geometry.first_span).T:
        rows = np.flatnonzero(span >= 0)
        joined = (ids[rows] - geometry.first_span == previous[span[rows], None]).any(axis=1)
        gap = np.linalg.norm(points[rows] - geometry.tables.spans[span[rows], 0], axis=1)
        rows = rows[joined & (gap <= KNOT_IN_ZEROS * geometry.zero)]
        result[rows] = span[rows]
    return result


def vertex_constraints(
    geometry: HostGeometry, vertices: Vertices, walls: Facets, curved_only: bool
) -> tuple[Int[np.ndarray, "vertices dim"], Int[np.ndarray, " vertices"]]:
    """The surfaces that fix each vertex of the walls, and the knot that it is, or else -1.

    With `curved_only`, only the vertices of curved faces have any surfaces.
    """
    chosen = np.full(len(vertices.keys), not curved_only)
    chosen[walls.corners[~geometry.is_flat(walls.surface)]] = True
    rows, ids = vertex_surfaces(walls.take(chosen[walls.corners].any(axis=1)))
    rows, ids = rows[chosen[rows]], ids[chosen[rows]]
    fixing, knot = np.full(vertices.points.shape, -1, np.int32), np.full(len(chosen), -1)
    knot[rows] = _knots(geometry, ids, vertices.points[rows])
    ids[(knot[rows] >= 0) | vertices.singular[rows]] = -1
    fixing[rows] = independent_surfaces(geometry, vertices.points[rows], ids, geometry.dim)
    return fixing, knot


def projected(
    geometry: HostGeometry,
    part: Part,
    vertices: Vertices,
    faces: Facets,
    widths: np.ndarray,
    curved_only: bool = False,
) -> Vertices:
    """The vertices, moved onto their surfaces by at most the `widths` of their cells."""
    walls, border = faces.boundary, Border(part, vertices, faces.corners)
    vertices, (walls, widths) = border.with_ghosts(vertices, (walls, widths[walls.left]))
    ids = vertex_constraints(geometry, vertices, walls, curved_only)[0]
    points, reach, rows = vertices.points.copy(), np.zeros(len(ids)), ids[:, 0] >= 0
    np.maximum.at(reach, walls.corners, widths[:, None])
    points[rows] = project(geometry, points[rows], ids[rows], reach[rows])
    return vertices._replace(points=points)
