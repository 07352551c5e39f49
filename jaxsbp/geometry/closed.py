"""From triangles as they are given to a closed surface that faces outwards, or to a refusal."""

import atexit
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.checks import located
from jaxsbp.core.indexing import components, group_argmax, row_hashes
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.triangles import Points, Triangles, Triangulation, area_normals
from jaxsbp.geometry.vectors import unit

Corners = Int[np.ndarray, "triangles 3"]

# The side of a triangle is tested this far from it, over the surface's width: clear of round-off.
PROBE = 1e-10
# A point lies squarely over a triangle if the cosine to its normal is this close to 1.
SQUARELY = 1e-12


class ClosedSurface:
    """`corners` has a row for each given triangle, and `kept` lists those that bound the solid."""

    def __init__(self, vertices: Points, corners: Corners, kept: np.ndarray) -> None:
        self.vertices, self.corners, self.kept = vertices, corners, kept
        used = vertices[corners[kept]]
        self.bounds = np.array([used.min(axis=(0, 1)), used.max(axis=(0, 1))])
        self._width = np.ptp(self.bounds, axis=0).max()
        self._scaled, self._faces = (vertices - self.bounds[0]) / self._width, corners[kept]
        self._normals = unit(area_normals(self._scaled[self._faces]))

    def distance(self, offsets: Points, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the points `origin + offsets`, positive inside, and the nearest triangle."""
        if not len(offsets):
            return np.zeros(0), np.zeros(0, int)
        x = np.ascontiguousarray((offsets + (origin - self.bounds[0])) / self._width)
        boxes, winding = self._indices()
        squares, nearest, feet = boxes.squared_distance(self._scaled, self._faces, x)
        distance, height = np.sqrt(squares), np.vecdot(feet - x, self._normals[nearest])
        inside = height > 0
        # Beside an edge one normal does not tell the side. Winding numbers do, in single precision.
        if (beside := np.abs(height) < (1 - SQUARELY) * distance - np.finfo(float).eps).any():
            inside[beside] = winding.winding_number(x[beside]) > 0.5
        return np.where(inside, distance, -distance) * self._width, self.kept[nearest]

    def _indices(self) -> tuple[Any, Any]:
        if self not in _INDICES:
            import igl

            _INDICES[self] = igl.AABB(), igl.FastWindingNumberBVH()
            for index in _INDICES[self]:
                index.init(self._scaled, self._faces)
        return _INDICES[self]


# libigl prints a report of its objects that outlive the interpreter, so they are kept apart.
_INDICES: WeakKeyDictionary[ClosedSurface, tuple[Any, Any]] = WeakKeyDictionary()
atexit.register(_INDICES.clear)


def closed_surface(vertices: Points, triangles: Corners) -> ClosedSurface:
    """The last few are remembered, since each use of a domain on the host asks again."""
    return _closed_surface(np.asarray(vertices, float).tobytes(), np.int64(triangles).tobytes())


@lru_cache(maxsize=8)
def _closed_surface(coordinates: bytes, numbers: bytes) -> ClosedSurface:
    vertices = np.frombuffer(coordinates).reshape(-1, 3)
    corners, kept, tolerance = merged(vertices, np.frombuffer(numbers, np.int64).reshape(-1, 3))
    _refuse_crossings(vertices, corners[kept], tolerance)
    corners[kept] = _outward(vertices, corners[kept])
    return ClosedSurface(vertices, corners, kept)


def merged(vertices: Points, corners: Corners) -> tuple[Corners, np.ndarray, float]:
    """The corners once copies of a vertex are one, the triangles left, and the rounding allowed."""
    used = vertices[corners]
    with np.errstate(over="ignore"):
        single = (used == used.astype(np.float32)).all()
    tolerance = TUNING.stl_tolerance * np.ptp(used, axis=(0, 1)).max()
    tolerance += single * 2.0**-23 * np.abs(used).max()
    keys = row_hashes((vertices + 0.0).view(np.uint64))
    _, first, copy = np.unique(keys, return_index=True, return_inverse=True)
    corners = first[copy][corners]
    ends, count = _unpaired(corners[kept := _distinct(corners)])
    # Some programs round a vertex differently in each triangle. Only the ends of open edges merge,
    # and the nearest first, so that short edges survive.
    for radius in tolerance * np.logspace(-3, 0, 4):
        if not len(loose := np.unique(ends)):
            break
        a, b = KDTree(vertices[loose]).query_pairs(radius, output_type="ndarray").T
        group, vertex = components(a, b, len(loose)), np.arange(len(vertices))
        vertex[loose] = loose[np.unique(group, return_index=True)[1]][group]
        corners = vertex[corners]
        ends, count = _unpaired(corners[kept := _distinct(corners)])
    if (lone := count == 1).any():
        raise InputError(
            f"The surface is not closed: {lone.sum()} edges lack a second triangle, the first at "
            f"{located(vertices[ends[lone][0]].mean(axis=0))}. Fill the holes in a mesh editor."
        )
    if len(count):
        raise InputError(
            f"The surface is not a manifold: {count[0]} triangles meet in the edge at "
            f"{located(vertices[ends[0]].mean(axis=0))}. Remove the inner walls in a mesh editor."
        )
    if not len(kept):
        raise no_volume()
    return corners, kept, float(tolerance)


def no_volume() -> InputError:
    return InputError(
        "The surface encloses no volume, or is too small for the digits of its coordinates. "
        "Export a solid body, near the origin."
    )


def _distinct(corners: Corners) -> np.ndarray:
    """The triangles with three vertices. Two that coincide are a wall between bodies, and go."""
    keys = row_hashes(np.sort(corners, axis=1))
    _, first, count = np.unique(keys, return_index=True, return_counts=True)
    rows = np.sort(first[count % 2 == 1])
    return rows[(corners[rows] != np.roll(corners[rows], 1, axis=1)).all(axis=1)]


def _edges(corners: Corners) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each distinct edge, and the edge and direction of each side of a triangle."""
    start, end = corners.ravel(), np.roll(corners, -1, axis=1).ravel()
    keys = np.minimum(start, end) << 32 | np.maximum(start, end)
    _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
    return np.stack([start[first], end[first]], axis=1), edge, np.sign(end - start)


def is_oriented(corners: Corners) -> bool:
    """Whether neighbours face the same way."""
    return not np.bincount(*_edges(corners)[1:]).any()


def _unpaired(corners: Corners) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the edges that have an odd number of triangles, and that number."""
    ends, edge, _ = _edges(corners)
    count = np.bincount(edge)
    return ends[count % 2 == 1], count[count % 2 == 1]


def _outward(vertices: Points, corners: Corners) -> Corners:
    """Neighbours are made to agree, and then a ray from each patch tells its inner side."""
    (ends, edge, direction), count = _edges(corners), len(corners)
    order = np.argsort(edge, kind="stable")
    a, b = order[np.bincount(edge)[edge[order]] == 2].reshape(-1, 2).T
    # Each triangle is in the graph twice, as given and reversed.
    a, b = a // 3, b // 3 + count * (direction[a] == direction[b])
    sheet = components(np.append(a, a + count), np.append(b, (b + count) % (2 * count)), 2 * count)
    patch, flip = np.minimum(sheet[:count], sheet[count:]), sheet[:count] > sheet[count:]
    x = vertices[corners] - vertices[corners[0, 0]]
    normals, width = area_normals(x) * np.where(flip, -1, 1)[:, None], np.ptp(x, axis=(0, 1)).max()
    largest = group_argmax(patch, np.vecdot(normals, normals))
    centres, step = x[largest].mean(axis=1), PROBE * width * unit(normals[largest])
    rays = Triangulation(x, oriented=False)
    ahead, behind = (rays.winding(centres + side) > 0 for side in (step, -step))
    if (ahead == behind).any():
        raise no_volume()
    flip ^= ahead[np.searchsorted(patch[largest], patch)]
    for wrong in np.flatnonzero(np.bincount(edge, direction * np.where(flip, -1, 1).repeat(3)))[:1]:
        raise _crossing(vertices[ends[wrong]].mean(axis=0))
    return np.where(flip[:, None], corners[:, ::-1], corners)


def _crossing(place: np.ndarray) -> InputError:
    return InputError(
        f"The surface crosses itself, or its bodies overlap, at {located(place)}. Repair it in a "
        "mesh editor, or make a shape of each body and unite them with |."
    )


def _refuse_crossings(vertices: Points, corners: Corners, tolerance: float) -> None:
    """Triangles may touch, and may cross by as much as rounding explains."""
    from igl import predicates

    pairs = predicates.find_self_intersections(vertices.copy(), corners)[1].reshape(-1, 2)
    for start in range(0, len(pairs), 2**14):
        a, b = vertices[corners[pairs[start : start + 2**14].T]]
        if (depth := _penetration(a, b, tolerance)).max() > tolerance:
            raise _crossing(_meeting(a[depth.argmax()], b[depth.argmax()]))


def _penetration(a: Triangles, b: Triangles, tolerance: float) -> Float[np.ndarray, " pairs"]:
    """The shortest move that parts two triangles. If they share a plane, it is within that."""
    x = np.stack([a, b], axis=1) - a[:, None, :1]
    edges, normals = np.roll(x, -1, axis=2) - x, unit(area_normals(x))
    heights = np.abs(np.vecdot(x[:, ::-1] - x[:, :, :1], normals[:, :, None]))
    coplanar = heights.max(axis=2).min(axis=1) <= tolerance
    across = np.cross(edges[:, 0, :, None], edges[:, 1, None]).reshape(-1, 9, 3)
    within = np.cross(edges, normals[:, :, None]).reshape(-1, 6, 3)
    axes = unit(np.concatenate([within, normals, across], axis=1))
    along = np.einsum("ptcd,pad->tpac", x, axes)
    overlap = (along.max(axis=3) - along[::-1].min(axis=3)).min(axis=0)
    overlap[coplanar, 6:] = overlap[~axes.any(axis=2)] = np.inf
    return np.where(np.all(normals.any(axis=2), axis=1), overlap.min(axis=1), 0)


def _meeting(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A point that two triangles have in common."""
    from scipy.optimize import nnls

    scale = np.ptp(np.vstack([a, b]), axis=0).max()
    rows = np.vstack([np.hstack([(a - a[0]).T, (a[0] - b).T]) / scale, np.eye(2).repeat(3, axis=1)])
    return a[0] + nnls(rows, np.array([0.0, 0, 0, 1, 1]))[0][:3] @ (a - a[0])
