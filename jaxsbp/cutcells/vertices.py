"""The boundary's vertices and edges, and the surfaces on which each of them must lie."""

import numpy as np

from jaxsbp.core.indexing import lookup, padded_rows
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.projection import independent_surfaces
from jaxsbp.cutcells.simplices import edge_pairs
from jaxsbp.geometry.host import HostGeometry

# A vertex this many times `zero` from the start of a span is that point, after snapping.
KNOT_IN_ZEROS = 1e3


def pair_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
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


def curved_constraints(
    geometry: HostGeometry, points: np.ndarray, boundary: Facets, singular: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `vertex_constraints`, but only the vertices of curved faces have any surfaces."""
    vertices, on_curve = np.unique(boundary.corners), np.zeros(len(points), bool)
    on_curve[boundary.corners[~geometry.is_flat(boundary.surface)]] = True
    near = boundary.take(on_curve[boundary.corners].any(axis=1))
    ids = np.full((len(points), geometry.dim), -1, np.int32)
    if len(near.left):
        rows, own, _ = vertex_constraints(geometry, points, near, singular)
        ids[rows[on_curve[rows]]] = own[on_curve[rows]]
    return vertices, ids[vertices], np.full(len(vertices), -1)


def vertex_constraints(
    geometry: HostGeometry, points: np.ndarray, boundary: Facets, singular: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The boundary's vertices, the surfaces that fix each, and the knot that it is, if any."""
    vertices, ids = vertex_surfaces(boundary)
    knot = _knots(geometry, ids, points[vertices])
    ids[(knot >= 0) | (lookup(np.sort(singular), vertices) >= 0)] = -1
    return vertices, independent_surfaces(geometry, points[vertices], ids, geometry.dim), knot
