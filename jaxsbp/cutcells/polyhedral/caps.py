"""The parts of the boxes' faces that lie in the domain, and so close the pieces of its boundary.

A cap is known by its outline: edges of the pieces, and intervals of the tree's lines. Which of
those lie inside follows from counting crossings, so the outlines close whatever the round-off. Each
loop is filled by a fan of signed triangles, which is exact for any shape of the loop.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import breadth_first_order

from jaxsbp.core.indexing import (
    adjacency,
    components,
    group_argmax,
    lookup,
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


class Caps(NamedTuple):
    """`points` start with those of the pieces. Normals point from the first box to the second.

    Attributes:
        triangles: The corners of the fans' triangles.
        triangle_boxes: The boxes on their two sides.
        squares: The corners of each face.
        whole: Which faces lie wholly in the domain.
        joins: Rows of a box and two vertices that its caps connect.
    """

    points: Points
    triangles: Int[np.ndarray, "triangles 3"]
    triangle_boxes: Int[np.ndarray, "triangles 2"]
    squares: Int[np.ndarray, "faces 4"]
    whole: Bool[np.ndarray, " faces"]
    joins: Int[np.ndarray, "joins 3"]


def make_caps(
    boxes: Tree,
    x: Float[np.ndarray, "faces 4 3"],
    sides: Int[np.ndarray, "faces 2"],
    region: Int[np.ndarray, " faces"],
    pieces: Pieces,
    joints: Points,
) -> Caps:
    """The caps on the faces with the corners x, between the boxes on their two `sides`.

    The other faces lie in regions that the boundary does not enter. Each face here has the number
    of the `region` that it borders on, or -1.
    """
    axis, keys = np.ptp(x, axis=1).argmin(axis=1), row_hashes(x.reshape(-1, 3).view(np.uint64))
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    points = np.concatenate([pieces.points, x.reshape(-1, 3)[first]])
    squares = len(pieces.points) + number.reshape(-1, 4)

    # The faces of one region are all on one side of the boundary, so a step joins them.
    rim = np.flatnonzero(region >= 0)
    _, first, own = np.unique(region[rim], return_index=True, return_inverse=True)
    cuts, steps = _cuts(pieces, sides), (squares[rim, 0], squares[rim[first[own]], 0])
    intervals, winding = _intervals(boxes, pieces, joints, points, squares[:, ROUND], axis, steps)
    face, start, end = np.concatenate([cuts, intervals], axis=1)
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
    return Caps(points, *fans, squares, whole, np.concatenate(joins))


def _found(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted key among unsorted ones, or -1."""
    order = np.argsort(keys)
    return np.append(order, -1)[lookup(keys[order], wanted)]


def _cuts(pieces: Pieces, sides: np.ndarray) -> Int[np.ndarray, "3 edges"]:
    """The face, the start and the end of each edge in which the boundary meets a face."""
    a, b = pieces.vertex, pieces.vertex[following(pieces.polygon)]
    rows = np.flatnonzero((pieces.on_plane[a] & pieces.on_plane[b]).any(axis=1))
    a, b, box = a[rows], b[rows], pieces.box[pieces.polygon[rows]]
    other = box[_found(pair_keys(a, b), pair_keys(b, a))]
    face = _found(pair_keys(*sides.T), pair_keys(box, other))
    # A cap runs along the edge against the piece that it closes.
    return np.stack([face, b, a])[:, face >= 0]


def _intervals(
    boxes: Tree,
    pieces: Pieces,
    joints: Points,
    points: Points,
    rings: np.ndarray,
    axis: np.ndarray,
    shortcuts: tuple[np.ndarray, np.ndarray],
) -> tuple[Int[np.ndarray, "3 edges"], Int[np.ndarray, " points"]]:
    """The face, start and end of each inner interval of a perimeter; and the winding numbers.

    The `shortcuts` are pairs of corners that have the same winding number.
    """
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

    steps, outside = np.unique(first), corners[np.isinf(x[corners]).any(axis=1)]
    a, b = np.append(line[steps], shortcuts[0]), np.append(line[steps + 1], shortcuts[1])
    winding = _winding(a, b, jump, outside)
    count = winding[line[first]] * np.sign(end - start)[side]
    edges = np.stack([side // 4, line[first + (count < 0)], line[first + (count > 0)]])
    return edges.repeat(np.abs(count), axis=1), winding


def _winding(a: np.ndarray, b: np.ndarray, jump: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Numbers that are 0 `outside`, and rise by `jump[b]` from each a to its b."""
    root = len(jump)
    a, b = np.append(a, np.full(len(outside), root)), np.append(b, outside)
    parent = breadth_first_order(adjacency(a, b, root + 1), root)[1].astype(int)
    parent[parent < 0], winding = root, np.zeros(root + 1, int)
    forward, backward = b[parent[b] == a], parent[a] == b
    winding[forward], winding[a[backward]] = jump[forward], -jump[b[backward]]
    while (parent != root).any():
        winding, parent = winding + winding[parent], parent[parent]
    return winding[:root]


def _loops(face: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The loop of each edge, and an order in which the edges of each loop follow one another."""
    keys, node = np.unique(pair_keys(face, np.stack([start, end])), return_inverse=True)
    node = node.reshape(2, -1)
    loop, each = components(node[0], node[1], len(keys))[node[0]], np.arange(len(face))
    # A corner of the face has the highest number. It sees most of the loop, and starts the fan.
    head = group_argmax(loop, start)
    before, rank = _found(node[1], node[0]), np.ones_like(each)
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
