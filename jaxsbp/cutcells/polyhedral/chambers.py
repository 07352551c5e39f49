"""The connected chambers of the boxes, which become the cells.

Only the boxes near the boundary are cut. A leaf that is clear of it is one cell as it stands.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import components, distinct, find, group_argmax, lookup, row_hashes
from jaxsbp.core.padding import padded
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.partition import Partition
from jaxsbp.cutcells.polyhedral.caps import Caps, Perimeters, make_caps
from jaxsbp.cutcells.polyhedral.clipping import Pieces, all_boxes, clip, fans, following
from jaxsbp.cutcells.polyhedral.shell import Shell
from jaxsbp.cutcells.polyhedral.winding import winding_numbers
from jaxsbp.cutcells.tolerances import boundary_tolerance
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import key_pairs, pair_keys
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.triangles import area_normals

# A chamber thinner than this share of its box joins a neighbour. A wall on a plane leaves such.
MIN_THICKNESS = 1e-5
# The two triangles of a square.
HALVES = [0, 2, 3], [0, 3, 1]


class Clipped(NamedTuple):
    """The faces that one part's boxes have on their upper sides or on the boundary.

    `squares` are as in a `Submesh`, and `halves` are the triangles of those near the boundary.
    """

    vertices: Vertices
    faces: Facets
    squares: Facets
    halves: Facets


class _Chambers(NamedTuple):
    """A chamber is named by the key of its box and its rank there.

    `clear` names those that fill a box. Of the rest, the `pairs` share faces of this `area`.
    """

    names: Int[np.ndarray, " chambers"]
    volume: Float[np.ndarray, " chambers"]
    centroids: Points
    clear: Int[np.ndarray, " clear"]
    pairs: Int[np.ndarray, "pairs 2"]
    area: Float[np.ndarray, " pairs"]


def clipped_cells(
    tree: Tree, shell: Shell, zero: float, partition: Partition
) -> tuple[Tree, Int[np.ndarray, " cells"], Points, list[Clipped]]:
    """The boxes, the leaf and the anchor of each cell, and the faces of each part."""
    (boxes, leaf), team = all_boxes(tree), partition.team
    uncut = (leaf >= 0) & ~tree.cut[leaf]
    found = team.each(partial(_clipped, boxes, uncut, shell), partition.divided(boxes.middles))
    chambers: _Chambers = team.joined([own for _, own in found])
    names = np.sort(np.append(chambers.names, chambers.clear))
    box, rows = key_pairs(names)[0], lookup(names, chambers.names)
    low, widths = boxes.grid.offsets(boxes.corner[box]), boxes.widths[box]
    volume, centroids = widths.prod(axis=1), low + widths / 2
    volume[rows], centroids[rows] = chambers.volume, chambers.centroids
    order = np.lexsort(chambers.pairs.T)
    pairs, area = lookup(names, chambers.pairs[order]), chambers.area[order]
    cell = _absorbed(pairs, area, volume, box, leaf[box] >= 0, widths.min(axis=1))
    main = group_argmax(cell, np.where(leaf[box] >= 0, volume, -np.inf))
    # What round-off or the chords of a curved surface leave by itself is dropped.
    linked = np.zeros(len(main), bool)
    linked[cell[pairs[cell[pairs[:, 0]] != cell[pairs[:, 1]]]]] = True
    large = volume[main] > boundary_tolerance(widths[main], zero, 3).prod(axis=1)
    real = (leaf[box[main]] >= 0) & (linked | large)
    number = np.append(np.where(real, np.cumsum(real) - 1, -1)[cell], -1).astype(np.int32)

    def between_cells(faces: Facets) -> Facets:
        left, right = (number[lookup(names, end)] for end in (faces.left, faces.right))
        return faces._replace(left=left, right=right).take(left != right)

    clipped = [Clipped(own.vertices, *map(between_cells, own[1:])) for own, _ in found]
    anchors = np.clip(centroids, low, low + widths)[main[real]]
    return boxes, leaf[box[main[real]]], anchors, clipped


def _clipped(
    boxes: Tree, uncut: np.ndarray, shell: Shell, part: Part, rows: np.ndarray
) -> tuple[Clipped, _Chambers]:
    """The faces of a part's boxes, which are these `rows`, between the names of their chambers.

    The boxes that touch them are clipped too, since they put vertices on their faces.
    """
    own, low, high = np.isin(np.arange(len(uncut)), rows), boxes.corner, boxes.corner + boxes.side
    bounds = np.stack([low[own].min(axis=0, initial=high.max()), high[own].max(axis=0, initial=0)])
    pieces = clip(boxes, shell.points, shell.faces.corners, bounds)
    pieces, corners, polygon = fans(pieces, shell.faces.corners)
    walls = shell.faces.take(pieces.triangle[polygon])
    walls = walls._replace(corners=corners, left=pieces.box[polygon]).take(own[pieces.box[polygon]])
    clear = uncut.copy()
    clear[part.joined(distinct(walls.left))] = False

    *both, sides = boxes.faces(np.flatnonzero(((low <= bounds[1]) & (high >= bounds[0])).all(1)))
    ends = np.column_stack(both)
    near, mine = ~clear[ends].all(axis=1), own[ends].any(axis=1)
    x = boxes.face_corners(*sides[near].T)
    perimeters = Perimeters.of(boxes, x, ends[near], mine[near], pieces, shell.points)
    at_points, in_boxes = winding_numbers(part, perimeters, ends[mine & ~near], own, clear)
    caps, clear = make_caps(perimeters, pieces, at_points), clear & (in_boxes == 1)
    faces = end_to_end([walls, Facets.inner(caps.triangles, *caps.triangle_boxes.T)])
    faces = faces._replace(box=faces.left.astype(np.int32)).take(
        np.argsort(faces.left, kind="stable")
    )
    squares = Facets.inner(perimeters.squares, *perimeters.sides.T).take(caps.whole)
    names, faces, squares = _connected(
        part, perimeters.keys, pieces, caps, own, clear, faces, squares
    )

    box, points = key_pairs(names)[0], perimeters.points
    halves = end_to_end([squares._replace(corners=squares.corners[:, half]) for half in HALVES])
    centres = boxes.grid.offsets(low[box]) + boxes.widths[box] / 2
    volume, centroids = _moments(points, end_to_end([faces, halves]), centres)
    # No face between two clear boxes has corners yet.
    far = mine & ~near & clear[ends[:, 0]] & own[ends[:, 0]]
    listed = squares._replace(corners=sides[near & mine][caps.whole])
    faces, listed, halves = (
        f.take(own[box[f.left]]).renumbered(np.append(names, -1)) for f in (faces, listed, halves)
    )
    squares = end_to_end([listed, Facets.inner(sides[far], *pair_keys(ends[far].T, 0))])
    kept, filled = own[box] & ~clear[box], pair_keys(np.flatnonzero(clear & own), 0)
    contacts = _contacts(points, end_to_end([faces.take(faces.right >= 0), halves]))
    chambers = _Chambers(names[kept], volume[kept], centroids[kept], filled, *contacts)
    singular = np.isin(np.arange(len(points)), shell.singular)
    combination = tuple(padded(a, len(points)) for a in (pieces.parents, pieces.weights))
    vertices = Vertices(perimeters.keys, points, singular, combination)
    return Clipped(vertices, faces, squares, halves), chambers


def _connected(
    part: Part,
    keys: np.ndarray,
    pieces: Pieces,
    caps: Caps,
    own: np.ndarray,
    clear: np.ndarray,
    *lists: Facets,
) -> tuple[np.ndarray, Facets, Facets]:
    """The names of chambers, and two lists of faces with those chambers in place of their boxes.

    Only the owner of a box sees all of it, and so the others ask it for the names there.
    """

    def key(box: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        """All the vertices of a `clear` box count as one."""
        return pair_keys(box, np.where(clear[box], 0, vertex))

    edges = pieces.box[pieces.polygon], pieces.vertex, pieces.vertex[following(pieces.polygon)]
    box, start, end = np.concatenate([edges, caps.joins.T], axis=1)
    nodes, node = np.unique(key(box, np.stack([start, end])), return_inverse=True)
    chamber = components(node.flat[: len(box)], node.flat[len(box) :], len(nodes))
    box = key_pairs(nodes[np.unique(chamber, return_index=True)[1]])[0]
    names = pair_keys(box, np.arange(len(box)) - np.searchsorted(box, box))
    chamber, result = np.append(chamber, -1), []
    for faces in lists:
        ends, vertex = np.stack(faces[2:4]), faces.corners[:, 1]
        found = chamber[lookup(nodes, key(ends, vertex))]
        shared = (faces.right >= 0) & (own[faces.left] != own[faces.right])
        asked = row_hashes(
            np.stack(
                np.broadcast_arrays(ends[:, shared].astype(np.uint64), keys[vertex[shared]]), axis=2
            )
        )
        mine, local = own[ends[:, shared]], found[:, shared]
        known, answers = part.joined((asked[mine], names[local[mine]]))
        names[local[~mine]] = answers[find(known, asked[~mine])]
        result.append(faces._replace(left=found[0], right=found[1]))
    return names, result[0], result[1]


def _contacts(points: Points, inner: Facets) -> tuple[Int[np.ndarray, "pairs 2"], np.ndarray]:
    """The pairs of chambers that these faces lie between, and the area of each pair's."""
    pairs = np.column_stack([inner.left, inner.right])
    _, first, pair = np.unique(row_hashes(pairs), return_index=True, return_inverse=True)
    area = np.linalg.norm(area_normals(points[inner.corners]), axis=1)
    return pairs[first], np.bincount(pair, area).astype(float)


def _moments(points: Points, faces: Facets, centres: Points) -> tuple[np.ndarray, Points]:
    """The volume and the centroid of each chamber, from cones that start at the given points."""
    inner, count = faces.take(faces.right >= 0), len(centres)
    chamber = np.append(faces.left, inner.right)
    x = points[np.concatenate([faces.corners, inner.corners[:, ::-1]])] - centres[chamber, None]
    cones = np.vecdot(x[:, 0], area_normals(x)) / 3
    volume = np.bincount(chamber, cones, count)
    first = np.stack([np.bincount(chamber, cones * s / 4, count) for s in x.sum(axis=1).T], 1)
    return volume, centres + first / np.where(volume > 0, volume, np.inf)[:, None]


def _absorbed(
    pairs: Int[np.ndarray, "pairs 2"],
    area: Float[np.ndarray, " pairs"],
    volume: np.ndarray,
    box: np.ndarray,
    in_leaf: np.ndarray,
    width: np.ndarray,
) -> Int[np.ndarray, " chambers"]:
    """The cell of each chamber. Thin ones, and those in no leaf, join their closest neighbours."""
    a, b, area, count = pairs.ravel(), pairs[:, ::-1].ravel(), area.repeat(2), len(volume)
    # A body or a cavity within one box belongs to the largest chamber there.
    islands = np.flatnonzero((np.bincount(a, minlength=count) == 0) & (volume < 0))
    largest = group_argmax(box, volume)
    cell = components(islands, largest[np.searchsorted(box[largest], box[islands])], count)
    sound = in_leaf & (volume > MIN_THICKNESS * width * np.bincount(a, area, count))
    while True:
        weak = np.bincount(cell, sound) == 0
        if not len(rows := np.flatnonzero(weak[cell[a]] & (cell[a] != cell[b]))):
            return cell
        keys, pair = np.unique(pair_keys(cell[a[rows]], cell[b[rows]]), return_inverse=True)
        source, target = key_pairs(keys)
        best = group_argmax(source, np.bincount(pair, area[rows]))
        cell = components(source[best], target[best], len(weak))[cell]
