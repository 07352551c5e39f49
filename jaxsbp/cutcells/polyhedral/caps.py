"""The parts of the boxes' faces that lie in the domain, and so close the pieces of its boundary.

A cap is known by its outline: edges of the pieces, and intervals of the tree's lines. Which of
those lie inside follows from counting crossings, so the outlines close whatever the round-off. Each
loop is filled by a fan of signed triangles, which is exact for any shape of the loop.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from jaxsbp.core.indexing import (
    components,
    distinct,
    find,
    group_argmax,
    matching_pairs,
    ranks,
    row_hashes,
)
from jaxsbp.cutcells.polyhedral.clipping import Pieces, following
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import pair_keys
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.triangles import area_normals

# The order in which the corners of a square go anticlockwise round its normal.
ROUND = [0, 2, 3, 1]


class Perimeters(NamedTuple):
    """Faces of the boxes, with their edges cut wherever the boundary or another face meets them.

    Attributes:
        keys: Those of the `points`, which start with the pieces' own.
        squares: The corners of each face.
        sides: The boxes below and above it, along its `axis`.
        intervals: The face, the two ends in rising order, and the sense in which it goes round.
        steps: Those ends, once each.
        jump: By how much the winding number rises at each point, along its line.
        outside: The corners on the outermost planes.
    """

    keys: UInt64[np.ndarray, " points"]
    points: Points
    squares: Int[np.ndarray, "faces 4"]
    sides: Int[np.ndarray, "faces 2"]
    axis: Int[np.ndarray, " faces"]
    intervals: Int[np.ndarray, "4 intervals"]
    steps: Int[np.ndarray, "2 steps"]
    jump: Int[np.ndarray, " points"]
    outside: Int[np.ndarray, " outside"]

    @staticmethod
    def of(
        boxes: Tree,
        x: Float[np.ndarray, "faces 4 3"],
        sides: Int[np.ndarray, "faces 2"],
        wanted: Bool[np.ndarray, " faces"],
        pieces: Pieces,
        joints: Points,
    ) -> "Perimeters":
        """Those of the `wanted` faces, among all that touch them. The faces have the corners x."""
        axis, x = np.ptp(x[wanted], axis=1).argmin(axis=1), x.reshape(-1, 3)
        keys, first, number = np.unique(
            row_hashes(x.view(np.uint64)), return_index=True, return_inverse=True
        )
        keys, points = np.append(pieces.keys, keys), np.concatenate([pieces.points, x[first]])
        squares = len(pieces.points) + number.reshape(-1, 4)[wanted]
        lines = _intervals(boxes, pieces, joints, points, squares[:, ROUND], axis)
        return Perimeters(keys, points, squares, sides[wanted], axis, *lines)


class Caps(NamedTuple):
    """Normals point from the first box to the second.

    Attributes:
        triangles: The corners of the fans' triangles.
        triangle_boxes: The boxes on their two sides.
        whole: Which faces lie wholly in the domain.
        joins: Rows of a box and two vertices that its caps connect.
    """

    triangles: Int[np.ndarray, "triangles 3"]
    triangle_boxes: Int[np.ndarray, "triangles 2"]
    whole: Bool[np.ndarray, " faces"]
    joins: Int[np.ndarray, "joins 3"]


def make_caps(perimeters: Perimeters, pieces: Pieces, winding: Int[np.ndarray, " points"]) -> Caps:
    _, points, squares, sides, axis, (face, lower, upper, sense), *_ = perimeters
    cuts, count = _cuts(pieces, sides), winding[lower] * sense
    inner = np.stack([face, np.where(count < 0, upper, lower), np.where(count > 0, upper, lower)])
    face, start, end = np.concatenate([cuts, inner.repeat(np.abs(count), axis=1)], axis=1)
    whole = (np.bincount(cuts[0], minlength=len(sides)) == 0) & (winding[squares[:, 0]] == 1)
    joins = [np.column_stack([box, start, end]) for box in sides[face].T]

    face, start, end = (column[~whole[face]] for column in (face, start, end))
    loop, order = _loops(face, start, end)
    face, start, end, loop = face[order], start[order], end[order], loop[order]
    heads = np.flatnonzero(np.diff(loop, prepend=-1))
    triangles = np.column_stack([start[heads][loop], start, end])
    areas = area_normals(points[triangles])[np.arange(len(face)), axis[face]]
    hole, outer = _holes(face[heads], np.bincount(loop, areas), points[start], heads)
    ends = start[heads[hole]], start[heads[outer]]
    joins += [np.column_stack([box, *ends]) for box in sides[face[heads[hole]]].T]
    kept = (triangles[:, 1:] != triangles[:, :1]).all(axis=1)
    fans = triangles[kept], sides[face[kept]]
    return Caps(*fans, whole, np.concatenate(joins))


def _cuts(pieces: Pieces, sides: np.ndarray) -> Int[np.ndarray, "3 edges"]:
    """The face, the start and the end of each edge in which the boundary meets a face."""
    a, b = pieces.vertex, pieces.vertex[following(pieces.polygon)]
    rows = np.flatnonzero((pieces.on_plane[a] & pieces.on_plane[b]).any(axis=1))
    a, b, box = a[rows], b[rows], pieces.box[pieces.polygon[rows]]
    other = np.append(box, -1)[find(pair_keys(a, b), pair_keys(b, a))]
    face = find(pair_keys(*sides.T), pair_keys(box, other))
    # A cap runs along the edge against the piece that it closes.
    return np.stack([face, b, a])[:, face >= 0]


def _intervals(
    boxes: Tree,
    pieces: Pieces,
    joints: Points,
    points: Points,
    rings: np.ndarray,
    axis: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The last four fields of `Perimeters`, for the faces with these `rings` of corners."""
    crossings = np.flatnonzero(pieces.on_plane.sum(axis=1) == 2)
    along, jump = pieces.on_plane[crossings].argmin(axis=1), np.zeros(len(points), int)
    normals = area_normals(joints[pieces.parents[crossings]])
    jump[crossings] = -np.sign(normals[np.arange(len(along)), along])
    # The outermost planes clip nothing, and so count as infinitely far.
    corners, x = np.arange(len(pieces.points), len(points)), points.copy()
    for k, planes in enumerate(boxes.grid.planes):
        x[corners[x[corners, k] <= planes[0]], k] = -np.inf
        x[corners[x[corners, k] >= planes[-1]], k] = np.inf

    # The vertices along all lines in turn, and the place of each among those of each axis.
    line, place = np.zeros(0, int), np.zeros((3, len(points)), int)
    for k in range(3):
        own = np.append(corners, crossings[along == k])
        own = own[np.lexsort((x[own, k], x[own, k - 1], x[own, k - 2]))]
        place[k, own], line = len(line) + np.arange(len(own)), np.append(line, own)
    direction = (axis[:, None] + [1, 2, 1, 2]) % 3
    start, end = (place[direction, ring].ravel() for ring in (rings, np.roll(rings, -1, axis=1)))
    side = np.arange(len(start)).repeat(np.abs(end - start))
    first = np.minimum(start, end)[side] + ranks(np.abs(end - start))

    intervals = np.stack([side // 4, line[first], line[first + 1], np.sign(end - start)[side]])
    steps, outside = distinct(first), corners[np.isinf(x[corners]).any(axis=1)]
    return intervals, line[[steps, steps + 1]], jump, outside


def _loops(face: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The loop of each edge, and an order in which the edges of each loop follow one another."""
    keys, node = np.unique(pair_keys(face, np.stack([start, end])), return_inverse=True)
    node = node.reshape(2, -1)
    loop, each = components(node[0], node[1], len(keys))[node[0]], np.arange(len(face))
    # A corner of the face has the highest number. It sees most of the loop, and starts the fan.
    head = group_argmax(loop, start)
    before, rank = find(node[1], node[0]), np.ones_like(each)
    before[head], rank[head] = head, 0
    for _ in range(int(np.bincount(loop).max(initial=0)).bit_length()):
        rank, before = rank + rank[before], before[before]
    return loop, np.lexsort((rank, loop))


def _holes(
    face: np.ndarray, area: np.ndarray, x: Points, heads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The loops that are holes, and for each the smallest loop whose bounds enclose it."""
    holes, outers = np.flatnonzero(area < 0), np.flatnonzero(area > 0)
    if not len(holes):
        return holes, holes
    hole, outer = matching_pairs(face[outers], face[holes])
    hole, outer = holes[hole], outers[outer]
    low, high = np.minimum.reduceat(x, heads), np.maximum.reduceat(x, heads)
    within = ((low[outer] <= low[hole]) & (high[hole] <= high[outer])).all(axis=1)
    hole, outer = hole[within], outer[within]
    best = group_argmax(hole, -area[outer])
    return hole[best], outer[best]
