"""The connected parts of the boxes, which are the cells.

Only the boxes near the boundary are cut. A leaf that is clear of it is one cell as it stands.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import components, group_argmax, lookup
from jaxsbp.core.team import Team
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.polyhedral.caps import Caps, make_caps
from jaxsbp.cutcells.polyhedral.clipping import Pieces, all_boxes, clip, fans, following
from jaxsbp.cutcells.polyhedral.shell import Shell
from jaxsbp.cutcells.tolerances import boundary_tolerance
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import key_pairs, pair_keys
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.triangles import area_normals

# A part thinner than this share of its box joins a neighbour. A wall on a plane leaves such parts.
MIN_THICKNESS = 1e-5


class Clipped(NamedTuple):
    """The cells, with the fields of `Cells`. The boundary's points are the first.

    `triangles` are all the faces of the boxes near the boundary, with the squares in halves.
    """

    leaf: Int[np.ndarray, " cells"]
    anchors: Float[np.ndarray, "cells 3"]
    points: Points
    faces: Facets
    squares: Facets
    boxes: Tree
    triangles: Facets
    pieces: Pieces


def clipped_cells(tree: Tree, shell: Shell, zero: float, team: Team) -> Clipped:
    boxes, leaf = all_boxes(tree)
    pieces = clip(boxes, shell.points, shell.faces.corners)
    pieces, corners, polygon = fans(pieces, shell.faces.corners)
    walls = shell.faces.take(pieces.triangle[polygon])
    walls = walls._replace(corners=corners, left=pieces.box[polygon])

    below, above, sides = boxes.faces(team)
    ends, clear = np.column_stack([below, above]), (leaf >= 0) & ~tree.cut[leaf]
    clear[pieces.box] = False
    near = ~clear[ends].all(axis=1)
    region = np.where(clear, components(below[~near], above[~near], len(leaf)), -1)
    x, beside = boxes.face_corners(*sides[near].T), region[ends[near]].max(axis=1)
    caps = make_caps(boxes, x, ends[near], beside, pieces, shell.points)
    # A region of clear leaves lies in the domain if the faces round it do.
    clear &= np.isin(region, beside[caps.whole])
    fanned = _inner(caps.triangles, caps.triangle_boxes)
    faces = Facets(*map(np.concatenate, zip(walls, fanned, strict=True)))
    squares = _inner(caps.squares, ends[near]).take(caps.whole)
    box, faces, squares = _connected(pieces, caps, clear, faces, squares)

    every = _triangles(faces, squares)
    low, widths = boxes.grid.offsets(boxes.corner[box]), boxes.widths[box]
    volume, centroids = _moments(caps.points, every, low + widths / 2)
    whole = clear[box]
    volume[whole], centroids[whole] = widths[whole].prod(axis=1), (low + widths / 2)[whole]
    cell = _absorbed(caps.points, every, volume, box, leaf[box] >= 0, widths.min(axis=1))
    main = group_argmax(cell, np.where(leaf[box] >= 0, volume, -np.inf))
    # What round-off or the chords of a curved surface leave by itself is dropped.
    linked = np.zeros(len(main), bool)
    inner = every.take((every.right >= 0) & (cell[every.left] != cell[every.right]))
    linked[cell[inner.left]] = linked[cell[inner.right]] = True
    large = volume[main] > boundary_tolerance(widths[main], zero, 3).prod(axis=1)
    real = (leaf[box[main]] >= 0) & (linked | large)
    number, main = np.append(np.where(real, np.cumsum(real) - 1, -1)[cell], -1), main[real]

    # Each clear box is one part, and no face between two of them has corners yet.
    inside = ~near & clear[below]
    far = _inner(sides[inside], np.searchsorted(box, ends[inside]).astype(np.int32))
    squares = squares._replace(corners=sides[near][caps.whole])
    squares = Facets(*map(np.concatenate, zip(squares, far, strict=True)))
    faces, squares, every = (part.renumbered(number) for part in (faces, squares, every))
    faces, squares, every = (part.take(part.left != part.right) for part in (faces, squares, every))
    anchors = np.clip(centroids, low, low + widths)[main]
    return Clipped(leaf[box[main]], anchors, caps.points, faces, squares, boxes, every, pieces)


def _triangles(faces: Facets, squares: Facets) -> Facets:
    """The faces, and then the halves of the squares."""
    halves = (squares._replace(corners=squares.corners[:, half]) for half in ([0, 2, 3], [0, 3, 1]))
    return Facets(*map(np.concatenate, zip(faces, *halves, strict=True)))


def _inner(corners: np.ndarray, boxes: np.ndarray) -> Facets:
    ones = np.ones(len(corners), np.int8)
    return Facets(corners, ones, boxes[:, 0], boxes[:, 1], -ones, 0 * ones)


def _connected(
    pieces: Pieces, caps: Caps, clear: np.ndarray, faces: Facets, squares: Facets
) -> tuple[np.ndarray, Facets, Facets]:
    """The box of each part in rising order, and the faces with parts in place of their boxes."""

    def key(box: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        """All the vertices of a `clear` box count as one."""
        return pair_keys(box, np.where(clear[box], 0, vertex))

    edges = pieces.box[pieces.polygon], pieces.vertex, pieces.vertex[following(pieces.polygon)]
    alone = np.outer([1, 0, 0], np.flatnonzero(clear))
    box, start, end = np.concatenate([edges, caps.joins.T, alone], axis=1)
    keys, node = np.unique(key(box, np.stack([start, end])), return_inverse=True)
    part = np.append(components(node.flat[: len(box)], node.flat[len(box) :], len(keys)), -1)

    def between_parts(own: Facets) -> Facets:
        left, right = (part[lookup(keys, key(b, own.corners[:, 1]))] for b in own[2:4])
        return own._replace(left=left, right=right)

    first = np.unique(part[:-1], return_index=True)[1]
    return key_pairs(keys[first])[0], between_parts(faces), between_parts(squares)


def _moments(points: Points, faces: Facets, centres: Points) -> tuple[np.ndarray, Points]:
    """The volume and the centroid of each part, from cones that start at the given points."""
    inner = faces.take(faces.right >= 0)
    part = np.append(faces.left, inner.right)
    x = points[np.concatenate([faces.corners, inner.corners[:, ::-1]])] - centres[part, None]
    cones = np.vecdot(x[:, 0], area_normals(x)) / 3
    volume = np.bincount(part, cones, len(centres))
    first = np.stack([np.bincount(part, cones * s / 4, len(centres)) for s in x.sum(axis=1).T], 1)
    return volume, centres + first / np.where(volume > 0, volume, np.inf)[:, None]


def _absorbed(
    points: Points,
    faces: Facets,
    volume: np.ndarray,
    box: np.ndarray,
    in_leaf: np.ndarray,
    width: np.ndarray,
) -> Int[np.ndarray, " parts"]:
    """The cell of each part. Thin parts, and those in no leaf, join their closest neighbours."""
    inner, count = faces.take(faces.right >= 0), len(volume)
    area = np.tile(np.linalg.norm(area_normals(points[inner.corners]), axis=1), 2)
    a, b = np.append(inner.left, inner.right), np.append(inner.right, inner.left)
    # A body or a cavity within one box belongs to the largest part there.
    islands = np.flatnonzero((np.bincount(a, minlength=count) == 0) & (volume < 0))
    largest = group_argmax(box, volume)
    cell = components(islands, largest[np.searchsorted(box[largest], box[islands])], count)
    sound = in_leaf & (volume > MIN_THICKNESS * width * np.bincount(a, area, count))
    while True:
        weak = np.bincount(cell, sound) == 0
        if not len(rows := np.flatnonzero(weak[cell[a]] & (cell[a] != cell[b]))):
            return cell
        pairs, pair = np.unique(pair_keys(cell[a[rows]], cell[b[rows]]), return_inverse=True)
        source, target = key_pairs(pairs)
        best = group_argmax(source, np.bincount(pair, area[rows]))
        cell = components(source[best], target[best], len(weak))[cell]
