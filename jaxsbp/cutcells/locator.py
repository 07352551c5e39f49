"""The cell that holds a point, found on the device so that points may be traced."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import padded_rows
from jaxsbp.core.padding import AnyArray, padded, padded_size
from jaxsbp.cutcells.cells import Cells


class Locator(eqx.Module):
    """The tree, in fractions of the box. A leaf of several cells has a row of their simplices."""

    planes: Float[AnyArray, "dim planes"]
    roots: Int[AnyArray, " dim"]
    first_child: Int[AnyArray, " boxes"]
    cell: Int[AnyArray, " boxes"]
    row: Int[AnyArray, " boxes"]
    simplices: Int[AnyArray, "split most"]
    walls: Float[AnyArray, "simplices corners coefficients"]
    simplex_cell: Int[AnyArray, " simplices"]

    def __call__(self, x: Float[Array, " dim"]) -> Int[Array, ""]:
        dim = len(x)
        numbers = jnp.arange(self.planes.shape[1], dtype=float)
        t = jax.vmap(jnp.interp, (0, 0, None))(x, self.planes, numbers)
        root = jnp.minimum(t.astype(int), self.roots - 1)
        strides = jnp.cumprod(self.roots[::-1])[::-1] // self.roots

        def descend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            box, t = state
            upper = t >= 0.5
            return self.first_child[box] + upper @ (1 << np.arange(dim)[::-1]), 2 * t - upper

        box, _ = jax.lax.while_loop(
            lambda s: self.first_child[s[0]] >= 0, descend, (root @ strides, t - root)
        )
        candidates = self.simplices[self.row[box]]
        depth = (self.walls[candidates] @ jnp.append(x, 1.0)).min(axis=1)
        deepest = candidates[jnp.argmax(jnp.where(candidates < 0, -jnp.inf, depth))]
        return jnp.where(self.row[box] < 0, self.cell[box], self.simplex_cell[deepest])


def make_locator(cells: Cells, extent: np.ndarray, min_cells: int) -> Locator:
    tree, parts, leaves = cells.tree, cells.parts, len(cells.tree.level)
    only = np.full(leaves + 1, -1)
    only[cells.leaf] = np.arange(len(cells.leaf))
    cell = only[tree.leaf]
    # The boundary may bulge into a box that holds no cell.
    if (lost := (cell < 0) & (tree.first_child < 0)).any():
        cell[lost] = KDTree(cells.anchors).query(tree.centres[lost])[1]
    split = np.bincount(cells.leaf, minlength=leaves + 1) > 1
    row = np.where(split, np.cumsum(split) - 1, -1)
    rows = np.flatnonzero(split[parts.simplices.leaf])
    rows = rows[np.argsort(parts.simplices.leaf[rows], kind="stable")]
    groups = row[parts.simplices.leaf[rows]]
    normal, offset = parts.simplices.take(rows).planes()
    walls = np.concatenate([normal * extent, -offset[..., None]], axis=2)
    shape = padded_size(split.sum()), padded_size(np.bincount(groups).max(initial=1))
    boxes = padded_size(len(cell), 4 * min_cells)
    planes = padded_size(tree.grid.roots.max() + 1, 32)
    return Locator(
        planes=np.stack([padded(axis / axis[-1], planes, 2.0) for axis in tree.grid.planes]),
        roots=tree.grid.roots,
        first_child=padded(tree.first_child, boxes, -1),
        cell=padded(cell.astype(np.int32), boxes),
        row=padded(row[tree.leaf].astype(np.int32), boxes, -1),
        simplices=padded_rows(groups, np.arange(len(rows)), shape, -1),
        walls=padded(walls, padded_size(len(rows))),
        simplex_cell=padded(parts.cell[rows].astype(np.int32), padded_size(len(rows))),
    )
