"""Cells in groups of one padded size, so that a few wide stencils do not pad all the others."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import adjacency, incidence
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import AnyArray, padded
from jaxsbp.core.part import Part
from jaxsbp.core.shards import Halo
from jaxsbp.core.sizes import MIN_PADDED_NODES
from jaxsbp.cutcells.cells import TILE
from jaxsbp.linalg.pattern import BLOCK

# The share of narrow tiles, in percent, whose blocks set the size of the narrow group's products.
USUAL = 98


class Extent(NamedTuple):
    """How many nodes each stencil lists. Where `stretch` is 1, the farthest has weight zero."""

    count: Int[AnyArray, " rows"]
    stretch: Float[AnyArray, " rows"]


class Stencils(eqx.Module):
    """One group, in whole tiles. Each row lists the nodes of one of the `cells`, nearest first.

    The cell's `rule` and its `fit` each take the first few, and no fit more than `fit_width`.
    Distances are |gap · metric|, for gaps in the cell's own coordinates. Padding rows repeat a real
    one, and are not `live`. Ghosts are live, but are not the part's `own`.
    """

    cells: Int[AnyArray, " rows"]
    live: Bool[AnyArray, " rows"]
    own: Bool[AnyArray, " rows"]
    nodes: Int[AnyArray, "rows stencil"]
    rule: Extent
    fit: Extent
    metric: Float[AnyArray, "rows dim dim"]
    fit_width: int = eqx.field(static=True)
    tapered: bool = eqx.field(static=True)

    @property
    def fit_nodes(self) -> Int[AnyArray, "rows fit"]:
        return self.nodes[:, : self.fit_width]


Groups = tuple[Stencils, ...]


class Contacts(NamedTuple):
    """The blocks of nodes that each cell's `rules` and `fits` touch, and each tile's `own` fits.

    `every` adds a tile's rules, and the fits to the `right` of its links. `nodes` is padded by
    repeats, and a fit lists the first `fit_count` of them.
    """

    nodes: Int[np.ndarray, "cells stencil"]
    fit_count: Int[np.ndarray, " cells"]
    left: Int[np.ndarray, " links"]
    right: Int[np.ndarray, " links"]
    rules: scipy.sparse.csr_array
    fits: scipy.sparse.csr_array
    own: scipy.sparse.csr_array
    every: scipy.sparse.csr_array

    @staticmethod
    def of(
        nodes: np.ndarray, fit_count: np.ndarray, left: np.ndarray, right: np.ndarray, size: int
    ) -> "Contacts":
        """From stencils that are padded with -1, on `size` nodes."""
        rules = _touched(nodes, nodes >= 0, size)
        fits = _touched(nodes, np.arange(nodes.shape[1]) < fit_count[:, None], size)
        tiles = _tile_of(len(nodes))
        every = tiles @ rules + incidence(left // TILE, right, tiles.shape) @ fits
        nodes = np.where(nodes >= 0, nodes, nodes[:, :1])
        return Contacts(
            nodes, fit_count, left, right, rules, fits, tiles @ fits, every.sorted_indices()
        )

    def of_rules(self) -> "Contacts":
        """The contacts of terms that join all the nodes of a rule, and cross no link."""
        own, none = (_tile_of(len(self.nodes)) @ self.rules).sorted_indices(), self.left[:0]
        return self._replace(left=none, right=none, fits=self.rules, own=own, every=own)

    def coupled(self) -> scipy.sparse.csr_array:
        """The pairs of blocks between a cell's fit and its rule, or the fit across a link."""
        reached = self.rules + adjacency(self.left, self.right, len(self.nodes)) @ self.fits
        pairs = self.fits.T.tocsr() @ reached
        return (pairs + pairs.T).tocsr()


def _touched(nodes: np.ndarray, listed: np.ndarray, size: int) -> scipy.sparse.csr_array:
    starts = np.append(0, np.cumsum(listed.sum(axis=1))).astype(np.int32)
    arrays = np.ones(starts[-1], bool), nodes[listed] // BLOCK, starts
    touched = scipy.sparse.csr_array(arrays, (len(nodes), size // BLOCK))
    touched.sum_duplicates()
    return touched


def _tile_of(cells: int) -> scipy.sparse.csr_array:
    each = np.arange(cells, dtype=np.int32)
    return incidence(each // TILE, each, (-(-cells // TILE), cells))


def with_local_nodes(groups: Groups, part: Part, size: int) -> tuple[Halo | None, Groups]:
    """A part's halo among `size` nodes, and its groups with their nodes in its own numbers."""
    if part.devices is None:
        return None, groups
    listed = np.concatenate([group.nodes for group in groups], axis=None)
    halo, local = part.numbered(listed, size // part.count)
    pieces = np.split(local, np.cumsum([group.nodes.size for group in groups])[:-1])
    pairs = zip(groups, pieces, strict=True)
    return halo, tuple(replaced(g, nodes=own.reshape(g.nodes.shape)) for g, own in pairs)


def one_group(cells: int, rows: int) -> tuple[Int[np.ndarray, " rows"], ...]:
    """All cells in their own order, and then -1."""
    return (padded(np.arange(cells), rows, -1),)


def two_groups(
    contacts: Contacts, listed: Int[np.ndarray, " cells"], wall_cells: np.ndarray, part: Part
) -> tuple[Int[np.ndarray, " rows"], ...]:
    """The cells of the narrow tiles, if every part has some, and of the rest. -1 is padding.

    `listed` counts the nodes of each rule. The boundary's tiles are all in the last group.
    """
    tile = np.arange(len(listed)) // TILE
    rules, fits = np.zeros((2, tile[-1] + 1), int)
    np.maximum.at(rules, tile, listed)
    np.maximum.at(fits, tile, contacts.fit_count)
    np.maximum.at(fits, tile[contacts.left], contacts.fit_count[contacts.right])
    narrow = np.ones(len(rules), bool)
    narrow[tile[wall_cells]] = narrow[-1] = False
    for width in (rules, fits):
        saving = np.cumsum(np.bincount(width, narrow)) * np.arange(width.max() + 1, 0, -1)
        narrow &= width <= saving.argmax()
    for blocks in (np.diff(contacts.own.indptr), np.diff(contacts.every.indptr)):
        if narrow.any():
            narrow &= blocks <= np.percentile(blocks[narrow], USUAL)
    narrow &= all(part.gather(narrow.any()))
    groups = (np.flatnonzero(narrow[tile]), np.flatnonzero(~narrow[tile]))
    return tuple(
        padded(g, part.padded_size(len(g), MIN_PADDED_NODES), -1) for g in groups if len(g)
    )
