"""The sparsity of the operators, and where each tile of cells adds its terms to them."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jax.sharding import Mesh
from jaxtyping import Int

from jaxsbp.core.indexing import adjacency, in_threads, lookup, padded_rows, ranks
from jaxsbp.core.padding import AnyArray, padded, padded_size
from jaxsbp.core.shards import MAX_DEVICES, make_halo
from jaxsbp.core.sizes import MinimumSizes, stepped
from jaxsbp.cutcells.cells import TILE
from jaxsbp.cutcells.panels import Links, Panels
from jaxsbp.linalg.sparse import BLOCK, STRIP, Pattern
from jaxsbp.stencils.groups import Contacts, Stencils

# Tiles that the host indexes at a time, so that their temporaries stay in cache.
TILES_PER_BATCH = 256


class Tiles(NamedTuple):
    """A tile numbers the blocks of nodes that it touches, those of its own stencils first.

    `own` and `across` are the positions in that numbering of the nodes of each cell, and of the
    right cell of each link. `targets` is the matrix block that each pair of blocks adds to.
    A link's `left` cell is counted within the tile, and its `right` cell through all groups.
    """

    own: Int[AnyArray, "tiles tile stencil"]
    across: Int[AnyArray, "tiles links stencil"]
    links: Int[AnyArray, "tiles links"]
    left: Int[AnyArray, "tiles links"]
    right: Int[AnyArray, "tiles links"]
    targets: Int[AnyArray, "tiles rows columns"]


class Layout(eqx.Module):
    """`row` finds each cell among the rows of all groups, laid end to end.

    The boundary has `wall_rows` and `wall_tiles` in the last group, and `wall_slot` finds each
    panel's cell among those rows.
    """

    pattern: Pattern
    tiles: tuple[Tiles, ...]
    row: Int[AnyArray, " cells"]
    wall_rows: Int[AnyArray, " wall_cells"]
    wall_slot: Int[AnyArray, " walls"]
    wall_tiles: Int[AnyArray, " wall_tiles"]
    upper: Int[AnyArray, " upper"]


def make_layout(
    order: np.ndarray,
    groups: tuple[Stencils, ...],
    contacts: Contacts,
    panels: Panels,
    min_sizes: MinimumSizes,
    devices: Mesh | None = None,
) -> Layout:
    """All arguments are on the host."""
    touches, (cells, rows) = contacts.touches, contacts.touches.shape
    some = contacts.nodes[:: cells // 1000 + 1]
    typical = int(np.median((some != some[:, :1]).sum(axis=1))) + 1
    near = adjacency(contacts.left, contacts.right, cells) + scipy.sparse.eye_array(
        cells, dtype=bool
    )
    coupled = touches.T.tocsr() @ (near @ touches) + scipy.sparse.eye_array(rows, dtype=bool)
    pattern, slots, upper = _pattern(coupled, order, min_sizes, typical, devices)

    row = np.zeros(len(panels.frames.live), np.int32)
    live = np.concatenate([group.live for group in groups])
    row[np.concatenate([group.cells for group in groups])[live]] = np.flatnonzero(live)
    index = _Indexer(contacts, panels.links, row, slots, len(pattern.mirror) - 1)
    tiles = tuple(
        index.tiles(group, typical if min_sizes.overallocate else None) for group in groups
    )

    before = len(live) - len(groups[-1].live)
    wall_rows, wall_slot = np.unique(row[panels.walls.cell] - before, return_inverse=True)
    wall_tiles = np.unique(wall_rows // TILE)
    return Layout(
        pattern,
        tiles,
        row,
        wall_rows=padded(wall_rows, padded_size(len(wall_rows), min_sizes.boundary), wall_rows[0]),
        wall_slot=wall_slot,
        wall_tiles=padded(
            wall_tiles, padded_size(len(wall_tiles), max(min_sizes.boundary // 4, MAX_DEVICES)), -1
        ),
        upper=upper,
    )


class _Indexer(NamedTuple):
    """`slots` is one more than the number of each matrix block, and `dump` is an empty block."""

    contacts: Contacts
    links: Links
    row: np.ndarray
    slots: scipy.sparse.csr_array
    dump: int

    def tiles(self, group: Stencils, typical: int | None) -> Tiles:
        """With the `typical` size of a stencil, the arrays get room for other clouds."""

        def size(needed: int, usual: int) -> int:
            return int(needed) if typical is None else stepped(needed, usual)

        contacts, count, width = self.contacts, len(group.nodes) // TILE, group.nodes.shape[1]
        real = group.cells[::TILE][group.live[::TILE]] // TILE
        own, every = contacts.own[real], contacts.every[real]
        tile = np.repeat(np.arange(len(real)), np.diff(every.indptr))
        listing = np.argsort(2 * tile + ~own[tile, every.indices], kind="stable")
        local = np.empty(len(tile), np.int16)
        local[listing] = ranks(np.diff(every.indptr))
        numbering = scipy.sparse.csr_array((local, every.indices, every.indptr), every.shape)
        numbering.resize((count, every.shape[1]))
        heights = padded(np.diff(own.indptr), count)
        height = size(heights.max(), 3 * (typical or 0) // 5 + 10)
        breadth = size(max(np.diff(every.indptr).max(), height), height + 8)
        listed = padded_rows(tile, every.indices[listing], (count, breadth), -1)

        home = lookup(real, contacts.left // TILE)
        mine = np.flatnonzero(home >= 0)
        most = size(np.bincount(home[mine]).max(initial=1), 3 * TILE)
        links = padded_rows(home[mine], mine, (count, most), len(self.links.left) - 1)
        left, right = self.links.left[links], self.links.right[links]
        columns = np.minimum(np.arange(width), contacts.nodes.shape[1] - 1)

        def of_tiles(tile: np.ndarray) -> tuple[np.ndarray, ...]:
            def positions(stencil: np.ndarray) -> np.ndarray:
                found = _sample(numbering, tile[:, None, None], stencil // BLOCK)
                return BLOCK * found + (stencil % BLOCK).astype(np.int16)

            down, along = listed[tile, :height, None], listed[tile, None]
            targets = _sample(self.slots, np.maximum(down, 0), np.maximum(along, 0)) - 1
            used = (np.arange(height) < heights[tile, None])[..., None] & (along >= 0)
            inner = positions(group.nodes.reshape(count, TILE, width)[tile])
            across = positions(contacts.nodes[right[tile, :, None], columns])
            return inner, across, np.where(used & (targets >= 0), targets, self.dump)

        batches = np.array_split(np.arange(count, dtype=np.int32), count // TILES_PER_BATCH + 1)
        inner, across, targets = map(
            np.concatenate, zip(*in_threads(of_tiles, batches), strict=True)
        )
        return Tiles(inner, across, links, left % TILE, self.row[right], targets)


def _sample(matrix: scipy.sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, columns = np.broadcast_arrays(rows, columns)
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)


def _pattern(
    coupled: scipy.sparse.csr_array,
    order: np.ndarray,
    min_sizes: MinimumSizes,
    typical: int,
    devices: Mesh | None,
) -> tuple[Pattern, scipy.sparse.csr_array, np.ndarray]:
    """The pattern; one more than the slot of each block; and the slots on or above the diagonal."""
    coupled = coupled.tocsr()
    coupled.sort_indices()
    counts, rows = np.diff(coupled.indptr), coupled.shape[0]
    strips, row = -(-counts // STRIP), np.repeat(np.arange(rows), counts)
    # Every device gets as many strips, and its last row takes the empty ones.
    shares = strips.reshape(1 if devices is None else devices.size, -1)
    each = padded_size(
        shares.sum(axis=1).max() + 1, shares.shape[1] * (2 + typical // 9) * min_sizes.overallocate
    )
    shares[:, -1] += each - shares.sum(axis=1)
    total, slot = strips.sum(), STRIP * (np.cumsum(strips) - strips)[row] + ranks(counts)
    slots = scipy.sparse.csr_array(
        (slot.astype(np.int32) + 1, coupled.indices, coupled.indptr), coupled.shape
    )
    columns, mirror = np.zeros(total * STRIP, np.int32), np.arange(total * STRIP, dtype=np.int32)
    columns[slot], mirror[slot] = coupled.indices, slots.T.tocsr().data - 1
    order = np.concatenate([order, np.arange(len(order), min_sizes.nodes)]).astype(np.int32)
    owners, columns = (
        np.repeat(np.arange(rows, dtype=np.int32), strips),
        columns.reshape(total, STRIP),
    )
    used = np.bincount(slot, minlength=len(mirror)).reshape(total, STRIP) > 0
    halo = None if devices is None else make_halo(owners, columns, used, devices)
    rank, diagonal = (
        np.argsort(order).astype(np.int32),
        slot[row == coupled.indices].astype(np.int32),
    )
    pattern = Pattern(order, rank, owners, columns, mirror, diagonal, halo)
    upper = slot[row <= coupled.indices].astype(np.int32)
    return pattern, slots, padded(upper, (len(mirror) + rows) // 2, len(mirror) - 1)
