"""The cell that holds a point, found on the device so that points may be traced."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.padding import AnyArray, padded, padded_size
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.merging import MergedCells
from jaxsbp.cutcells.simplices import face_planes


class Locator(eqx.Module):
    """The tree, in fractions of the box.

    A leaf of several cells lists their simplices, from its `first_simplex` to that of the next box.
    """

    planes: Float[AnyArray, "dim planes"]
    roots: Int[AnyArray, " dim"]
    first_child: Int[AnyArray, " boxes"]
    cell: Int[AnyArray, " boxes"]
    first_simplex: Int[AnyArray, " boxes+1"]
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

        def deeper(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            depth = (self.walls[k] @ jnp.append(x, 1.0)).min()
            return jnp.where(depth > best[1], self.simplex_cell[k], best[0]), jnp.fmax(
                depth, best[1]
            )

        first, last = self.first_simplex[box], self.first_simplex[box + 1]
        return jax.lax.fori_loop(first, last, deeper, (self.cell[box], -jnp.inf))[0]


def make_locator(cells: Cells, extent: np.ndarray, min_cells: int) -> Locator:
    if isinstance(cells, MergedCells):
        small, number = make_locator(cells.small, extent, min_cells), cells.number.astype(np.int32)
        return replace(small, cell=number[small.cell], simplex_cell=number[small.simplex_cell])
    tree, markers, leaves = cells.tree, cells.markers, len(cells.tree.level)
    only = np.full(leaves + 1, -1)
    only[cells.leaf] = np.arange(len(cells.leaf))
    cell = only[tree.leaf]
    # The boundary may bulge into a box that holds no cell.
    if (lost := (cell < 0) & (tree.first_child < 0)).any():
        cell[lost] = KDTree(cells.anchors).query(tree.centres[lost])[1]
    split = np.bincount(cells.leaf, minlength=leaves + 1) > 1
    rows = np.flatnonzero(split[markers.leaf])
    box = np.zeros(leaves + 1, int)
    box[tree.leaf] = np.arange(len(tree.leaf))
    normal, offset = face_planes(markers.corners[rows])
    walls = np.concatenate([normal * extent, -offset[..., None]], axis=2)
    planes = [axis / axis[-1] for axis in tree.grid.planes]
    simplices = box[markers.leaf[rows]], walls, markers.cell[rows]
    return padded_locator(planes, tree.first_child, cell, simplices, min_cells)


def padded_locator(
    planes: list[np.ndarray],
    first_child: np.ndarray,
    cell: np.ndarray,
    simplices: tuple[np.ndarray, np.ndarray, np.ndarray],
    min_cells: int,
) -> Locator:
    """`simplices` has the box, the walls and the cell of each."""
    order = np.argsort(simplices[0], kind="stable")
    box, walls, simplex_cell = (array[order] for array in simplices)
    roots = np.array([len(axis) - 1 for axis in planes])
    boxes, rows = padded_size(len(cell), 4 * min_cells), padded_size(len(box), min_cells)
    return Locator(
        planes=np.stack([padded(axis, padded_size(roots.max() + 1, 32), 2.0) for axis in planes]),
        roots=roots,
        first_child=padded(first_child.astype(int), boxes, -1),
        cell=padded(cell.astype(np.int32), boxes),
        first_simplex=np.searchsorted(box, np.arange(boxes + 1)),
        walls=padded(walls, rows),
        simplex_cell=padded(simplex_cell.astype(np.int32), rows),
    )
