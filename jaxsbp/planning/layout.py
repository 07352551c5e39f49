"""The sparsity of the operators, and where each tile of cells adds its terms to them."""

import equinox as eqx
import numpy as np
import scipy.sparse
from jax.sharding import Mesh
from jaxtyping import Int

from jaxsbp.padding import AnyArray, padded, rung
from jaxsbp.planning.cells import TILE
from jaxsbp.planning.indexing import graph, in_threads, ranks, table
from jaxsbp.planning.panels import Links, Walls
from jaxsbp.planning.sizes import Floors, stepped
from jaxsbp.planning.stencils import Stencils
from jaxsbp.shards import MOST_DEVICES, make_halo
from jaxsbp.sparse import BLOCK, STRIP, Pattern

# Tiles that the host indexes at a time, so that their temporaries stay in cache.
TILES_PER_BATCH = 256


class Tiles(eqx.Module):
    """A tile numbers the blocks of nodes that it touches, those of its own stencils first.

    `own` and `across` are the positions in that numbering of the nodes of each cell, and of the
    right cell of each link. `targets` is the matrix block that each pair of blocks adds to.
    """

    own: Int[AnyArray, "tiles tile stencil"]
    across: Int[AnyArray, "tiles links stencil"]
    links: Int[AnyArray, "tiles links"]
    targets: Int[AnyArray, "tiles rows columns"]


class Layout(eqx.Module):
    """`wall_cells` are the cells on the boundary, and `wall_slot` finds each panel's among them."""

    pattern: Pattern
    tiles: Tiles
    wall_cells: Int[AnyArray, " wall_cells"]
    wall_slot: Int[AnyArray, " walls"]
    wall_tiles: Int[AnyArray, " wall_tiles"]
    upper: Int[AnyArray, " upper"]


def make_layout(
    order: np.ndarray,
    stencils: Stencils,
    cells: int,
    links: Links,
    count: int,
    walls: Walls,
    floors: Floors,
    mesh: Mesh | None = None,
) -> Layout:
    """`cells` and `count` are the numbers of cells and links without their padding."""
    nodes, left, right = np.asarray(stencils.nodes), links.left[:count], links.right[:count]
    rows, tiles, width = floors.nodes // BLOCK, len(nodes) // TILE, nodes.shape[1]
    blocks = nodes[:cells] // BLOCK
    typical = int(np.median((nodes[:cells] != nodes[:cells, :1]).sum(axis=1))) + 1
    touches = _incidence(np.repeat(np.arange(cells), width), blocks.ravel(), (cells, rows))
    near = graph(left, right, cells) + scipy.sparse.eye_array(cells, dtype=bool)
    coupled = touches.T.tocsr() @ (near @ touches) + scipy.sparse.eye_array(rows, dtype=bool)
    pattern, slots, upper = _pattern(coupled, order, floors, typical, mesh)

    own = _incidence(np.arange(cells) // TILE, np.arange(cells), (tiles, cells)) @ touches
    every = (own + _incidence(left // TILE, right, (tiles, cells)) @ touches).tocsr()
    every.sort_indices()
    tile = np.repeat(np.arange(tiles), np.diff(every.indptr))
    listing = np.argsort(2 * tile + ~own[tile, every.indices], kind="stable")
    local = np.empty(len(tile), np.int16)
    local[listing] = ranks(np.diff(every.indptr))
    numbering = scipy.sparse.csr_array((local, every.indices, every.indptr), every.shape)

    def size(needed: int, usual: int) -> int:
        return stepped(needed, usual) if floors.roomy else int(needed)

    dump, heights = len(pattern.mirror) - 1, np.diff(own.indptr)
    height = size(heights.max(), 3 * typical // 5 + 10)
    breadth = size(max(np.diff(every.indptr).max(), height), height + 8)
    listed = table(tile, every.indices[listing], (tiles, breadth), -1)
    most = size(np.bincount(left // TILE).max(initial=1), 3 * TILE)
    tile_links = table(left // TILE, np.arange(count), (tiles, most), len(links.left) - 1)

    def of_tiles(tile: np.ndarray) -> tuple[np.ndarray, ...]:
        def positions(stencil: np.ndarray) -> np.ndarray:
            found = _sample(numbering, tile[:, None, None], stencil // BLOCK)
            return BLOCK * found + (stencil % BLOCK).astype(np.int16)

        rows, columns = listed[tile, :height, None], listed[tile, None]
        targets = _sample(slots, np.maximum(rows, 0), np.maximum(columns, 0)) - 1
        real = (
            (np.arange(height) < heights[tile, None])[..., None] & (columns >= 0) & (targets >= 0)
        )
        inner = positions(nodes.reshape(tiles, TILE, width)[tile])
        return inner, positions(nodes[links.right[tile_links[tile]]]), np.where(real, targets, dump)

    batches = np.array_split(np.arange(tiles, dtype=np.int32), tiles // TILES_PER_BATCH + 1)
    inner, across, targets = map(np.concatenate, zip(*in_threads(of_tiles, batches), strict=True))

    wall_cells, wall_slot = np.unique(walls.cell, return_inverse=True)
    wall_tiles = np.unique(wall_cells // TILE)
    return Layout(
        pattern,
        Tiles(inner, across, tile_links, targets),
        wall_cells=padded(wall_cells, rung(len(wall_cells), floors.boundary), wall_cells[0]),
        wall_slot=wall_slot,
        wall_tiles=padded(
            wall_tiles, rung(len(wall_tiles), max(floors.boundary // 4, MOST_DEVICES)), -1
        ),
        upper=upper,
    )


def _sample(matrix: scipy.sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, columns = np.broadcast_arrays(rows, columns)
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)


def _incidence(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def _pattern(
    coupled: scipy.sparse.csr_array,
    order: np.ndarray,
    floors: Floors,
    typical: int,
    mesh: Mesh | None,
) -> tuple[Pattern, scipy.sparse.csr_array, np.ndarray]:
    """The pattern; one more than the slot of each block; and the slots on or above the diagonal."""
    coupled = coupled.tocsr()
    coupled.sort_indices()
    counts, rows = np.diff(coupled.indptr), coupled.shape[0]
    strips, row = -(-counts // STRIP), np.repeat(np.arange(rows), counts)
    # Every device gets as many strips, and its last row takes the empty ones.
    shares = strips.reshape(1 if mesh is None else mesh.size, -1)
    each = rung(shares.sum(axis=1).max() + 1, shares.shape[1] * (2 + typical // 9) * floors.roomy)
    shares[:, -1] += each - shares.sum(axis=1)
    total, slot = strips.sum(), STRIP * (np.cumsum(strips) - strips)[row] + ranks(counts)
    slots = scipy.sparse.csr_array(
        (slot.astype(np.int32) + 1, coupled.indices, coupled.indptr), coupled.shape
    )
    columns, mirror = np.zeros(total * STRIP, np.int32), np.arange(total * STRIP, dtype=np.int32)
    columns[slot], mirror[slot] = coupled.indices, slots.T.tocsr().data - 1
    order = np.concatenate([order, np.arange(len(order), floors.nodes)]).astype(np.int32)
    owners, columns = (
        np.repeat(np.arange(rows, dtype=np.int32), strips),
        columns.reshape(total, STRIP),
    )
    used = np.bincount(slot, minlength=len(mirror)).reshape(total, STRIP) > 0
    halo = None if mesh is None else make_halo(owners, columns, used, mesh)
    rank, diagonal = (
        np.argsort(order).astype(np.int32),
        slot[row == coupled.indices].astype(np.int32),
    )
    pattern = Pattern(order, rank, owners, columns, mirror, diagonal, halo)
    upper = slot[row <= coupled.indices].astype(np.int32)
    return pattern, slots, padded(upper, (len(mirror) + rows) // 2, len(mirror) - 1)
