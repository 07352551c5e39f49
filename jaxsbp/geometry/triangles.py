"""A closed surface of triangles on the host: its inside, and distances from it."""

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.core.tuning import TUNING

Triangles = Float[np.ndarray, "triangles 3 3"]
Points = Float[np.ndarray, "points 3"]

# Rays run along z and slope by this much in x and y, so that none meets an edge of a regular body.
RAY_SLOPE = np.array([0.0137035999, 0.0086173333])
# Points per batch of distances, which bounds the memory.
BATCH = 50_000


class Triangulation:
    """The triangles, which may face either way, with an index for rays."""

    def __init__(self, triangles: Triangles, *, oriented: bool) -> None:
        self.triangles, self.oriented = triangles, oriented
        self._sheared = _sheared(triangles)
        self._normals = area_normals(self._sheared)
        self._index = shapely.STRtree(shapely.polygons(self._sheared[..., :2]))

    def winding(self, points: Points) -> np.ndarray:
        """How many times the surface encloses each point, or its parity if it is not oriented."""
        points = _sheared(points)
        point, hit = self._index.query(shapely.points(points[:, :2]), "intersects")
        normal = self._normals[hit]
        ahead = np.vecdot(self._sheared[hit, 0] - points[point], normal) * normal[:, 2] > 0
        count = np.abs(np.bincount(point, np.sign(normal[:, 2]) * ahead, len(points)))
        return count if self.oriented else count % 2

    def volume(self, offset: float) -> float:
        """What the surface encloses. Points at `offset` from a triangle show how it faces."""
        normals, centres = area_normals(self.triangles), self.triangles.mean(axis=1)
        step = offset * normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        behind, ahead = (
            np.concatenate([self.winding(batch) > 0 for batch in _batches(centres + side)])
            for side in (-step, step)
        )
        return float((1.0 * behind - ahead) @ np.vecdot(centres, normals) / 3)

    def samples(self, spacing: float) -> tuple[Points, np.ndarray]:
        """Points on the surface, about `spacing` apart or closer, and the triangle of each."""
        todo, owner, found = self.triangles, np.arange(len(self.triangles)), []
        while len(todo):
            lengths = np.linalg.norm(np.roll(todo, -1, axis=1) - todo, axis=2)
            small = lengths.max(axis=1) <= spacing
            found.append((todo[small].mean(axis=1), owner[small]))
            a, b, c = _starting_at(todo[~small], lengths[~small].argmax(axis=1))
            halves = [np.stack([end, (a + b) / 2, c], axis=1) for end in (a, b)]
            todo, owner = np.concatenate(halves), np.tile(owner[~small], 2)
        points, owners = map(np.concatenate, zip(*found, strict=True))
        return points, owners

    def distances(self, points: Points, spacing: float) -> np.ndarray:
        """The distance to the surface, from the triangles of the nearest samples."""
        samples, owner = self.samples(spacing)
        index, result = KDTree(samples, compact_nodes=False, balanced_tree=False), []
        count = min(TUNING.nearest_triangle_candidates, len(samples))
        for batch in _batches(points):
            near = owner[index.query(batch, count)[1]]
            result.append(distance(self.triangles[near], batch[:, None]).min(axis=1))
        return np.concatenate(result)


def area_normals(triangles: Triangles) -> Points:
    a, b, c = np.moveaxis(triangles, -2, 0)
    return np.cross(b - a, c - a) / 2


def distance(triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From points (..., 3) to triangles (..., 3, 3)."""
    edges, gaps = np.roll(triangles, -1, axis=-2) - triangles, points[..., None, :] - triangles
    t = np.clip(np.vecdot(gaps, edges) / np.maximum(np.vecdot(edges, edges), 1e-300), 0, 1)
    to_edges = np.linalg.norm(gaps - t[..., None] * edges, axis=-1).min(axis=-1)
    normal = area_normals(triangles)
    above = (np.vecdot(np.cross(edges, gaps), normal[..., None, :]) > 0).all(axis=-1)
    area = np.maximum(np.linalg.norm(normal, axis=-1), 1e-300)
    height = np.vecdot(gaps[..., 0, :], normal) / area
    return np.where(above, np.abs(height), to_edges)


def _batches(points: Points) -> list[Points]:
    return np.array_split(points, len(points) // BATCH + 1)


def _starting_at(values: np.ndarray, first: np.ndarray) -> list[np.ndarray]:
    return [values[np.arange(len(values)), (first + k) % 3] for k in range(3)]


def _sheared(points: np.ndarray) -> np.ndarray:
    return points - points[..., 2:] * np.append(RAY_SLOPE, 0)
