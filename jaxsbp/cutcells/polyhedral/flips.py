"""Lawson's edge flips within each surface, which leave no sliver that a better diagonal avoids."""

import numpy as np
from jaxtyping import Int

from jaxsbp.core.indexing import group_min, lookup, row_hashes
from jaxsbp.cutcells.vertices import pair_keys
from jaxsbp.geometry.host import Points

# Every triangulation on the way is valid, so this only bounds the time on a long fan.
MAX_ROUNDS = 200
# The angles across an edge must exceed π by this, so that round-off flips no rectangle for ever.
MIN_EXCESS = 1e-6


def flipped(
    points: Points, corners: Int[np.ndarray, "faces 3"], surface: np.ndarray
) -> Int[np.ndarray, "faces 3"]:
    """The corners after the flips. Each face keeps its surface."""
    corners, rows = corners.copy(), np.flatnonzero(np.bincount(surface)[surface] > 1)
    for _ in range(MAX_ROUNDS):
        a, b, c = (np.roll(corners[rows], -k, axis=1).ravel() for k in range(3))
        face, keys = rows.repeat(3), pair_keys(a, b)
        order = np.argsort(keys)
        twin = np.append(order, -1)[lookup(keys[order], pair_keys(b, a))]
        u, v = points[a] - points[c], points[b] - points[c]
        angle = np.arctan2(np.linalg.norm(np.cross(u, v), axis=1), np.vecdot(u, v))
        wanted = (twin >= 0) & (a < b) & (surface[face] == surface[face[twin]])
        wanted &= (angle + angle[twin] > np.pi + MIN_EXCESS) & (c != c[twin])
        wanted &= lookup(keys[order], pair_keys(c, c[twin])) < 0
        if not len(edge := np.flatnonzero(wanted)):
            break
        # Of the flips that share a face, a hash picks one.
        both, rank = face[[edge, twin[edge]]], row_hashes(keys[edge, None]).argsort().argsort()
        edge = edge[(group_min(both.ravel(), np.tile(rank, 2), len(corners))[both] == rank).all(0)]
        a, b, c, d = a[edge], b[edge], c[edge], c[twin[edge]]
        corners[face[edge]], corners[face[twin[edge]]] = np.c_[c, a, d], np.c_[d, b, c]
        rows = rows[np.isin(surface[rows], surface[both])]
    return corners
