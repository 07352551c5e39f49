"""The faces of elements in space, as flat triangles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import Delaunay

from jaxsbp.files.meshes.elements import Block
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.vectors import unit

# The two ways to halve a quadrilateral.
HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])


class Surface(NamedTuple):
    """Triangles, and the names of each."""

    points: Float[np.ndarray, "points 3"]
    triangles: Int[np.ndarray, "triangles 3"]
    names: list[tuple[str, ...]]


def triangulated(points: np.ndarray, faces: list[Block]) -> Surface:
    """Triangles through all nodes of the faces, which go round as their faces do.

    A warped quadrilateral becomes four about its centre, which enclose just what its bilinear
    surface does.
    """
    found, names = [], []
    for block in faces:
        if (block.corners, block.order, block.nodes.shape[1]) == (4, 2, 8):
            centres = np.repeat([-0.25, 0.5], 4) @ points[block.nodes]
            nodes = np.column_stack([block.nodes, len(points) + np.arange(len(centres))])
            block, points = block._replace(nodes=nodes), np.vstack([points, centres])
        if block.order > 1:
            triangles = block.nodes[:, _lattice_triangles(block)]
        elif block.corners == 3:
            triangles = block.nodes
        else:
            triangles, centres = _polygon_triangles(points, block.nodes)
            points = np.vstack([points, centres])
        triangles = triangles.reshape(-1, 3)
        # A hexahedron may stand for a prism, by repeating nodes.
        found.append(triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)])
        names += [block.names] * len(found[-1])
    return Surface(points, np.vstack(found), names)


def area_vectors(rings: Float[np.ndarray, "... corners 3"]) -> Float[np.ndarray, "... 3"]:
    x = rings - rings[..., :1, :]
    return np.cross(x[..., 1:-1, :], x[..., 2:, :]).sum(axis=-2) / 2


def cone_volumes(rings: Float[np.ndarray, "... corners 3"]) -> Float[np.ndarray, "..."]:
    """The signed volume between the origin and each triangle or bilinear quadrilateral."""
    return np.vecdot(rings.mean(axis=-2), area_vectors(rings)) / 3


def bulges(points: np.ndarray, block: Block) -> tuple[float, np.ndarray]:
    """The greatest height of a node over the face that the corners span, and that node."""
    if block.order == 1:
        return 0.0, points[block.nodes[0, 0]]
    u, v = lattice(block.corners, block.order)[: block.nodes.shape[1]].T / block.order
    linear = [1 - u - v, u, v]
    bilinear = [(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]
    x = points[block.nodes[:, : len(u)]]
    corners = x[:, : block.corners]
    gaps = x - np.transpose(linear if block.corners == 3 else bilinear) @ corners
    heights = np.abs(np.vecdot(gaps, unit(area_vectors(corners))[:, None]))
    return float(heights.max()), x.reshape(-1, 3)[heights.argmax()]


def _polygon_triangles(points: np.ndarray, rings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles, and the centres that they add to the points."""
    halved = np.zeros((0, 3), int)
    if rings.shape[1] == 4:
        x = points[rings]
        normal, size = unit(area_vectors(x)), np.ptp(x, axis=1).max(axis=1)
        warp = np.abs(np.vecdot(x[:, 1] - x[:, 0], normal))
        flat = warp <= COINCIDENT * size + 4 * np.spacing(np.abs(x).max())
        # Only one diagonal lies inside a quadrilateral that is not convex.
        areas = np.vecdot(area_vectors(x[:, HALVES]), normal[:, None, None])
        columns = HALVES[areas.min(axis=2).argmax(axis=1)].reshape(-1, 6)
        halved = np.take_along_axis(rings, columns, axis=1)[flat].reshape(-1, 3)
        rings = rings[~flat]
    centre = np.broadcast_to(len(points) + np.arange(len(rings))[:, None], rings.shape)
    fans = np.stack([rings, np.roll(rings, -1, axis=1), centre], axis=2).reshape(-1, 3)
    return np.vstack([halved, fans]), points[rings].mean(axis=1)


def lattice(corners: int, order: int) -> Int[np.ndarray, "nodes 2"]:
    """The places of a face's nodes: the corners, the edges, and then a smaller face within."""
    if order < 1:
        return np.zeros((int(order == 0), 2), int)
    ends = np.array([[0, 0], [1, 0], [0, 1]] if corners == 3 else [[0, 0], [1, 0], [1, 1], [0, 1]])
    steps = np.arange(1, order)[:, None] * (np.roll(ends, -1, axis=0) - ends)[:, None]
    edges = (order * ends[:, None] + steps).reshape(-1, 2)
    inner = lattice(corners, order - (3 if corners == 3 else 2))
    return np.vstack([order * ends, edges, 1 + inner])


def _lattice_triangles(block: Block) -> Int[np.ndarray, "triangles 3"]:
    """SciPy's triangles in the plane go round anticlockwise, as the lattice does."""
    places = lattice(block.corners, block.order)[: block.nodes.shape[1]]
    return Delaunay(places).simplices
