"""Sums of cell terms, assembled by one dense product for each tile of cells."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.core.chunks import accumulated
from jaxsbp.cutcells.cells import TILE
from jaxsbp.linalg.pattern import BLOCK, Pattern
from jaxsbp.linalg.strips import IN_BOUNDS
from jaxsbp.stencils.layout import Layout, Tiles

# Tiles per chunk. Their dense products then fit in the second-level cache.
TILES_AT_ONCE = 16

Inverses = tuple[Float[Array, "rows fit basis"], ...]
Terms = Callable[..., tuple[Float[Array, "stencil basis"], Float[Array, "stencil channels basis"]]]


class Across(NamedTuple):
    """Pᵀ of each group, and a function from a link's number to its G (right, channels, left)."""

    inverses: Inverses
    coupling: Partial


def product(a: Float[Array, "rows inner"], b: Float[Array, "inner ..."]) -> Array:
    """ab, for the small matrices of one cell."""
    return jnp.tensordot(a, b, axes=1)


def by_tile(arrays: Any) -> Any:
    return jax.tree.map(lambda a: a.reshape(len(a) // TILE, TILE, *a.shape[1:]), arrays)


def assemble(
    pattern: Pattern,
    terms: Terms,
    groups: Sequence[tuple[Tiles, Any]],
    across: Across | None = None,
) -> tuple[Float[Array, "blocks 4 4"], ...]:
    """X = Σ_cells L_c Y_cᵀ + Σ_links P_aᵀ G P_b for each channel, where L = Pᵀ if there are links.

    Each group comes with arrays (tiles, TILE, ...), from which `terms` gives one cell's L and Y.
    Their rows belong to the first nodes of its stencil. This is one part's share of the sum, which
    `Pattern.summed` adds to the others'.
    """
    _, own = jax.eval_shape(terms, *jax.tree.map(_one_cell, groups[0][1]))
    shapes = ((len(pattern.mirror), BLOCK, BLOCK),) * own.shape[1]
    function = partial(_tile_terms, terms, across)
    totals = accumulated(function, shapes, groups, size=TILES_AT_ONCE)
    # The last block collects the zeros between nodes that no cell or link couples.
    return tuple(total.at[-1].set(0.0) for total in totals)


def _one_cell(tiles: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(tiles.shape[2:], tiles.dtype)


def _tile_terms(
    terms: Terms, across: Across | None, tile: Tiles, data: Any
) -> tuple[tuple[Array, Array], ...]:
    """For each channel, the numbers of one tile's blocks and what it adds to them."""
    height, breadth = tile.targets.shape
    breadth = height if across is None else breadth

    def spread(blocks: int, *parts: tuple[Any, Any, Array]) -> Array:
        """A row for each of the tile's nodes and each of its cells."""
        total = jnp.zeros((BLOCK * blocks * TILE, *parts[0][2].shape[2:]))
        for nodes, cells, values in parts:
            # A node that lies beyond these blocks is no part of its cell's fit, and adds zero.
            nodes = jnp.minimum(nodes[:, : values.shape[1]], BLOCK * blocks - 1)
            rows = TILE * nodes.astype(np.int32) + cells[:, None]
            total = total.at[rows].add(values, **IN_BOUNDS)
        return total.reshape(BLOCK * blocks, TILE, *total.shape[1:])

    left, own = jax.vmap(terms)(*data)
    cells = np.arange(TILE, dtype=np.int32)
    parts = [(tile.own, cells, own)]
    if across is not None:
        far = _rows_of(across.inverses, tile.right, tile.across.shape[1])
        values = jax.vmap(product)(far, jax.vmap(across.coupling)(tile.links))
        parts.append((tile.across, tile.left, values))
    rows, columns = spread(height, (tile.own, cells, left)), spread(breadth, *parts)
    dense = (jnp.einsum("rti,sti->rs", rows, part) for part in jnp.unstack(columns, axis=2))
    shape, targets = (height, BLOCK, breadth, BLOCK), tile.targets[:, :breadth]
    return tuple((targets, matrix.reshape(shape).swapaxes(1, 2)) for matrix in dense)


def _rows_of(groups: Inverses, rows: Array, width: int) -> Float[Array, "rows stencil basis"]:
    """Rows that are counted through all groups, cut or padded with zeros to one width."""
    found = None
    for group in groups:
        part = group[rows.clip(0, len(group) - 1), :width]
        part = jnp.pad(part, [(0, 0), (0, width - part.shape[1]), (0, 0)])
        found = part if found is None else jnp.where(rows[:, None, None] < 0, found, part)
        rows = rows - len(group)
    assert found is not None
    return found


class Penalty(NamedTuple):
    """Σ_cells (PᵀGP + (I - VP)ᵀW(I - VP)) + Σ_links (P_aᵀ G P_b + its transpose).

    Attributes:
        own: G of each cell, through all groups.
        coupling: A link's G, as in `Across`.
        misfit: V and the diagonal of W, for each group.
    """

    own: Float[Array, "rows basis basis"] | None = None
    coupling: Partial | None = None
    misfit: tuple[tuple[Array, Array], ...] | None = None


def _half_of(inverse: Array, own: Any, misfit: Any = None) -> tuple[Array, Array]:
    """The factors of X = Pᵀ(½Pᵀ(G + VᵀWV) - WV)ᵀ, with which a cell's term is W + X + Xᵀ."""
    if misfit is None:
        return inverse, product(inverse, own)[:, None] / 2
    vandermonde, weights = misfit
    weighted = weights[:, None] * vandermonde
    inner = product(vandermonde.T, weighted)
    return inverse, (product(inverse, inner if own is None else own + inner) / 2 - weighted)[
        :, None
    ]


def penalty_blocks(
    layout: Layout, nodes: tuple[Array, ...], inverses: Inverses, penalty: Penalty
) -> Float[Array, "blocks 4 4"]:
    """The matrix of a penalty, in one assembly, within a part. `nodes` are those of a `Trace`."""
    pattern, groups, start = layout.pattern, [], 0
    for k, (tiles, inverse) in enumerate(zip(layout.tiles, inverses, strict=True)):
        own = None if penalty.own is None else penalty.own[start : start + len(inverse)]
        groups.append((tiles, by_tile((inverse, own, penalty.misfit and penalty.misfit[k]))))
        start += len(inverse)
    across = None if penalty.coupling is None else Across(inverses, penalty.coupling)
    (half,) = assemble(pattern, _half_of, groups, across)
    blocks = pattern.summed(half + pattern.mirrored(half))
    if penalty.misfit is None:
        return blocks
    diagonal = summed_at(nodes, (weights for _, weights in penalty.misfit), layout.reached)
    return pattern.plus_diagonal(blocks, layout.to_rows(diagonal))


def summed_at(nodes: Iterable[Array], values: Iterable[Array], size: int) -> Array:
    """At each of `size` nodes, the sum of its values in all the stencils of all groups."""
    total = jnp.zeros(size)
    for at, part in zip(nodes, values, strict=True):
        total = total.at[at].add(part, **IN_BOUNDS)
    return total


def on_walls(
    layout: Layout, inverse: Float[Array, "rows stencil basis"], own: Array
) -> Float[Array, "blocks 4 4"]:
    """Σ P_cᵀ G_c P_c over the boundary's cells, which all lie in the last group."""
    only = layout.wall_tiles
    tiles, data = jax.tree.map(lambda a: a[only], (layout.tiles[-1], by_tile((inverse, 2 * own))))
    tiles = tiles._replace(targets=jnp.where(only[:, None, None] < 0, -1, tiles.targets))
    return layout.pattern.summed(assemble(layout.pattern, _half_of, [(tiles, data)])[0])
