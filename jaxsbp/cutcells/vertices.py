"""The boundary's vertices and edges, and the surfaces on which each of them must lie."""

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import lookup, padded_rows
from jaxsbp.cutcells._tuning import TUNING
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.simplices import edge_pairs
from jaxsbp.geometry.host import HostGeometry

# Curved surfaces that meet at a smaller angle overlap by less than the boundary's accuracy, so they
# do not fix a point between them.
MIN_ANGLE = TUNING.boundary_accuracy[1] ** 0.5
# A vertex this many times `zero` from the start of a span is that point, after snapping.
KNOT_IN_ZEROS = 1e3
# The points start within a sagitta of their surfaces, so few Newton steps reach round-off.
NEWTON_STEPS = 4


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)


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


def normals_at(
    geometry: HostGeometry, points: np.ndarray, ids: Int[np.ndarray, "points slots"]
) -> tuple[np.ndarray, Float[np.ndarray, "points slots dim"]]:
    """The distance to each listed surface and its unit normal, both zero in an empty slot."""
    distance, normal = np.zeros(ids.shape), np.zeros((*ids.shape, geometry.dim))
    row, slot = np.nonzero(ids >= 0)
    distance[row, slot], normal[row, slot] = geometry.distance(ids[row, slot], points[row])
    return distance, normal


def independent_surfaces(
    geometry: HostGeometry, points: np.ndarray, ids: np.ndarray, count: int
) -> np.ndarray:
    """At most `count` of each point's surfaces, picked to have independent normals."""
    rest, each = normals_at(geometry, points, ids)[1], np.arange(len(points))
    chosen = np.full((len(points), count), -1, np.int32)
    for k in range(count):
        length = np.linalg.norm(rest, axis=2)
        # Of equally good surfaces the later wins, so a shape comes before the box.
        slot = np.argmax(length * (1 + 1e-6 * np.arange(ids.shape[1])), axis=1)
        chosen[:, k] = np.where(length[each, slot] > MIN_ANGLE, ids[each, slot], -1)
        axis = unit(rest[each, slot])[:, None]
        rest = rest - np.vecdot(rest, axis)[..., None] * axis
    return chosen


def dual_basis(
    normal: Float[np.ndarray, "points slots dim"],
) -> Float[np.ndarray, "points slots dim"]:
    """The steps that change the distance to one surface by 1, and to the others by 0."""
    gram = normal @ normal.swapaxes(1, 2)
    slot = np.arange(normal.shape[1])
    # The excess keeps the matrix regular where two normals are alike.
    gram[:, slot, slot] = 1 + 1e-12
    return np.linalg.solve(gram, normal)


def project(
    geometry: HostGeometry, points: np.ndarray, ids: np.ndarray, max_move: np.ndarray
) -> Float[np.ndarray, "points dim"]:
    """The points, moved onto their surfaces. One that would go further than `max_move` stays."""
    moved = points.copy()
    for _ in range(NEWTON_STEPS):
        distance, normal = normals_at(geometry, moved, ids)
        moved -= np.einsum("ps,psd->pd", distance, dual_basis(normal))
        lost = ~(np.linalg.norm(moved - points, axis=1) <= max_move)
        moved[lost] = points[lost]
    return moved


def knots(
    geometry: HostGeometry, ids: np.ndarray, points: np.ndarray
) -> Int[np.ndarray, " points"]:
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
        gap = np.linalg.norm(points[rows] - geometry.surfaces.spans[span[rows], 0], axis=1)
        rows = rows[joined & (gap <= KNOT_IN_ZEROS * geometry.zero)]
        result[rows] = span[rows]
    return result


def vertex_constraints(
    geometry: HostGeometry, points: np.ndarray, boundary: Facets, singular: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The boundary's vertices, the surfaces that fix each, and the knot that it is, if any."""
    vertices, ids = vertex_surfaces(boundary)
    knot = knots(geometry, ids, points[vertices])
    ids[(knot >= 0) | (lookup(np.sort(singular), vertices) >= 0)] = -1
    return (
        vertices,
        independent_surfaces(geometry, points[vertices], ids, geometry.dim),
        knot,
    )
