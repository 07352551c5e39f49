"""Sums of cell terms, assembled by one dense product for each tile of cells."""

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


def assemble(
    layout: Layout,
    left: Float[Array, "cells stencil basis"],
    own: Float[Array, "cells stencil basis channels"],
    across: tuple[Links, Float[Array, "links basis basis channels"]] | None = None,
    only: Int[Array, " tiles"] | None = None,
) -> Float[Array, "blocks 4 4 channels"]:
    """X = Σ_cells L_c Y_cᵀ + Σ_links L_a G L_bᵀ, with L `left`, Y `own` and G from `across`.

    `only` lists the tiles that have any term, and is padded with -1.
    """
    tiles, (basis, channels) = layout.tiles, own.shape[2:]
    height, breadth = tiles.targets.shape[1:]
    breadth = height if across is None else breadth
    cell = jnp.arange(TILE)[:, None]

    def one_tile(targets: Array, slots: Array, left: Array, own: Array, *linked: Array) -> tuple:
        rows = jnp.zeros((BLOCK * height, TILE, basis)).at[slots, cell].add(left)
        columns = jnp.zeros((BLOCK * breadth, TILE, basis, channels)).at[slots, cell].add(own)
        if linked:
            far_slots, owner, far, coupling = linked
            terms = jnp.einsum("lkj,lijc->lkic", far, coupling)
            columns = columns.at[far_slots, owner[:, None]].add(terms)
        dense = jnp.einsum("rti,stic->rsc", rows, columns)
        blocks = dense.reshape(height, BLOCK, breadth, BLOCK, channels).swapaxes(1, 2)
        return ((targets, blocks),)

    by_tile = (array.reshape(-1, TILE, *array.shape[1:]) for array in (left, own))
    arrays = [tiles.targets[:, :, :breadth], tiles.own, *by_tile]
    if across is not None:
        links, coupling = across
        far = left[links.right[tiles.links]]
        arrays += [tiles.across, links.left[tiles.links] % TILE, far, coupling[tiles.links]]
    if only is not None:
        arrays = [
            array.at[only].get(mode="fill", fill_value=0, wrap_negative_indices=False)
            for array in arrays
        ]
    total = jnp.zeros((len(layout.pattern.mirror), BLOCK, BLOCK, channels))
    (total,) = accumulated(one_tile, (total,), *arrays, size=TILES_AT_ONCE)
    # The last block collects the zeros between nodes that no cell or link couples.
    return total.at[-1].set(0.0)


@jax.jit
def symmetric(
    layout: Layout,
    inverse: Float[Array, "cells basis stencil"],
    own: Float[Array, "cells basis basis"],
    across: tuple[Links, Float[Array, "links basis basis 1"]] | None,
    only: Int[Array, " tiles"] | None,
) -> Float[Array, "blocks 4 4"]:
    """Σ_cells P_cᵀ G_c P_c + Σ_links (P_aᵀ G P_b + its transpose)."""
    left = inverse.swapaxes(1, 2)
    half = assemble(layout, left, (left @ own)[..., None] / 2, across, only)[..., 0]
    return half + layout.pattern.transpose(half)
