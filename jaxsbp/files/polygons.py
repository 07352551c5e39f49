"""The faces of a surface file, and their division into triangles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsbp.core.indexing import ranks
from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.geometry.triangles import Points, area_normals

# Coordinates of single precision end here, and their cubes still fit in double precision.
MAX_COORDINATE = 1e38


class Polygons(NamedTuple):
    """Each face has `counts` of the `corners` in turn, and may have `names`."""

    vertices: Points
    corners: Int[np.ndarray, " corners"]
    counts: Int[np.ndarray, " faces"]
    names: list[tuple[str, ...]] | None

    def triangles(self) -> tuple[Int[np.ndarray, "triangles 3"], Int[np.ndarray, " triangles"]]:
        """Triangles that fill the faces, which need not be convex, and the face of each."""
        self._check()
        corners, first = self.corners.astype(int), np.cumsum(self.counts) - self.counts
        face = np.arange(len(first)).repeat(self.counts - 2)
        second = first[face] + 1 + ranks(self.counts - 2)
        triangles = corners[np.column_stack([first[face], second, second + 1])]
        normals = area_normals(self.vertices[triangles])
        whole = np.stack([np.bincount(face, column) for column in normals.T], axis=1)
        for k in np.unique(face[(np.vecdot(normals, whole[face]) <= 0) & (self.counts[face] > 3)]):
            ring = corners[first[k] : first[k] + self.counts[k]]
            if whole[k].any() and len(own := _ears(self.vertices[ring], whole[k])) == len(ring) - 2:
                triangles[first[k] - 2 * k :][: len(own)] = ring[own]
        return triangles, face

    def _check(self) -> None:
        if not len(self.counts):
            raise InputError("The file has no faces. Use read_nodes for a cloud of points.")
        limits.check_triangle_count(int((self.counts - 2).sum()))
        for k in np.flatnonzero(~(np.abs(self.vertices) < MAX_COORDINATE).all(axis=1))[:1]:
            raise InputError(f"Vertex {k} has a coordinate that is not finite. Export it again.")
        known = np.isin(self.corners, np.arange(len(self.vertices)))
        face = np.arange(len(self.counts)).repeat(self.counts)
        for k in np.union1d(face[~known], np.flatnonzero(self.counts < 3))[:1]:
            raise InputError(
                f"Face {k} does not join three or more of the file's {len(self.vertices):,} "
                "vertices. Export it again."
            )


def _ears(points: Points, normal: np.ndarray) -> Int[np.ndarray, "triangles 3"]:
    """The triangles of a polygon that a fan does not fill."""
    import manifold3d

    axis = np.abs(normal).argmax()
    flat = (points - points[0])[:, [axis - 2, axis - 1]] * [1, np.sign(normal[axis])]
    return np.array(manifold3d.triangulate([np.ascontiguousarray(flat)]), int)
