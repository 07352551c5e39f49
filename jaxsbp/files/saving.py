"""From operators to the arrays of the saved format, which have no padding."""

import json
from typing import Any

import jax
import numpy as np

from jaxsbp.construction.operators import Operators
from jaxsbp.core.polynomials import exponents
from jaxsbp.cutcells.locator import Locator
from jaxsbp.files.archive import Arrays, even_metrics, write_archive
from jaxsbp.files.matrices import checked_operators
from jaxsbp.files.paths import PathLike
from jaxsbp.files.saved_shapes import shape_arrays


def save(path: PathLike, ops: Operators) -> None:
    """Write operators to one .npz file, from which `load` restores them.

    The format is versioned, holds no pickles, and can be read by NumPy alone. A file cannot hold a
    function, so a `LevelSet` in the domain is stored as samples on a grid; the matrices and the
    quadrature rules are stored exactly. An existing file is replaced only by a complete one.

    Args:
        path: The file, which gets exactly this name.
        ops: One set of operators, outside `jit`, `grad` and `vmap`.

    Raises:
        InputError: The file cannot be written, or `ops` is traced or batched.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> sbp.save("square.npz", ops)
        >>> sbp.load("square.npz").degree
        2
    """
    pairs = jax.device_get(checked_operators(ops).pairs)
    real = np.flatnonzero(pairs.skew.any(axis=1))
    real = real[np.lexsort((pairs.j[real], pairs.i[real]))]
    ops = jax.device_get(ops)
    arrays = {
        "degree": np.array(ops.degree),
        "nodes": ops.nodes,
        "mass": ops.mass,
        "order": ops.skew[0].pattern.order[: len(ops.mass)],
        "skew_nodes": np.column_stack([pairs.i[real], pairs.j[real]]),
        "skew": pairs.skew[real],
        "box": np.array([ops.domain.lower, ops.domain.upper]),
        "periodic": np.array(ops.domain.periodic),
        "exponents": exponents(ops.degree, ops.dim),
    }
    arrays |= _cells(ops) | _rules(ops) | _tree(ops._locator) | shape_arrays(ops.domain)
    arrays |= even_metrics(arrays) if ops._metric is None else _metrics(ops)
    write_archive(path, jax.tree.map(np.asarray, arrays))


def _cells(ops: Operators) -> dict:
    cells, panels = ops._cells, ops._cells.panels
    live, real = panels.frames.live, panels.sign != 0
    rows, width = cells.row[live], max(at.shape[1] for at in cells.stencils)
    nodes = [np.pad(at, [(0, 0), (0, width - at.shape[1])], "edge") for at in cells.stencils]
    fits = [np.pad(p, [(0, 0), (0, width - p.shape[1]), (0, 0)]) for p in cells.trace.inverses]
    return {
        "cell_nodes": np.concatenate(nodes)[rows],
        "cell_fit": np.concatenate(fits)[rows].swapaxes(1, 2),
        "cell_anchor": cells.bases.anchor[live],
        "cell_width": cells.bases.width[live],
        "cell_radius": cells.radius[live],
        "panel_cells": np.column_stack([panels.left, np.where(panels.inner, panels.right, -1)])[
            real
        ],
        "panel_points": cells.quadrature.points[real],
        "panel_normals": cells.quadrature.normals[real],
    }


def _rules(ops: Operators) -> dict:
    rule, faces, walls = ops.boundary, ops.faces, ops._cells.panels.walls
    real = faces._links.left != faces._links.right

    def by_wall(values: jax.Array) -> jax.Array:
        return values.reshape(len(walls.live), -1, *values.shape[1:])[walls.live]

    return {
        "boundary_cell": walls.cell[walls.live],
        "boundary_label": by_wall(rule._labels)[:, 0],
        "boundary_points": by_wall(rule.points),
        "boundary_weights": by_wall(rule.weights),
        "boundary_normals": by_wall(rule.normals),
        "boundary_basis": rule._trace.values[walls.live, 0],
        "boundary_names": json.dumps(rule._names),
        "face_cells": np.column_stack([faces._links.left, faces._links.right])[real],
        "face_points": faces.points[real],
        "face_weights": faces.weights[real],
        "face_basis": faces._trace.values[real, :, 0],
    }


def _metrics(ops: Any) -> dict:
    cells, links = ops._cells, ops.faces._links
    return {
        "node_metric": ops._metric[: len(ops.mass)],
        "cell_metric": cells.bases.metric[cells.panels.frames.live],
        "face_shrink": ops.faces._shrink[links.left != links.right],
    }


def _tree(locator: Locator) -> Arrays:
    tree = jax.tree.map(np.asarray, locator)
    boxes = tree.roots.prod() + ((tree.first_child >= 0).sum() << len(tree.roots))
    box = np.repeat(np.arange(len(tree.cell)), np.diff(tree.first_simplex))
    return {
        "tree_roots": tree.roots,
        "tree_planes": np.concatenate(
            [p[: n + 1] for p, n in zip(tree.planes, tree.roots, strict=True)]
        ),
        "tree_child": tree.first_child[:boxes],
        "tree_cell": tree.cell[:boxes],
        "simplex_box": box,
        "simplex_cell": tree.simplex_cell[: len(box)],
        "simplex_sides": tree.walls[: len(box)],
    }
