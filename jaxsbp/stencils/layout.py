"""The sparsity of the operators, and where each tile of cells adds its terms to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from jaxsbp.core.indexing import in_threads, lookup, padded_rows, ranks
from jaxsbp.core.numbering import Numbering
from jaxsbp.core.padding import AnyArray, padded
from jaxsbp.core.part import Part
from jaxsbp.core.shards import Halo, from_halo
from jaxsbp.core.sizes import MinimumSizes, stepped
from jaxsbp.cutcells.cells import TILE
from jaxsbp.cutcells.panels import Links, Panels
from jaxsbp.linalg.pattern import BLOCK, Pattern
from jaxsbp.stencils.groups import Contacts, Groups, Stencils
from jaxsbp.stencils.sparsity import make_pattern

# Tiles that the host indexes at a time, so that their temporaries stay in cache.
TILES_PER_BATCH = 256


class Tiles(NamedTuple):
    """A tile numbers the blocks of nodes that it touches, those of its own fits first.

    `own` and `across` are the positions in that numbering of the nodes of each cell, and of the
    fit to the right of each link. `targets` is the matrix block that each pair of blocks adds to.
    A link's `left` cell is counted within the tile, and its `right` cell through all groups.
    """

    own: Int[AnyArray, "tiles tile stencil"]
    targets: Int[AnyArray, "tiles rows columns"]
    across: Int[AnyArray, "tiles links fit"] = None
    links: Int[AnyArray, "tiles links"] = None
    left: Int[AnyArray, "tiles links"] = None
    right: Int[AnyArray, "tiles links"] = None


class Layout(eqx.Module):
    """`row` finds each cell among the rows of all groups, laid end to end.

    The boundary has `wall_rows` and `wall_tiles` in the last group, and `wall_slot` finds each
    panel's cell among those rows. With parts, stencils list their nodes in a `numbering` with a
    halo, and all these indices count within a part.
    """

    pattern: Pattern
    tiles: tuple[Tiles, ...]
    row: Int[AnyArray, " cells"]
    wall_rows: Int[AnyArray, " wall_cells"]
    wall_slot: Int[AnyArray, " walls"]
    wall_tiles: Int[AnyArray, " wall_tiles"]
    upper: Int[AnyArray, " upper"]
    numbering: Numbering | None = None

    def in_fields(self, nodes: Array) -> Array:
        """Where a stencil's nodes lie in a field that `spread` gives."""
        return self.pattern.order[nodes] if self.numbering is None else nodes

    @property
    def reached(self) -> int:
        """The length of such a field, within a part."""
        halo = None if self.numbering is None else self.numbering.halo
        return len(self.pattern.order) if halo is None else halo.end

    def to_rows(self, local: Array) -> Array:
        """The sum of such fields over the parts, in the order of a matrix's rows."""
        if self.numbering is None:
            return local[self.pattern.order]
        return from_halo(self.numbering.halo, local)


class Tiling(NamedTuple):
    """A pattern, and where the tiles of each group add to it."""

    pattern: Pattern
    tiles: tuple[Tiles, ...]


def rule_tiling(groups: Groups, contacts: Contacts, min_sizes: MinimumSizes, part: Part) -> Tiling:
    """For a matrix that joins the nodes of each rule. Its tiles have no links."""
    index, pattern, _ = _indexer(contacts.of_rules(), min_sizes, part)
    return Tiling(pattern, tuple(index.tiles(group) for group in groups))


def make_layout(
    groups: Groups,
    contacts: Contacts,
    panels: Panels,
    min_sizes: MinimumSizes,
    part: Part,
    halo: Halo | None,
) -> Layout:
    """One part's, on the host. The groups list nodes by their numbers in the whole cloud."""
    index, pattern, upper = _indexer(contacts, min_sizes, part)
    row = np.zeros(len(panels.frames.live), np.int32)
    live = np.concatenate([group.live for group in groups])
    row[np.concatenate([group.cells for group in groups])[live]] = np.flatnonzero(live)
    tiles = tuple(index.tiles(group, panels.links, row) for group in groups)

    before = len(live) - len(groups[-1].live)
    wall_rows, wall_slot = np.unique(row[panels.walls.cell] - before, return_inverse=True)
    wall_tiles = np.unique(wall_rows // TILE)
    return Layout(
        pattern,
        tiles,
        row,
        wall_rows=padded(
            wall_rows, part.padded_size(len(wall_rows), min_sizes.boundary), wall_rows[0]
        ),
        wall_slot=wall_slot,
        wall_tiles=padded(
            wall_tiles, part.padded_size(len(wall_tiles), min_sizes.boundary // 4), -1
        ),
        upper=upper,
        numbering=None if halo is None else Numbering(None, None, halo=halo),
    )


def _indexer(
    contacts: Contacts, min_sizes: MinimumSizes, part: Part
) -> tuple["_Indexer", Pattern, np.ndarray]:
    some = contacts.nodes[:: len(contacts.nodes) // 1000 + 1]
    typical = int(np.median((some != some[:, :1]).sum(axis=1))) + 1
    strips = 2 * (3 + typical // 12) * min_sizes.overallocate
    pattern, slots, upper = make_pattern(contacts.coupled(), strips, part)
    room = typical if min_sizes.overallocate else None
    return _Indexer(contacts, slots, len(pattern.mirror) - 1, room, part), pattern, upper


class _Indexer(NamedTuple):
    """`slots` is one more than the number of each matrix block, and `dump` is an empty block.

    With the `typical` size of a rule, the arrays get room for other clouds.
    """

    contacts: Contacts
    slots: scipy.sparse.csr_array
    dump: int
    typical: int | None
    part: Part

    def size(self, needed: int, usual: int) -> int:
        needed = self.part.most(needed)
        return int(needed) if self.typical is None else stepped(needed, usual)

    def tiles(self, group: Stencils, links: Links | None = None, row: Any = None) -> Tiles:
        contacts, count = self.contacts, len(group.nodes) // TILE
        real = group.cells[::TILE][group.live[::TILE]] // TILE
        own, every = contacts.own[real], contacts.every[real]
        tile = np.repeat(np.arange(len(real)), np.diff(every.indptr))
        listing = np.argsort(2 * tile + ~own[tile, every.indices], kind="stable")
        local = np.empty(len(tile), np.int16)
        local[listing] = ranks(np.diff(every.indptr))
        numbering = scipy.sparse.csr_array((local, every.indices, every.indptr), every.shape)
        numbering.resize((count, every.shape[1]))
        heights, blocks = padded(np.diff(own.indptr), count), 3 * (self.typical or 0) // 5 + 16
        breadth = self.size(np.diff(every.indptr).max(), blocks)
        height = (
            breadth if links is None else min(self.size(heights.max(), 2 * blocks // 3), breadth)
        )
        listed = padded_rows(tile, every.indices[listing], (count, breadth), -1)

        def by_batches(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            batches = np.array_split(np.arange(count, dtype=np.int32), count // TILES_PER_BATCH + 1)
            return np.concatenate(in_threads(function, batches))

        def positions(tile: np.ndarray, stencil: np.ndarray) -> np.ndarray:
            found = _sample(numbering, tile[:, None, None], stencil // BLOCK)
            return BLOCK * found + (stencil % BLOCK).astype(np.int16)

        def targets_of(tile: np.ndarray) -> np.ndarray:
            down, along = listed[tile, :height, None], listed[tile, None]
            targets = _sample(self.slots, np.maximum(down, 0), np.maximum(along, 0)) - 1
            used = (np.arange(height) < heights[tile, None])[..., None] & (along >= 0)
            return np.where(used & (targets >= 0), targets, self.dump)

        nodes = group.nodes.reshape(count, TILE, -1)
        tiles = Tiles(by_batches(lambda tile: positions(tile, nodes[tile])), by_batches(targets_of))
        if links is None:
            return tiles
        home = lookup(real, contacts.left // TILE)
        mine = np.flatnonzero(home >= 0)
        most = self.size(np.bincount(home[mine]).max(initial=1), 3 * TILE)
        numbers = padded_rows(home[mine], mine, (count, most), len(links.left) - 1)
        left, right = links.left[numbers], links.right[numbers]
        width = self.part.most(
            contacts.fit_count[contacts.right[mine]].max(initial=group.fit_width)
        )
        fits = contacts.nodes[:, np.minimum(np.arange(width), contacts.nodes.shape[1] - 1)]
        across = by_batches(lambda tile: positions(tile, fits[right[tile]]))
        return tiles._replace(across=across, links=numbers, left=left % TILE, right=row[right])


def _sample(matrix: scipy.sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, columns = np.broadcast_arrays(rows, columns)
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
