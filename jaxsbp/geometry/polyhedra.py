"""A polyhedron as set operations on the half-spaces of its faces, so that its edges stay exact.

Space is covered by convex regions that no face enters, each grown round a point that is still
uncovered. The solid is the union of the inner regions, and also what the outer ones leave.
"""

from collections.abc import Iterator
from functools import reduce
from operator import and_, or_

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import ConvexHull, QhullError

from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.primitives import Box, HalfSpace
from jaxsbp.geometry.shape import SIDE_NAMES, Shape, widened
from jaxsbp.geometry.triangles import Points, Triangulation, area_normals, clipped, distance

# The half-spaces n . x + offset <= 0, as rows (n, offset).
Planes = Float[np.ndarray, "planes 4"]


def polyhedron(
    surface: Triangulation, origin: np.ndarray, tolerance: float
) -> tuple[Shape, float] | None:
    """The shape, moved by `origin`, and the largest distance of a vertex from its plane.

    None if it takes more than the allowed number of half-spaces.
    """
    if (found := _planes(surface.triangles, tolerance)) is None:
        return None
    planes, owner = found
    triangles, owner = surface.triangles[owner >= 0], owner[owner >= 0]
    error = float(np.abs(np.vecdot(_homogeneous(triangles), planes[owner, None])).max())
    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    ends = widened(np.array([low, high]), TUNING.body_box_margin)
    box = np.stack(np.meshgrid(*ends.T), axis=-1).reshape(-1, 3)
    outer: list[Planes] = []
    inner: list[Planes] = []
    for region, centre in _cover(triangles, planes, owner, box, 2 * tolerance):
        (inner if surface.winding(centre[None])[0] else outer).append(region)
        if min(_plane_count(inner), _plane_count(outer)) > TUNING.max_polyhedron_planes:
            return None

    def union(regions: list[Planes]) -> Shape:
        sides = ([HalfSpace(origin - p[3] * p[:3], p[:3]) for p in region] for region in regions)
        return reduce(or_, (reduce(and_, region) for region in sides))

    if not inner:
        return None
    if _plane_count(inner) <= _plane_count(outer) + len(SIDE_NAMES):
        return union(inner), error
    return Box(*(origin + ends)) - union(outer), error


def _plane_count(regions: list[Planes]) -> int:
    return sum(map(len, regions))


def _homogeneous(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.ones((*points.shape[:-1], 1))], axis=-1)


def _planes(
    triangles: np.ndarray, tolerance: float
) -> tuple[Planes, Int[np.ndarray, " triangles"]] | None:
    """The distinct planes, and that of each triangle, or -1 for one too thin to have a plane."""
    area = np.linalg.norm(area_normals(triangles), axis=1)
    length = np.linalg.norm(np.roll(triangles, 1, axis=1) - triangles, axis=2).max(axis=1)
    todo = np.argsort(-area, kind="stable")
    todo = todo[2 * area[todo] > tolerance * length[todo]]
    # Rounding parts one direction into eight at most, so this count rules out a scan at once.
    directions = np.round(100 * np.abs(area_normals(triangles[todo])) / area[todo, None])
    if len(np.unique(directions @ [1e6, 1e3, 1])) > 8 * TUNING.max_polyhedron_planes:
        return None
    owner = np.full(len(triangles), -1)
    planes: list[np.ndarray] = []
    while len(todo):
        if len(planes) == TUNING.max_polyhedron_planes:
            return None
        rest, coplanar = _homogeneous(triangles[todo]), np.arange(len(todo)) == 0
        # The second fit, through all that the first one finds, is less upset by rounded digits.
        for _ in range(2):
            plane = _fitted_plane(rest[coplanar, :, :3].reshape(-1, 3), tolerance)
            coplanar |= np.abs(rest @ plane).max(axis=1) <= tolerance
        owner[todo[coplanar]] = len(planes)
        planes.append(plane)
        todo = todo[~coplanar]
    return (np.array(planes), owner) if planes else None


def _fitted_plane(points: Points, tolerance: float) -> np.ndarray:
    """The plane through the points, square to every axis that they allow."""
    centre = points.mean(axis=0)
    normal = np.linalg.svd(points - centre, full_matrices=False)[2][2]
    normal[np.abs(normal) * np.ptp(points, axis=0).max() < tolerance / 4] = 0
    normal /= np.linalg.norm(normal)
    return np.append(normal, -normal @ centre)


def _cover(
    triangles: np.ndarray, planes: Planes, owner: np.ndarray, box: Points, tolerance: float
) -> Iterator[tuple[Planes, np.ndarray]]:
    """Convex regions that cover the box, each with a point inside it."""
    uncovered, rng = [box], np.random.default_rng(0)
    while uncovered:
        piece = max(uncovered, key=lambda vertices: np.linalg.det(np.cov(vertices.T)))
        # A random point lies on none of the planes of a symmetric body.
        point = rng.dirichlet(np.ones(len(piece))) @ piece
        region = _convex_region(point, triangles, planes, owner, tolerance)
        vertices = _within(box, region, tolerance)
        if vertices is None or _within(piece, region, tolerance) is None:
            uncovered = [other for other in uncovered if other is not piece]
            continue
        region = region[(_homogeneous(vertices) @ region.T > -2 * tolerance).sum(axis=0) >= 3]
        yield region, vertices.mean(axis=0)
        uncovered = [part for other in uncovered for part in _difference(other, region, tolerance)]


def _convex_region(
    point: np.ndarray, triangles: np.ndarray, planes: Planes, owner: np.ndarray, tolerance: float
) -> Planes:
    """Cut space by the plane of the nearest face that is left, until none is."""
    heights, region = planes @ np.append(point, 1), []
    while len(triangles):
        distances = distance(triangles, point)
        # Of the triangles that share the nearest edge, take the one that faces the point.
        tied = owner[distances <= distances.min() + tolerance]
        nearest = tied[np.abs(heights[tied]).argmax()]
        region.append(planes[nearest] * (1 if heights[nearest] < 0 else -1))
        triangles, owner = triangles[owner != nearest], owner[owner != nearest]
        triangles, source = clipped(triangles, _homogeneous(triangles) @ region[-1] + tolerance)
        owner = owner[source]
    return np.array(region)


def _within(vertices: Points, region: Planes, tolerance: float) -> Points | None:
    """The part of a convex hull in the region, or None if it is thinner than the tolerance."""
    if ((_homogeneous(vertices) @ region.T).min(axis=0) >= -tolerance).any():
        return None
    for plane in region:
        height = _homogeneous(vertices) @ plane
        if height.min() >= -tolerance:
            return None
        if height.max() > tolerance:
            a, b = np.nonzero((height < 0)[:, None] & (height >= 0))
            t = (height[a] / (height[a] - height[b]))[:, None]
            vertices = np.vstack([vertices[height < 0], (1 - t) * vertices[a] + t * vertices[b]])
            try:
                vertices = vertices[ConvexHull(vertices).vertices]
            except QhullError:
                # The hull only prunes the vertices, so a part with a thickness keeps them all.
                centred = vertices - vertices.mean(axis=0)
                if np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1][:, 0]) <= tolerance:
                    return None
    return vertices


def _difference(vertices: Points, region: Planes, tolerance: float) -> list[Points]:
    """Convex parts that make up a convex hull less the region."""
    if _within(vertices, region, tolerance) is None:
        return [vertices]
    parts, rest = [], vertices
    for plane in region[:, None]:
        if (part := _within(rest, -plane, tolerance)) is not None:
            parts.append(part)
            if (inside := _within(rest, plane, tolerance)) is None:
                break
            rest = inside
    return parts
