"""The chambers of all parts, joined into cells."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import components, group_argmax, lookup
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.partition import Partition
from jaxsbp.cutcells.polyhedral.chambers import Chambers, Clipped, clipped
from jaxsbp.cutcells.polyhedral.clipping import all_boxes
from jaxsbp.cutcells.polyhedral.shell import Shell
from jaxsbp.cutcells.tolerances import boundary_tolerance
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import key_pairs, pair_keys
from jaxsbp.geometry.host import Points

# A chamber thinner than this share of its box joins a neighbour. A wall on a plane leaves such.
MIN_THICKNESS = 1e-5


def clipped_cells(
    tree: Tree, shell: Shell, zero: float, partition: Partition
) -> tuple[Tree, Int[np.ndarray, " cells"], Points, list[Clipped]]:
    """The boxes, the leaf and the anchor of each cell, and the faces of each part."""
    (boxes, leaf), team = all_boxes(tree), partition.team
    uncut = (leaf >= 0) & ~tree.cut[leaf]
    found = team.each(partial(clipped, boxes, uncut, shell), partition.divided(boxes.middles))
    chambers: Chambers = team.joined([own for _, own in found])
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

    faces = [Clipped(own.vertices, *map(between_cells, own[1:])) for own, _ in found]
    anchors = np.clip(centroids, low, low + widths)[main[real]]
    return boxes, leaf[box[main[real]]], anchors, faces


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
