"""Sums of cell terms, assembled by one dense product for each tile of cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsbp.chunks import accumulated
from jaxsbp.planning.cells import TILE
from jaxsbp.planning.layout import Layout
from jaxsbp.planning.panels import Links
from jaxsbp.sparse import BLOCK

# Tiles per chunk. Their dense products then fit in the second-level cache.
TILES_AT_ONCE = 16

Left = Callable[[Int[Array, ""]], Float[Array, "stencil basis"]]
Own = Callable[[Int[Array, ""]], Float[Array, "stencil basis channels"]]
Across = Callable[[Int[Array, ""]], Float[Array, "basis basis channels"]]


def assemble(
    layout: Layout,
    left: Left,
    own: Own,
    across: tuple[Links, Across] | None = None,
    only: Int[Array, " tiles"] | None = None,
) -> tuple[Float[Array, "blocks 4 4"], ...]:
    """X = Σ_cells L_c Y_cᵀ + Σ_links L_a G L_bᵀ for each channel, with L `left` and Y `own`.

    The terms are functions of a cell's or a link's number, so that none is ever held for all.
    `only` lists the tiles that have any term, and is padded with -1.
    """
    tiles, dump = layout.tiles, len(layout.pattern.mirror) - 1
    basis, channels = jax.eval_shape(own, 0).shape[1:]
    height, breadth = tiles.targets.shape[1:]
    breadth = height if across is None else breadth
    cell = jnp.arange(TILE)

    def one_tile(tile: Array) -> tuple:
        slots, cells = tiles.own[tile], TILE * tile + cell
        rows = jnp.zeros((BLOCK * height, TILE, basis))
        rows = rows.at[slots, cell[:, None]].add(jax.vmap(left)(cells))
        columns = jnp.zeros((BLOCK * breadth, TILE, basis, channels))
        columns = columns.at[slots, cell[:, None]].add(jax.vmap(own)(cells))
        if across is not None:
            (links, coupling), link = across, tiles.links[tile]
            far = jax.vmap(left)(links.right[link])
            terms = jnp.einsum("lkj,lijc->lkic", far, jax.vmap(coupling)(link))
            columns = columns.at[tiles.across[tile], links.left[link, None] % TILE].add(terms)
        targets = jnp.where(tile < 0, dump, tiles.targets[tile, :, :breadth])
        dense = (jnp.einsum("rti,sti->rs", rows, columns[..., k]) for k in range(channels))
        shape = height, BLOCK, breadth, BLOCK
        return tuple((targets, product.reshape(shape).swapaxes(1, 2)) for product in dense)

    totals = (jnp.zeros((dump + 1, BLOCK, BLOCK)),) * channels
    every = jnp.arange(len(tiles.own)) if only is None else only
    totals = accumulated(one_tile, totals, every, size=TILES_AT_ONCE)
    # The last block collects the zeros between nodes that no cell or link couples.
    return tuple(total.at[dump].set(0.0) for total in totals)


def symmetric(
    layout: Layout,
    inverse: Float[Array, "cells basis stencil"],
    own: Float[Array, "cells basis basis"],
    across: tuple[Links, Across] | None,
    only: Int[Array, " tiles"] | None,
) -> Float[Array, "blocks 4 4"]:
    """Σ_cells P_cᵀ G_c P_c + Σ_links (P_aᵀ G P_b + its transpose)."""

    def half_of(cell: Array) -> Array:
        return (inverse[cell].T @ own[cell])[..., None] / 2

    (half,) = assemble(layout, lambda cell: inverse[cell].T, half_of, across, only)
    return half + layout.pattern.transpose(half)
