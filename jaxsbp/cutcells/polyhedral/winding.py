"""The boundary's winding numbers, which tell what lies in the domain."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import breadth_first_order

from jaxsbp.core.indexing import adjacency, components, lookup
from jaxsbp.core.part import Part
from jaxsbp.cutcells.polyhedral.caps import Perimeters
from jaxsbp.cutcells.vertices import pair_keys

# The name that all parts give to the outside. It sorts before any other.
OUTSIDE = np.iinfo(np.int64).min


def winding_numbers(
    part: Part,
    perimeters: Perimeters,
    far: Int[np.ndarray, "faces 2"],
    own: Bool[np.ndarray, " boxes"],
    clear: Bool[np.ndarray, " boxes"],
) -> tuple[Int[np.ndarray, " points"], Int[np.ndarray, " boxes"]]:
    """At the points of the perimeters, and in the boxes round them that are `clear` of pieces.

    The part's other faces lie between the clear boxes in `far`. Each part counts crossings within
    its `own` boxes, and the faces that it shares with others settle where its counts start.
    """
    first_box, ends = len(perimeters.jump) + 1, np.concatenate([perimeters.sides, far])
    face = np.append(perimeters.squares[:, 0], first_box + far[:, 0])
    row, side = np.nonzero(clear[ends])
    lower, upper = perimeters.steps
    a = np.concatenate([lower, face[row], np.full(len(perimeters.outside), first_box - 1)])
    b = np.concatenate([upper, first_box + ends[row, side], perimeters.outside])
    rise = np.append(perimeters.jump[upper], np.zeros(len(a) - len(upper), int))
    piece, winding = _potential(a, b, rise, first_box + len(clear))

    shared = own[ends].sum(axis=1) == 1
    node, piece = np.append(face[shared], first_box - 1), pair_keys(np.array(part.index), piece)
    names = np.append(-1 - pair_keys(*ends[shared].T), OUTSIDE)
    pieces, names, counts = part.joined((piece[node], names, winding[node]))
    every, number = np.unique(np.append(pieces, names), return_inverse=True)
    start = _potential(number[: len(counts)], number[len(counts) :], counts, len(every))[1]
    winding += np.append(start, 0)[lookup(every, piece)]
    return winding[: first_box - 1], winding[first_box:]


def _potential(
    a: np.ndarray, b: np.ndarray, rise: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The component of each node, and numbers that are 0 at its first and `rise` from a to b."""
    piece = components(a, b, count)
    firsts = np.unique(piece, return_index=True)[1]
    graph = adjacency(np.append(a, np.full(len(firsts), count)), np.append(b, firsts), count + 1)
    parent, total = breadth_first_order(graph, count)[1].astype(int), np.zeros(count + 1, int)
    parent[count] = count
    forward, backward = parent[b] == a, parent[a] == b
    total[b[forward]], total[a[backward]] = rise[forward], -rise[backward]
    while (parent != count).any():
        total, parent = total + total[parent], parent[parent]
    return piece, total[:count]
