"""What faces a point of the boundary, across the domain or across a body."""

import numpy as np

from jaxsbp.core.indexing import row_hashes
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.polyhedral.parts import Clipped
from jaxsbp.cutcells.polyhedral.shell import Limits, Shell
from jaxsbp.cutcells.simplices import Simplices
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.geometry.triangles import area_normals
from jaxsbp.geometry.vectors import unit

# libigl's test of a ray has an absolute tolerance, which is negligible on a surface this wide.
SCALED_WIDTH = 1e9
# A ray starts this many times `zero` from the boundary.
START_IN_ZEROS = 10
# A triangle faces a ray if the cosine between them exceeds this.
FACING = 0.5
# Vertices may move by a cell each, so walls this many cells apart could meet.
COLLISION_RANGE = 3
# Every joint is watched for that, and up to about this many of the other vertices in a cell.
RAYS_PER_CELL = 16
# A face with less than this share of its cell's area is too small to have a reliable normal.
NEGLIGIBLE = 1e-6
# A face sees a point if these places do: its middle, and close to its corners and edges' middles.
SIGHTS = 0.01 + 0.97 * np.vstack([np.full(3, 1 / 3), np.eye(3), (1 - np.eye(3)) / 2])


class Rays:
    def __init__(self, geometry: HostGeometry, shell: Shell) -> None:
        import igl

        self.geometry, self.faces, self.scale = geometry, shell.faces, SCALED_WIDTH / geometry.width
        self.mesh = self.scale * shell.points, np.ascontiguousarray(shell.faces.corners, np.int64)
        self.index = igl.AABB()
        self.index.init(*self.mesh)

    def cast(
        self, starts: Points, directions: Points, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The surface that each ray meets within its reach or -1, and the distance to it."""
        if not len(starts):
            return np.zeros(0, int), np.zeros(0)
        offset = START_IN_ZEROS * self.geometry.zero
        starts = self.scale * (starts + offset * directions)
        limit = self.scale * reach.max()
        face, length, _ = self.index.intersect_ray_first(*self.mesh, starts, directions, limit)
        met = (face >= 0) & ((length := length / self.scale + offset) < reach)
        return np.where(met, self.faces.surface[face], -1), np.where(met, length, reach)

    def collisions(self, points: Points, walls: Facets, widths: np.ndarray) -> Limits:
        """Each vertex must stay on its side of the triangles that face it from nearby."""
        normals, reach = np.zeros(points.shape), np.zeros(len(points))
        np.add.at(normals, walls.corners, area_normals(points[walls.corners])[:, None])
        reach[walls.corners] = COLLISION_RANGE * widths[walls.left, None]
        cell, vertex = np.zeros(len(points), int), np.flatnonzero(normals.any(axis=1))
        cell[walls.corners] = walls.left[:, None]
        every = np.bincount(cell[vertex])[cell[vertex]] // RAYS_PER_CELL + 1
        vertex = vertex[
            (vertex < len(self.mesh[0])) | (row_hashes(vertex[:, None]) % np.uint64(every) == 0)
        ]
        directions = np.concatenate([unit(normals[vertex]), -unit(normals[vertex])])
        surface = self.cast(points[vertex := np.tile(vertex, 2)], directions, reach[vertex])[0]
        near = surface >= self.geometry.first_span
        vertex, surface = vertex[near], surface[near]
        level, gradient = self.geometry.level(surface, points[vertex])
        facing = np.abs(np.vecdot(gradient, directions[near])) > FACING
        return Limits(vertex[facing], surface[facing], np.sign(level[facing]).astype(int))

    def markers(self, cells: Clipped, widths: np.ndarray) -> tuple[Simplices, np.ndarray]:
        """Tetrahedra that tell the cells of one leaf apart, and the cell of each.

        They join the faces to the anchor, and so fill a cell that is star-shaped about it. In any
        other, only faces that see the anchor are joined, and each wall gets one that reaches in.
        """
        faces = cells.triangles
        inner = faces.take(faces.right >= 0)
        cell = np.append(faces.left, inner.right)
        corners = np.concatenate([faces.corners[:, ::-1], inner.corners])
        rows = np.flatnonzero(np.bincount(cells.leaf)[cells.leaf[cell]] > 1)
        wall = np.append(faces.right, inner.right)[rows] < 0
        x, cell = cells.points[corners[rows]], cell[rows]
        area = np.linalg.norm(area_normals(x), axis=1)
        rows = area > NEGLIGIBLE * np.bincount(cell, area)[cell]
        x, cell, wall = x[rows], cell[rows], wall[rows]
        centres, inward, anchors = x.mean(axis=1), unit(area_normals(x)), cells.anchors[cell]
        seen = np.vecdot(anchors - centres, inward) > 0
        concave = np.isin(cell, cell[~seen])
        for sample in SIGHTS:
            rows = np.flatnonzero(seen & concave)
            lines = anchors[rows] - (starts := sample @ x[rows])
            seen[rows] = self.cast(starts, unit(lines), np.linalg.norm(lines, axis=1))[0] < 0
        rows = np.flatnonzero(wall & concave)
        height = self.cast(centres[rows], inward[rows], widths[cell[rows]])[1]
        apex = np.concatenate([anchors[seen], centres[rows] + height[:, None] * inward[rows]])
        rows = np.append(np.flatnonzero(seen), rows)
        x, cell = np.concatenate([x[rows], apex[:, None]], axis=1), cell[rows]
        corners, unused = np.arange(4 * len(x)).reshape(-1, 4), np.zeros((len(x), 0), bool)
        return Simplices(x.reshape(-1, 3), corners, cells.leaf[cell], unused, unused), cell
