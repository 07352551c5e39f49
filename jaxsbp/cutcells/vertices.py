"""The boundary's vertices and edges, and the surfaces that hold each of them."""

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import lookup, padded_rows
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.simplices import edge_pairs
from jaxsbp.geometry.host import HostGeometry

# Surfaces that meet at less than this angle do not fix a point between them.
PARALLEL = 1e-4
# The points start within a sagitta of their surfaces, so few Newton steps reach round-off.
NEWTON_STEPS = 4


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)


def pair_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.astype(np.int64) << 32 | b


def edge_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return pair_keys(np.minimum(a, b), np.maximum(a, b))


def surfaces_of(items: np.ndarray, surface_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct items, and a row of the distinct surfaces of each, padded with -1."""
    items, surface_ids = (array.ravel() for array in np.broadcast_arrays(items, surface_ids))
    distinct, number = np.unique(items, return_inverse=True)
    pairs = np.unique(pair_keys(number, surface_ids))
    group = pairs >> 32
    shape = len(distinct), np.bincount(group).max(initial=1)
    return distinct, padded_rows(group, pairs & (2**32 - 1), shape, -1)


def vertex_surfaces(boundary: Facets) -> tuple[np.ndarray, np.ndarray]:
    return surfaces_of(boundary.corners, boundary.surface[:, None])


def edge_surfaces(boundary: Facets) -> tuple[np.ndarray, np.ndarray]:
    a, b = edge_pairs(boundary.corners.shape[1])
    edges = edge_keys(boundary.corners[:, a], boundary.corners[:, b])
    return surfaces_of(edges, boundary.surface[:, None])


def normals_at(
    geometry: HostGeometry, points: np.ndarray, surface_ids: Int[np.ndarray, "points slots"]
) -> tuple[np.ndarray, Float[np.ndarray, "points slots dim"]]:
    """The distance to each listed surface and its unit normal, both zero in an empty slot."""
    distance, normal = np.zeros(surface_ids.shape), np.zeros((*surface_ids.shape, geometry.dim))
    row, slot = np.nonzero(surface_ids >= 0)
    distance[row, slot], normal[row, slot] = geometry.distance(surface_ids[row, slot], points[row])
    return distance, normal


def independent_surfaces(
    geometry: HostGeometry, points: np.ndarray, surface_ids: np.ndarray, count: int
) -> np.ndarray:
    """At most `count` of each point's surfaces, picked to have independent normals."""
    rest, each = normals_at(geometry, points, surface_ids)[1], np.arange(len(points))
    chosen = np.full((len(points), count), -1, np.int32)
    for k in range(count):
        length = np.linalg.norm(rest, axis=2)
        # Of equally good surfaces the later wins, so a shape comes before the box.
        slot = np.argmax(length * (1 + 1e-6 * np.arange(surface_ids.shape[1])), axis=1)
        chosen[:, k] = np.where(length[each, slot] > PARALLEL, surface_ids[each, slot], -1)
        axis = unit(rest[each, slot])[:, None]
        rest = rest - np.vecdot(rest, axis)[..., None] * axis
    return chosen


def dual_basis(
    normal: Float[np.ndarray, "points slots dim"],
) -> Float[np.ndarray, "points slots dim"]:
    """The steps that change the distance to one surface by 1, and to the others by 0."""
    gram = normal @ normal.swapaxes(1, 2)
    slot = np.arange(normal.shape[1])
    gram[:, slot, slot] = 1 + 1e-12
    return np.linalg.solve(gram, normal)


def project(
    geometry: HostGeometry, points: np.ndarray, surface_ids: np.ndarray, reach: np.ndarray
) -> Float[np.ndarray, "points dim"]:
    """The points, moved onto their surfaces. One that would go beyond its reach stays."""
    moved = points.copy()
    for _ in range(NEWTON_STEPS):
        distance, normal = normals_at(geometry, moved, surface_ids)
        moved -= np.einsum("ps,psd->pd", distance, dual_basis(normal))
        lost = ~(np.linalg.norm(moved - points, axis=1) <= reach)
        moved[lost] = points[lost]
    return moved


def knots(
    geometry: HostGeometry, surface_ids: np.ndarray, points: np.ndarray
) -> Int[np.ndarray, " points"]:
    """The span that starts at each vertex, if the vertex ends the span before it, or -1."""
    result = np.full(len(surface_ids), -1)
    if not geometry.outlines:
        return result
    counts = np.array(geometry.surfaces.span_counts)
    previous = np.arange(counts.sum()) - 1
    previous[np.cumsum(counts) - counts] += counts
    for span in (surface_ids - geometry.first_span).T:
        rows = np.flatnonzero(span >= 0)
        joined = (surface_ids[rows] - geometry.first_span == previous[span[rows], None]).any(axis=1)
        gap = np.linalg.norm(points[rows] - geometry.surfaces.spans[span[rows], 0], axis=1)
        rows = rows[joined & (gap <= 1e3 * geometry.zero)]
        result[rows] = span[rows]
    return result


def vertex_constraints(
    geometry: HostGeometry, points: np.ndarray, boundary: Facets, singular: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The boundary's vertices, the surfaces that fix each, and the knot that it is, if any."""
    vertices, surface_ids = vertex_surfaces(boundary)
    knot = knots(geometry, surface_ids, points[vertices])
    surface_ids[(knot >= 0) | (lookup(np.sort(singular), vertices) >= 0)] = -1
    return (
        vertices,
        independent_surfaces(geometry, points[vertices], surface_ids, geometry.dim),
        knot,
    )
