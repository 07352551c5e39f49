"""The connected parts of the boxes, which are the cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import components, group_argmax, lookup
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
    """The cells, with the fields of `Cells`. The boundary's points are the first."""

    leaf: Int[np.ndarray, " cells"]
    anchors: Float[np.ndarray, "cells 3"]
    points: Points
    faces: Facets
    squares: Facets
    pieces: Pieces


def clipped_cells(tree: Tree, shell: Shell, zero: float) -> Clipped:
    boxes, leaf = all_boxes(tree)
    pieces = clip(boxes, shell.points, shell.faces.corners)
    pieces, corners, polygon = fans(pieces, shell.faces.corners)
    caps = make_caps(boxes, pieces, shell.points)
    walls = shell.faces.take(pieces.triangle[polygon])
    walls = walls._replace(corners=corners, left=pieces.box[polygon])
    faces = Facets(*map(np.concatenate, zip(walls, _inner(*caps[1:3]), strict=True)))
    box, faces, squares = _connected(pieces, caps, faces, _inner(*caps[3:5]))

    every = triangles_of(faces, squares)
    low, widths = boxes.grid.offsets(boxes.corner[box]), boxes.widths[box]
    volume, centroids = _moments(caps.points, every, low + widths / 2)
    cell = _absorbed(caps.points, every, volume, box, leaf[box] >= 0, widths.min(axis=1))
    main = group_argmax(cell, np.where(leaf[box] >= 0, volume, -np.inf))
    # What round-off or the chords of a curved surface leave by itself is dropped.
    linked = np.zeros(len(main), bool)
    inner = every.take((every.right >= 0) & (cell[every.left] != cell[every.right]))
    linked[cell[inner.left]] = linked[cell[inner.right]] = True
    large = volume[main] > boundary_tolerance(widths[main], zero, 3).prod(axis=1)
    real = (leaf[box[main]] >= 0) & (linked | large)
    number, main = np.append(np.where(real, np.cumsum(real) - 1, -1)[cell], -1), main[real]

    faces, squares = (part.renumbered(number) for part in (faces, squares))
    faces, squares = (part.take(part.left != part.right) for part in (faces, squares))
    anchors = np.clip(centroids, low, low + widths)[main]
    return Clipped(leaf[box[main]], anchors, caps.points, faces, squares, pieces)


def triangles_of(faces: Facets, squares: Facets) -> Facets:
    """The faces, and then the halves of the squares."""
    halves = (squares._replace(corners=squares.corners[:, half]) for half in ([0, 2, 3], [0, 3, 1]))
    return Facets(*map(np.concatenate, zip(faces, *halves, strict=True)))


def _inner(corners: np.ndarray, boxes: np.ndarray) -> Facets:
    ones = np.ones(len(corners), int)
    return Facets(corners, ones, boxes[:, 0], boxes[:, 1], -ones, 0 * ones)


def _connected(
    pieces: Pieces, caps: Caps, faces: Facets, squares: Facets
) -> tuple[np.ndarray, Facets, Facets]:
    """The box of each part, and the faces with parts in place of the boxes on their sides."""
    edges = pieces.box[pieces.polygon], pieces.vertex, pieces.vertex[following(pieces.polygon)]
    box, start, end = np.concatenate([edges, caps.joins.T], axis=1)
    keys, node = np.unique(pair_keys(box, np.stack([start, end])), return_inverse=True)
    part = np.append(components(node.flat[: len(box)], node.flat[len(box) :], len(keys)), -1)

    def between_parts(own: Facets) -> Facets:
        left, right = (part[lookup(keys, pair_keys(b, own.corners[:, 1]))] for b in own[2:4])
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
