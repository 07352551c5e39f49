"""From operators to the arrays of the saved format, which have no padding."""

import json
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsbp.construction.operators import Operators
from jaxsbp.core.modules import replaced
from jaxsbp.core.numbering import spread
from jaxsbp.core.part import Part
from jaxsbp.core.polynomials import exponents
from jaxsbp.core.shards import warn_of_gathering
from jaxsbp.core.team import Team
from jaxsbp.cutcells.locator import Locator
from jaxsbp.files.archive import FORMAT, SCHEMA, Arrays, typed, write_archive
from jaxsbp.files.folders import Piece, write_folder
from jaxsbp.files.matrices import checked_operators
from jaxsbp.files.paths import PathLike, named_in_errors
from jaxsbp.files.saved_shapes import shape_arrays


def save(path: PathLike, ops: Operators) -> None:
    """Write operators to one .npz file or to a Zarr folder, from which `load` restores them.

    The format is versioned and holds no pickles, and NumPy alone can read the file. A file cannot
    hold a function, so a `LevelSet` in the domain is stored as samples on a grid; the matrices and
    the quadrature rules are stored exactly. An earlier save is replaced only by a complete one.

    Args:
        path: The file, which gets exactly this name. A name that ends in .zarr makes a folder, to
            which each part of the operators writes its own rows.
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
    team = Team(checked_operators(ops).skew[0].pattern.devices)
    with named_in_errors(path) as file:
        in_folder = file.suffix.lower() == ".zarr" and not file.is_file()
    whole, parts = _whole_arrays(ops), _part_arrays(ops, team)
    if in_folder:
        team.each(partial(_write_part, path, whole), parts)
        return
    cause = "A .npz file gathers the whole operators in each process"
    warn_of_gathering(team.devices, cause, "Name it .zarr.")
    arrays = team.each(lambda part, own: part.joined(own), parts)[0]
    cells, pairs = np.argsort(arrays["cells"]), np.lexsort(arrays["skew_nodes"].T[::-1])
    for name, (_, axes) in SCHEMA.items():
        if axes.startswith(("cells", "pairs")):
            arrays[name] = arrays[name][cells if axes.startswith("cells") else pairs]
    team.together(lambda: write_archive(path, whole | arrays))


def _write_part(path: PathLike, whole: Arrays, part: Part, own: Arrays) -> None:
    """The pairs go in the inner order, so that a part of any size finds its own in one run."""
    pairs = np.argsort(np.argsort(whole["order"])[own["skew_nodes"]].min(axis=1), kind="stable")
    pieces, texts = {}, {}
    for name, (kind, axes) in SCHEMA.items():
        if kind == "text":
            texts[name] = str(whole[name])
        elif name in whole:
            pieces[name] = Piece.of_whole(part, typed(name, whole[name]))
        else:
            values = typed(name, own[name][pairs] if axes.startswith("pairs") else own[name])
            pieces[name] = Piece(values, own["cells"] if axes.startswith("cells") else None)
    write_folder(part, path, FORMAT, pieces, texts)


def _whole_arrays(ops: Operators) -> Arrays:
    """Those that every process holds."""
    count, identity = len(ops.mass), np.eye(ops.dim)
    metric = (
        np.broadcast_to(identity, (count, *identity.shape)) if ops._metric is None else ops._metric
    )
    arrays = {
        "degree": ops.degree,
        "nodes": ops.nodes,
        "mass": ops.mass,
        "order": np.asarray(ops.skew[0].pattern.order)[:count],
        "box": [ops.domain.lower, ops.domain.upper],
        "periodic": ops.domain.periodic,
        "exponents": exponents(ops.degree, ops.dim),
        "boundary_names": json.dumps(ops.boundary._names),
        "node_metric": np.asarray(metric)[:count],
    }
    arrays |= _tree(ops._locator) | shape_arrays(ops.domain)
    return {name: np.asarray(array) for name, array in arrays.items()}


def _part_arrays(ops: Operators, team: Team) -> list[Arrays]:
    """Each part's rows of the others, in the numbers of the whole, with its list of `cells`."""
    pattern = ops.skew[0].pattern
    users = spread(ops.faces._layout.numbering, np.arange(len(pattern.order), dtype=np.int32))
    rules = (replaced(rule, _layout=None) for rule in (ops.boundary, ops.faces))
    found = []
    for pairs, nodes, cells, boundary, faces in team.get((ops._pairs(), users, ops._cells, *rules)):
        real, frames = pairs.skew.any(axis=1), cells.panels.frames
        number = np.arange(len(frames.live)) if frames.number is None else frames.number
        skew = {
            "skew_nodes": np.column_stack([pairs.i[real], pairs.j[real]]),
            "skew": pairs.skew[real],
        }
        found.append(
            skew | _cells(cells, nodes, number) | _rules(boundary, faces, cells.panels, number)
        )
    return found


def _cells(cells: Any, users: np.ndarray, number: np.ndarray) -> Arrays:
    panels, live, dim = cells.panels, cells.panels.frames.live, len(cells.origin)
    real = (panels.sign != 0) & live[panels.left]
    rows, width = cells.row[live], max(at.shape[1] for at in cells.stencils)
    nodes = [np.pad(at, [(0, 0), (0, width - at.shape[1])], "edge") for at in cells.stencils]
    fits = [np.pad(p, [(0, 0), (0, width - p.shape[1]), (0, 0)]) for p in cells.trace.inverses]
    sides = number[panels.left], np.where(panels.inner, number[panels.right], -1)
    metric = (
        np.tile(np.eye(dim), (len(live), 1, 1))
        if cells.bases.metric is None
        else cells.bases.metric
    )
    return {
        "cells": number[live],
        "cell_nodes": users[np.concatenate(nodes)[rows]],
        "cell_fit": np.concatenate(fits)[rows].swapaxes(1, 2),
        "cell_anchor": cells.bases.anchor[live],
        "cell_width": cells.bases.width[live],
        "cell_radius": cells.radius[live],
        "cell_metric": metric[live],
        "panel_cells": np.column_stack(sides)[real],
        "panel_points": cells.quadrature.points[real],
        "panel_normals": cells.quadrature.normals[real],
    }


def _rules(rule: Any, faces: Any, panels: Any, number: np.ndarray) -> Arrays:
    walls, real = panels.walls, faces._links.left != faces._links.right

    def by_wall(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(walls.live), -1, *values.shape[1:])[walls.live]

    return {
        "boundary_cell": number[walls.cell[walls.live]],
        "boundary_label": by_wall(rule._labels)[:, 0],
        "boundary_points": by_wall(rule.points),
        "boundary_weights": by_wall(rule.weights),
        "boundary_normals": by_wall(rule.normals),
        "boundary_basis": rule._trace.values[walls.live, 0],
        "face_cells": number[np.column_stack([faces._links.left, faces._links.right])[real]],
        "face_points": faces.points[real],
        "face_weights": faces.weights[real],
        "face_basis": faces._trace.values[real, :, 0],
        "face_shrink": np.ones(real.sum()) if faces._shrink is None else faces._shrink[real],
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
