"""What faces a point of the boundary, across the domain or across a body."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsbp.core.indexing import distinct, group_min
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.cutcells.border import Border, Vertices
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.leaves import Markers
from jaxsbp.cutcells.polyhedral.chambers import Clipped
from jaxsbp.cutcells.polyhedral.shell import Shell
from jaxsbp.cutcells.tree import Tree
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


class Facing(NamedTuple):
    """The triangles that face each vertex from nearby, in front of it and behind it.

    The level of each `surface` must keep its `sign` at the vertex, which is 0 if there is none.
    """

    surface: Int[np.ndarray, "vertices 2"]
    sign: Int[np.ndarray, "vertices 2"]


class Rays:
    """Rays that end on the `shell`."""

    def __init__(self, geometry: HostGeometry, shell: Shell) -> None:
        import igl

        self.geometry, self.shell, self.scale = geometry, shell, SCALED_WIDTH / geometry.width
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
        return np.where(met, self.shell.faces.surface[face], -1), np.where(met, length, reach)

    def facing(self, border: Border, vertices: Vertices, walls: Facets, boxes: Tree) -> Facing:
        """For the vertices of the walls, which are one part's and their ghosts."""
        points, count, corners = vertices.points, len(vertices.keys), walls.corners.ravel()
        normals = np.zeros(points.shape)
        np.add.at(normals, walls.corners, area_normals(points[walls.corners])[:, None])
        reach = -COLLISION_RANGE * group_min(
            corners, -boxes.widths[walls.box].max(axis=1).repeat(3), count
        )
        vertex, parents = np.flatnonzero(normals.any(axis=1)), vertices.combination[0]
        # A box has about half as many vertices as faces, and its own part sees them all.
        crowding = np.zeros(count, np.uint64)
        np.maximum.at(
            crowding, corners, np.bincount(walls.box).astype(np.uint64)[walls.box].repeat(3)
        )
        every = border.combined(np.maximum, crowding)[vertex] // (2 * RAYS_PER_CELL) + 1
        joint = parents[vertex, 0] == parents[vertex, 1]
        vertex = vertex[joint | (vertices.keys[vertex] % every == 0)]
        directions = np.concatenate([unit(normals[vertex]), -unit(normals[vertex])])
        slot, vertex = np.arange(2).repeat(len(vertex)), np.tile(vertex, 2)
        surface = self.cast(points[vertex], directions, reach[vertex])[0]
        near = np.flatnonzero(surface >= self.geometry.first_span)
        level, gradient = self.geometry.level(surface[near], points[vertex[near]])
        found = Facing(np.zeros((count, 2), np.int32), np.zeros((count, 2), np.int8))
        facing, at = (
            np.abs(np.vecdot(gradient, directions[near])) > FACING,
            (vertex[near], slot[near]),
        )
        found.surface[at], found.sign[at] = surface[near], np.sign(level) * facing
        return found

    def markers(
        self, part: Part, own: Clipped, leaf: np.ndarray, anchors: Points, widths: np.ndarray
    ) -> Markers:
        """The markers on one part's faces. All cells have their `leaf`, `anchors` and `widths`.

        They join the faces to the anchor, and so fill a cell that is star-shaped about it. In any
        other, only faces that see the anchor are joined, and each wall gets one that reaches in.
        """
        faces = end_to_end([own.faces, own.halves])
        inner = faces.take(faces.right >= 0)
        cell = np.append(faces.left, inner.right)
        corners = np.concatenate([faces.corners[:, ::-1], inner.corners])
        rows = np.flatnonzero(np.bincount(leaf)[leaf[cell]] > 1)
        wall = np.append(faces.right, inner.right)[rows] < 0
        x, cell = own.vertices.points[corners[rows]], cell[rows]
        area, present = np.linalg.norm(area_normals(x), axis=1), distinct(cell)
        total = np.bincount(*part.joined((present, np.bincount(cell, area)[present])))
        rows = area > NEGLIGIBLE * total[cell]
        x, cell, wall = x[rows], cell[rows], wall[rows]
        centres, inward, anchors = x.mean(axis=1), unit(area_normals(x)), anchors[cell]
        seen = np.vecdot(anchors - centres, inward) > 0
        concave = np.isin(cell, part.joined(distinct(cell[~seen])))
        for sample in SIGHTS:
            rows = np.flatnonzero(seen & concave)
            lines = anchors[rows] - (starts := sample @ x[rows])
            seen[rows] = self.cast(starts, unit(lines), np.linalg.norm(lines, axis=1))[0] < 0
        rows = np.flatnonzero(wall & concave)
        height = self.cast(centres[rows], inward[rows], widths[cell[rows]])[1]
        apex = np.concatenate([anchors[seen], centres[rows] + height[:, None] * inward[rows]])
        rows = np.append(np.flatnonzero(seen), rows)
        x, cell = np.concatenate([x[rows], apex[:, None]], axis=1), cell[rows]
        return Markers(x, leaf[cell], cell)
