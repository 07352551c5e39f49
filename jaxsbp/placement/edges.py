"""The sharp edges of a boundary, which in 2D are corners, and the lines on which a layer ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.geometry.host import Points
from jaxsbp.placement.neighbours import Spacing, directions, nearest
from jaxsbp.placement.walls import BARE, WallPoints, Walls, angle_between

# A wall that turns by more than this at a point has an edge there. It is the usual feature angle.
SHARP = np.radians(30)
# Walls that meet at less than this are the two sides of a sheet, and their planes fix no edge.
PARALLEL = np.radians(0.5)
# Samples on two sides of an edge are sought among this many neighbours for each axis.
NEIGHBOURS_PER_AXIS = 4
# The halvings of the distance to an edge. A bend that is still sharp after them counts as one.
HALVINGS = 8


class Edges(NamedTuple):
    """Points of edges, each with the two walls that meet there.

    Attributes:
        points: The points.
        normals: Each wall's normal.
        tangents: The direction in which each wall leaves the edge.
        layer: Each wall's layer.
        angle: The angle that the domain fills, which is above π at the tip of a body.
    """

    points: Points
    normals: Float[np.ndarray, "points 2 dim"]
    tangents: Float[np.ndarray, "points 2 dim"]
    layer: Int[np.ndarray, "points 2"]
    angle: Float[np.ndarray, " points"]

    def take(self, rows: np.ndarray) -> "Edges":
        return Edges(*(array[rows] for array in self))


def find_edges(walls: Walls, sample: WallPoints, spacing: Spacing) -> tuple[Edges, WallPoints]:
    """The edges of the walls that have a layer, and more samples of the bends that are not sharp.

    Two neighbouring samples whose normals differ approach the line on which their planes meet.
    """
    dim = walls.geometry.dim
    others = nearest(sample.points, NEIGHBOURS_PER_AXIS * dim)[1]
    turned = angle_between(sample.normals[:, None], sample.normals[others]) > SHARP
    turned &= (sample.layer != BARE)[:, None]
    (a, b), more = _pairs(sample, others, turned), []
    meeting, valid = _meeting(a, b)
    valid &= np.linalg.norm(meeting - a.points, axis=1) < spacing(a.points)
    a, b = a.take(valid), b.take(valid)
    for _ in range(HALVINGS):
        meeting, valid = _meeting(a, b)
        for side in (a, b):
            closer, found = walls.nearest((side.points + meeting) / 2)
            # At the tip of a thin body the nearest wall may be the other one.
            found &= valid & (angle_between(closer.normals, side.normals) < np.pi / 2)
            more.append(closer.take(found))
            side.update(found, closer)
    meeting, valid = _meeting(a, b)
    turn = angle_between(a.normals, b.normals)
    # 1 in a concave corner, where each wall lies in front of the other, and -1 on a convex one.
    side = np.sign(np.vecdot(b.points - a.points, a.normals - b.normals))
    normals = np.stack([a.normals, b.normals], axis=1)
    tangents = directions(normals[:, ::-1] - np.cos(turn)[:, None, None] * normals)
    layer = np.stack([a.layer, b.layer], axis=1)
    edges = Edges(meeting, normals, side[:, None, None] * tangents, layer, np.pi - side * turn)
    # Both walls must lead up to the edge. They do not if a third cuts it off.
    for k, wall in enumerate((a, b)):
        valid &= np.vecdot(wall.points - meeting, edges.tangents[:, k]) > 0
    valid &= np.abs(walls.geometry.depth(meeting)) < spacing(meeting) / 2**HALVINGS
    return edges.take(valid & (turn > SHARP)), WallPoints.joined(more)


def find_ends(walls: Walls, sample: WallPoints, spacing: Spacing) -> Edges:
    """The places where a layer ends on a smooth wall, as edges with the angle π."""
    others = nearest(sample.points, NEIGHBOURS_PER_AXIS * walls.geometry.dim)[1]
    ends = (sample.layer != BARE)[:, None] & (sample.layer[others] == BARE)
    ends &= angle_between(sample.normals[:, None], sample.normals[others]) <= SHARP
    a, b = _pairs(sample, others, ends)
    # The layer lies towards the centroid of its samples nearby.
    layered = sample.points[sample.layer != BARE]
    near = KDTree(layered).query_ball_point(a.points, spacing(a.points))
    inward = np.reshape([layered[own].mean(axis=0) for own in near], a.points.shape) - b.points
    for _ in range(HALVINGS):
        middle, found = walls.nearest((a.points + b.points) / 2)
        a.update(found & (middle.layer != BARE), middle)
        b.update(found & (middle.layer == BARE), middle)
    tangent = directions(inward - np.vecdot(inward, a.normals)[:, None] * a.normals)
    pairs = (a.normals, a.normals), (tangent, -tangent), (a.layer, b.layer)
    normals, tangents, layer = (np.stack(pair, axis=1) for pair in pairs)
    return Edges(a.points, normals, tangents, layer, np.full(len(layer), np.pi))


def _pairs(
    sample: WallPoints, others: np.ndarray, mask: np.ndarray
) -> tuple[WallPoints, WallPoints]:
    """Each sample that has a neighbour in the mask, and the nearest such neighbour."""
    rows, slots = np.nonzero(mask & (np.cumsum(mask, axis=1) == 1))
    return sample.take(rows), sample.take(others[rows, slots])


def _meeting(a: WallPoints, b: WallPoints) -> tuple[Points, np.ndarray]:
    """The point of both tangent planes that is nearest to the middle, and whether they do meet."""
    middle, cosine = (a.points + b.points) / 2, np.vecdot(a.normals, b.normals)
    valid = np.abs(cosine) < np.cos(PARALLEL)
    to_a, to_b = (np.vecdot(wall.points - middle, wall.normals) for wall in (a, b))
    step = (to_a - cosine * to_b)[:, None] * a.normals + (to_b - cosine * to_a)[:, None] * b.normals
    return middle + step / np.where(valid, 1 - cosine**2, 1)[:, None], valid
