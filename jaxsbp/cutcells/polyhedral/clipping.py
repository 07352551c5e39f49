"""The pieces of a closed surface in each box of the tree, by Sutherland and Hodgman's clipping."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from jaxsbp.core.indexing import lookup, row_hashes
from jaxsbp.core.part import end_to_end
from jaxsbp.cutcells.grid import BITS, Grid
from jaxsbp.cutcells.tree import Tree, unit_corners
from jaxsbp.cutcells.vertices import edge_keys, key_pairs
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import Points

# The planes move by these shares of the thinnest leaf, so that no vertex or edge lies in one. Any
# cut is exact, since the cells are defined by it.
PLANE_SHIFT = 1e-7 * np.sqrt([0.5, 0.3, 0.7])
# The least width, over the box's, from which that shift is taken: it must exceed round-off.
MIN_SHIFTED_WIDTH = 1e-5
# Each piece has boundary points of its own, and a build at degree 2 takes about 4 kB for it.
MAX_PIECES = 2_000_000


class Pieces(NamedTuple):
    """Convex polygons. Each has a run of `vertex`, which `polygon` marks.

    Attributes:
        keys: Those of the points, as in `Vertices`.
        parents: For each point, the corners of a triangle in which it lies.
        weights: Its barycentric coordinates there.
        on_plane: Whether it lies on a plane of the tree, across each axis.
        local: The barycentric coordinates of each slot, in the triangle of its polygon.
        triangle: The triangle that each polygon is part of.
        box: The box in which it lies.
        hanging: Whether a smaller neighbour has put a vertex within one of its edges.
    """

    keys: UInt64[np.ndarray, " points"]
    points: Points
    parents: Int[np.ndarray, "points 3"]
    weights: Float[np.ndarray, "points 3"]
    on_plane: Bool[np.ndarray, "points 3"]
    vertex: Int[np.ndarray, " slots"]
    polygon: Int[np.ndarray, " slots"]
    local: Float[np.ndarray, "slots 3"]
    triangle: Int[np.ndarray, " polygons"]
    box: Int[np.ndarray, " polygons"]
    hanging: Bool[np.ndarray, " polygons"]


def all_boxes(tree: Tree) -> tuple[Tree, Int[np.ndarray, " boxes"]]:
    """A tree in which every undivided box is an uncut leaf, and the given leaf of each, or -1."""
    roots, count = tree.grid.roots, len(tree.first_child)
    corner, level = np.zeros((count, 3), int), np.zeros(count, int)
    rows = np.arange(roots.prod())
    corner[rows] = np.indices(tuple(roots)).reshape(3, -1).T << BITS
    while len(rows := rows[tree.first_child[rows] >= 0]):
        children, depth = tree.first_child[rows, None] + np.arange(8), level[rows[0]] + 1
        corner[children] = corner[rows, None] + (unit_corners(3) << BITS - depth)
        level[children], rows = depth, children.ravel()
    extent = np.array([planes[-1] for planes in tree.grid.planes])
    shift = PLANE_SHIFT * np.maximum(tree.widths.min(axis=0), MIN_SHIFTED_WIDTH * extent)
    grid = Grid(tuple(planes + step for planes, step in zip(tree.grid.planes, shift, strict=True)))
    whole = tree.first_child < 0
    number, uncut = np.where(whole, np.cumsum(whole) - 1, -1), np.zeros(whole.sum(), bool)
    leaves = corner[whole], level[whole], uncut[:, None], uncut
    return Tree(grid, tree.first_child, number, tree.centres, *leaves), tree.leaf[whole]


def following(polygon: Int[np.ndarray, " slots"]) -> Int[np.ndarray, " slots"]:
    """The next slot round each polygon."""
    result, first = np.arange(1, len(polygon) + 1), np.flatnonzero(np.diff(polygon, prepend=-1))
    result[np.append(first, len(polygon))[1:] - 1] = first
    return result


def joint_keys(joints: Int[np.ndarray, " joints"]) -> UInt64[np.ndarray, " joints"]:
    return row_hashes(joints[:, None])


def clip(
    boxes: Tree, points: Points, corners: Int[np.ndarray, "triangles 3"], bounds: np.ndarray
) -> Pieces:
    """The pieces in the boxes that meet the `bounds`, which are two integer corners.

    The boxes are halved one axis after another. Pieces that share an edge split it alike.
    """
    count, each = len(corners), np.arange(len(corners))
    own, weights = np.arange(len(points))[:, None].repeat(3, 1), np.eye(3)[[0] * len(points)]
    marks = own, weights, np.zeros(points.shape, bool)
    # For now, `box` is the integer corner of each polygon's box.
    unset = np.zeros((count, 3), int), np.zeros(count, bool)
    slots = corners.ravel(), each.repeat(3), np.tile(np.eye(3), (count, 1))
    pieces = Pieces(joint_keys(own[:, 0]), points, *marks, *slots, each, *unset)
    top = BITS + int(boxes.grid.roots.max() - 1).bit_length()
    for bit in range(top - 1, BITS - 1 - boxes.level.max(), -1):
        for axis in range(3):
            middle = pieces.box + (1 << bit)
            if bit >= BITS:
                divided = middle[:, axis] < boxes.grid.roots[axis] << BITS
            else:
                divided = boxes.level[boxes.find(pieces.box)] >= BITS - bit
            plane = np.where(divided, boxes.grid.offsets(middle)[:, axis], np.inf)
            wanted = (
                ~divided | (middle[:, axis] >= bounds[0, axis]),
                middle[:, axis] <= bounds[1, axis],
            )
            pieces = _split(pieces, corners, axis, plane, 1 << bit, wanted)
            if len(pieces.box) > MAX_PIECES:
                raise InputError(
                    f"The cells cut the surface's {count:,} triangles into more than "
                    f"{MAX_PIECES:,} pieces, which is the limit for one device. Use fewer nodes, "
                    "or remesh the surface with fewer long and thin triangles."
                )
    return pieces._replace(box=boxes.find(pieces.box))


def _split(
    pieces: Pieces, corners: np.ndarray, axis: int, plane: np.ndarray, step: int, wanted: tuple
) -> Pieces:
    """Split each polygon at its plane. `wanted` marks the lower and the upper halves to keep."""
    x, a, polygon, local = pieces.points, pieces.vertex, pieces.polygon, pieces.local
    after, above = following(polygon), x[a, axis] > plane[polygon]
    b, crossed = a[after], np.flatnonzero(above != above[after])
    edges, first = np.unique(edge_keys(a[crossed], b[crossed]), return_index=True)
    ends = np.bincount(a[crossed], minlength=len(x)) > 0
    ends[b[crossed]] = True
    slots = np.flatnonzero(ends[a] & ends[b])
    new = lookup(edges, edge_keys(a[slots], b[slots]))
    slots, new, source = slots[new >= 0], new[new >= 0], crossed[first]

    def between(values: np.ndarray, pair: np.ndarray, level: np.ndarray) -> np.ndarray:
        t = (level - x[pair[0], axis]) / (x[pair[1], axis] - x[pair[0], axis])
        return values[0] + t[:, None] * (values[1] - values[0])

    level, pair = plane[polygon[source]], np.stack(key_pairs(edges))
    points, on_plane = between(x[pair], pair, level), pieces.on_plane[pair].all(axis=0)
    on_plane &= x[pair[0]] == x[pair[1]]
    points[:, axis], on_plane[:, axis] = level, True
    inserted = between(local[[slots, after[slots]]], np.stack([a[slots], b[slots]]), level[new])
    weights = inserted[np.searchsorted(slots, source)]
    keys = row_hashes(pieces.keys[pair].T)
    added = keys, points, corners[pieces.triangle[polygon[source]]], weights, on_plane

    # Each slot is followed by its new vertex, which belongs to both halves if its edge is crossed.
    vertex, local = np.insert(a, slots + 1, len(x) + new), np.insert(local, slots + 1, inserted, 0)
    halves = [np.insert(side, slots + 1, (side | side[after])[slots]) for side in (~above, above)]
    hanging = pieces.hanging.copy()
    hanging[polygon[slots[above[slots] == above[after[slots]]]]] = True
    polygon = np.insert(polygon, slots + 1, polygon[slots])
    halves = [half & kept[polygon] for half, kept in zip(halves, wanted, strict=True)]
    rows = np.concatenate([np.flatnonzero(half) for half in halves])
    counts = np.concatenate([np.bincount(polygon[half], minlength=len(plane)) for half in halves])
    upper, old = np.divmod(np.flatnonzero(counts), max(len(plane), 1))
    box = pieces.box[old]
    box[:, axis] += step * upper
    return Pieces(
        *_extended(pieces, added),
        vertex=vertex[rows],
        polygon=np.arange(len(old)).repeat(counts[counts > 0]),
        local=local[rows],
        triangle=pieces.triangle[old],
        box=box,
        hanging=hanging[old],
    )


def fans(
    pieces: Pieces, corners: np.ndarray
) -> tuple[Pieces, Int[np.ndarray, "faces 3"], Int[np.ndarray, " faces"]]:
    """Triangles that fill the polygons, and the polygon of each.

    A fan starts at a corner, or at a new centre if hanging vertices would give it flat triangles.
    """
    vertex, polygon, counts = pieces.vertex, pieces.polygon, np.bincount(pieces.polygon)
    first, centred = np.cumsum(counts) - counts, np.flatnonzero(pieces.hanging)
    weights = (np.add.reduceat(pieces.local, first) / counts[:, None])[centred]
    parents, apex = corners[pieces.triangle[centred]], vertex[first]
    apex[centred] = len(pieces.points) + np.arange(len(centred))
    centres = np.einsum("pc,pcd->pd", weights, pieces.points[parents])
    faces = np.column_stack([apex[polygon], vertex, vertex[following(polygon)]])
    kept = (faces[:, 1:] != faces[:, :1]).all(axis=1)
    keys = row_hashes(np.column_stack([pieces.triangle[centred], pieces.box[centred]]))
    added = keys, centres, parents, weights, np.zeros(centres.shape, bool)
    return Pieces(*_extended(pieces, added), *pieces[5:]), faces[kept], polygon[kept]


def _extended(pieces: Pieces, points: tuple[np.ndarray, ...]) -> tuple[Any, Any, Any, Any, Any]:
    """The first five fields, with those of further points."""
    return end_to_end([pieces[:5], points])
