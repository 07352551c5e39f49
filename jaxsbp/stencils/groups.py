"""Cells in groups of one padded size, so that a few wide stencils do not pad all the others."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import incidence
from jaxsbp.core.padding import AnyArray, padded, padded_size
from jaxsbp.core.sizes import MIN_PADDED_NODES
from jaxsbp.cutcells.cells import TILE
from jaxsbp.linalg.sparse import BLOCK

# The share of narrow tiles, in percent, whose blocks set the size of the narrow group's products.
USUAL = 98


class Stencils(eqx.Module):
    """One group, in whole tiles. Each row lists `count` nodes for one of the `cells`.

    Distances are |gap · metric|, and where `stretch` is 1 the farthest node has weight zero.
    Padding rows repeat a real one, and are not `live`.
    """

    cells: Int[AnyArray, " rows"]
    live: Bool[AnyArray, " rows"]
    nodes: Int[AnyArray, "rows stencil"]
    count: Int[AnyArray, " rows"]
    stretch: Float[AnyArray, " rows"]
    metric: Float[AnyArray, "rows dim dim"]
    tapered: bool = eqx.field(static=True)


class Contacts(NamedTuple):
    """The blocks of nodes that each cell's stencil touches, and each tile's `own` stencils.

    `every` adds those of the cells to the `right` of a tile's links. `nodes` is padded by repeats.
    """

    nodes: Int[np.ndarray, "cells stencil"]
    left: Int[np.ndarray, " links"]
    right: Int[np.ndarray, " links"]
    touches: scipy.sparse.csr_array
    own: scipy.sparse.csr_array
    every: scipy.sparse.csr_array

    @staticmethod
    def of(nodes: np.ndarray, left: np.ndarray, right: np.ndarray, size: int) -> "Contacts":
        """From stencils that are padded with -1, on `size` nodes."""
        cells, listed = np.arange(len(nodes)), nodes >= 0
        shape, starts = (-(-len(nodes) // TILE), len(nodes)), np.cumsum(listed.sum(axis=1))
        touches = scipy.sparse.csr_array(
            (np.ones(starts[-1], bool), nodes[listed] // BLOCK, np.append(0, starts)),
            (len(nodes), size // BLOCK),
        )
        touches.sum_duplicates()
        own = incidence(cells // TILE, cells, shape) @ touches
        every = (own + incidence(left // TILE, right, shape) @ touches).sorted_indices()
        return Contacts(np.where(listed, nodes, nodes[:, :1]), left, right, touches, own, every)


def one_group(cells: int, rows: int) -> tuple[Int[np.ndarray, " rows"], ...]:
    """All cells in their own order, and then -1."""
    return (padded(np.arange(cells), rows, -1),)


def two_groups(
    contacts: Contacts, listed: Int[np.ndarray, " cells"], wall_cells: np.ndarray
) -> tuple[Int[np.ndarray, " rows"], ...]:
    """The cells of the narrow tiles, if there are any, and of the rest. -1 is padding.

    A narrow tile has narrow neighbours too. The boundary's tiles are all in the last group.
    """
    tile = np.arange(len(listed)) // TILE
    width = np.zeros(tile[-1] + 1, int)
    np.maximum.at(width, tile, listed)
    np.maximum.at(width, tile[contacts.left], listed[contacts.right])
    width[tile[wall_cells]] = width[-1] = width.max() + 1
    saving = np.cumsum(np.bincount(width)) * np.arange(width.max(), -1, -1)
    narrow = width <= saving.argmax()
    for blocks in (np.diff(contacts.own.indptr), np.diff(contacts.every.indptr)):
        if narrow.any():
            narrow &= blocks <= np.percentile(blocks[narrow], USUAL)
    groups = (np.flatnonzero(narrow[tile]), np.flatnonzero(~narrow[tile]))
    return tuple(padded(g, padded_size(len(g), MIN_PADDED_NODES), -1) for g in groups if len(g))
