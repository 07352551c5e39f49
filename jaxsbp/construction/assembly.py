"""Sums of cell terms, assembled by one dense product for each tile of cells."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxsbp.chunks import accumulated
from jaxsbp.planning.cells import TILE
from jaxsbp.planning.layout import Layout, Tiles
from jaxsbp.planning.panels import Links
from jaxsbp.shards import split
from jaxsbp.sparse import BLOCK

# Tiles per chunk. Their dense products then fit in the second-level cache.
TILES_AT_ONCE = 16


def assemble(
    layout: Layout,
    left: Partial,
    own: Partial,
    across: tuple[Links, Partial] | None = None,
    only: Int[Array, " tiles"] | None = None,
) -> tuple[Float[Array, "blocks 4 4"], ...]:
    """X = Σ_cells L_c Y_cᵀ + Σ_links L_a G L_bᵀ for each channel.

    The terms are functions of a cell's or a link's number, so that none is ever held for all:
    `left` gives L (stencil, basis), `own` gives Y (stencil, basis, channels), and `across` gives G
    (basis, basis, channels). `only` lists the tiles that have any term, and is padded with -1.
    """
    pattern = layout.pattern
    shapes = ((len(pattern.mirror), BLOCK, BLOCK),) * jax.eval_shape(lambda: own(0)).shape[2]
    every = jnp.arange(len(layout.tiles.own)) if only is None else only
    terms = Partial(_tile_terms, layout.tiles, left, own, across)
    totals = accumulated(terms, shapes, every, size=TILES_AT_ONCE, mesh=pattern.mesh)
    # The last block collects the zeros between nodes that no cell or link couples.
    return tuple(total.at[-1].set(0.0) for total in totals)


def _tile_terms(
    tiles: Tiles, left: Partial, own: Partial, across: tuple[Links, Partial] | None, tile: Array
) -> tuple[tuple[Array, Array], ...]:
    """For each channel, the numbers of one tile's blocks and what it adds to them."""
    height, breadth = tiles.targets.shape[1:]
    breadth, cell = height if across is None else breadth, jnp.arange(TILE)

    def spread(term: Partial, blocks: int) -> Array:
        values = jax.vmap(term)(TILE * tile + cell)
        dense = jnp.zeros((BLOCK * blocks, TILE, *values.shape[2:]))
        return dense.at[tiles.own[tile], cell[:, None]].add(values)

    rows, columns = spread(left, height), spread(own, breadth)
    if across is not None:
        (links, coupling), link = across, tiles.links[tile]
        far = jax.vmap(left)(links.right[link])
        terms = jnp.einsum("lkj,lijc->lkic", far, jax.vmap(coupling)(link))
        columns = columns.at[tiles.across[tile], links.left[link, None] % TILE].add(terms)
    targets = jnp.where(tile < 0, -1, tiles.targets[tile, :, :breadth])
    dense = (jnp.einsum("rti,sti->rs", rows, columns[..., k]) for k in range(columns.shape[3]))
    shape = height, BLOCK, breadth, BLOCK
    return tuple((targets, product.reshape(shape).swapaxes(1, 2)) for product in dense)


def transposed_fit(inverse: Float[Array, "cells basis stencil"], cell: Array) -> Array:
    return inverse[cell].T


def symmetric(
    layout: Layout,
    inverse: Float[Array, "cells basis stencil"],
    own: Float[Array, "cells basis basis"],
    across: tuple[Links, Partial] | None,
    only: Int[Array, " tiles"] | None,
) -> Float[Array, "blocks 4 4"]:
    """Σ_cells P_cᵀ G_c P_c + Σ_links (P_aᵀ G P_b + its transpose)."""

    def half_of(inverse: Array, own: Array, cell: Array) -> Array:
        return (inverse[cell].T @ own[cell])[..., None] / 2

    terms = Partial(transposed_fit, inverse), Partial(half_of, inverse, own)
    (half,) = assemble(layout, *terms, across, only)
    return split(half + layout.pattern.transpose(half), layout.pattern.mesh)
