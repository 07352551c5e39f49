"""Cells and their faces. Each connected part of a leaf is a cell of its own."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import compact_order, components, group_argmax, matching_pairs
from jaxsbp.core.team import WHOLE, Team
from jaxsbp.cutcells.collapse import EdgeCollapses
from jaxsbp.cutcells.cutting import cut_simplices
from jaxsbp.cutcells.facets import Facets, domain_faces, merge_singular
from jaxsbp.cutcells.polyhedral.operands import Operands
from jaxsbp.cutcells.polyhedral.parts import clipped_cells
from jaxsbp.cutcells.polyhedral.rays import Rays
from jaxsbp.cutcells.polyhedral.shell import Limits, Shell, make_shell
from jaxsbp.cutcells.projection import project
from jaxsbp.cutcells.seams import on_seams
from jaxsbp.cutcells.simplices import Simplices, triangulate
from jaxsbp.cutcells.tolerances import SizeField, boundary_tolerance
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import curved_constraints, vertex_constraints
from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.host import HostGeometry

# Consecutive cells that are assembled together, as one dense product.
TILE = 8


def empty_domain() -> InputError:
    return InputError(
        "The domain is empty: no part of the box lies in the shape. A shape is where its level set "
        "is >= 0, so check the sign, the box and each ~."
    )


@dataclass(frozen=True)
class Parts:
    """The inside simplices of the cut leaves, and the cell of each."""

    simplices: Simplices
    cell: Int[np.ndarray, " simplices"]

    def renumbered(self, cell: np.ndarray) -> "Parts":
        """The parts with new numbers for their cells, less those whose number is -1."""
        kept = cell[self.cell] >= 0
        return Parts(self.simplices.take(kept), cell[self.cell[kept]])


@dataclass(frozen=True)
class Cells:
    """The cells of the background mesh, on the host.

    Attributes:
        leaf: The leaf of the tree that each cell is part of.
        anchors: The origin of each cell's basis: its centroid, or else a point inside it.
        faces: The faces of the cut leaves' cells, which are simplices that index `points`.
        squares: The faces that the boundary does not cut. Each has a leaf of `boxes` and its side
            in place of corners, which `with_corners` supplies.
        boxes: The tree or, beside a polyhedron, the one that clips it.
        singular: The vertices at which a level set has no normal.
        shell: If the domain has a polyhedron, its boundary before the tree clips it.
        combinations: For each point of the boundary, the joints of the shell and their weights.
    """

    tree: Tree
    parts: Parts
    leaf: Int[np.ndarray, " cells"]
    anchors: Float[np.ndarray, "cells dim"]
    points: Float[np.ndarray, "vertices dim"]
    faces: Facets
    squares: Facets
    boxes: Tree
    singular: Int[np.ndarray, " singular"]
    shell: Shell | None = field(default=None, kw_only=True)
    combinations: tuple[np.ndarray, ...] = field(default=(), kw_only=True)

    @cached_property
    def widths(self) -> Float[np.ndarray, " cells"]:
        return self.tree.widths.max(axis=1)[self.leaf]

    def locate(self, points: Float[np.ndarray, "points dim"]) -> Int[np.ndarray, " points"]:
        """The cell that holds each point, or else the nearest."""
        leaf = self.tree.find(self.tree.grid.integers(points))
        cell = _cell_in_leaf(self.parts, self.leaf, len(self.tree.level), leaf, points)
        if (lost := cell < 0).any():
            cell[lost] = KDTree(self.anchors).query(points[lost])[1]
        return cell

    def with_corners(self, squares: Facets) -> tuple[Float[np.ndarray, "vertices dim"], Facets]:
        """`points` with the corners of some of the `squares` added, and those faces."""
        corners = self.boxes.face_corners(*squares.corners.T)
        numbers = len(self.points) + np.arange(corners[..., 0].size).reshape(corners.shape[:2])
        points = np.concatenate([self.points, corners.reshape(-1, self.points.shape[1])])
        return points, squares._replace(corners=numbers)


def make_cells(
    geometry: HostGeometry, tree: Tree, size_field: SizeField, steep: bool, team: Team = WHOLE
) -> Cells:
    """Cut the leaves. With `steep`, faces keep to the band in which a level set has its slope."""
    if geometry.polyhedra:
        return _polyhedral_cells(geometry, tree, size_field, steep, team)
    if not tree.cut.any():
        raise empty_domain()
    simplices, singular, singular_widths = triangulate(geometry, tree, size_field, team)
    simplices = cut_simplices(geometry, simplices)
    inside = evaluate(geometry.formula, simplices.signs) > 0
    merged, singular = merge_singular(geometry, simplices.points, singular, singular_widths)
    faces = domain_faces(geometry, simplices, inside).merged(merged)
    cell, leaf, anchors = _number_cells(geometry, tree, simplices, faces, inside, team)
    parts = Parts(simplices, np.arange(len(inside))).renumbered(cell)
    faces = faces.renumbered(cell)
    faces = faces.take((faces.left != faces.right) & (faces.left >= 0))

    boundary, widths = faces.boundary, tree.widths.max(axis=1)[leaf]
    if not len(boundary.left):
        raise empty_domain()
    vertices, ids, _ = vertex_constraints(geometry, simplices.points, boundary, singular)
    points, max_move = simplices.points.copy(), np.zeros(len(simplices.points))
    max_move[boundary.corners] = widths[boundary.left, None]
    points[vertices] = project(geometry, points[vertices], ids, max_move[vertices])
    if geometry.dim > 1:
        # The two sides of a seam must stay alike, so nothing on it collapses.
        seam = on_seams(geometry, points, boundary)
        fixed = np.union1d(singular, boundary.corners[seam]).astype(int)
        if not seam.all():
            collapses = EdgeCollapses(geometry, points, boundary.take(~seam), fixed, steep)
            faces = faces.merged(collapses.remove_slivers(tree.widths[leaf], size_field, team))

    squares = _uncut_faces(tree, parts, leaf, team)
    cells = Cells(tree, parts, leaf, anchors, points, faces, squares, tree, singular)
    return _in_order(cells, team)


def _polyhedral_cells(
    geometry: HostGeometry, tree: Tree, size_field: SizeField, steep: bool, team: Team
) -> Cells:
    if (shell := make_shell(Operands(geometry, tree, size_field, steep, team))) is None:
        raise empty_domain()
    clipped = clipped_cells(tree, shell, geometry.zero, team)
    leaf, anchors, points, faces, squares, boxes, _, pieces = clipped
    if not len(leaf):
        raise empty_domain()
    rays, widths = Rays(geometry, shell), tree.widths.max(axis=1)[leaf]
    parts = Parts(*rays.markers(clipped, widths))
    if (curved := ~geometry.is_flat(faces.surface) & (faces.right < 0)).any():
        vertices, ids, _ = curved_constraints(geometry, points, faces.boundary, shell.singular)
        points[vertices] = project(geometry, points[vertices], ids, widths.max())
        # Only curved faces fold, so slivers are removed from their cells alone.
        near = np.isin(faces.left, faces.left[curved]) & (faces.right < 0)
        near &= ~on_seams(geometry, points, faces)
        fixed = np.union1d(shell.singular, faces.corners[~near & (faces.right < 0)])
        collapses = EdgeCollapses(geometry, points, faces.take(near), fixed, steep)
        faces = faces.merged(collapses.remove_slivers(tree.widths[leaf], size_field, team))
    limits = Limits.joined(shell.limits, rays.collisions(points, faces.boundary, widths))
    cells = Cells(tree, parts, leaf, anchors, points, faces, squares, boxes, shell.singular)
    shell, combinations = shell._replace(limits=limits), (pieces.parents, pieces.weights)
    return _in_order(replace(cells, shell=shell, combinations=combinations), team)


def _uncut_faces(tree: Tree, parts: Parts, leaf: np.ndarray, team: Team) -> Facets:
    """The `squares` of `Cells`."""
    below, above, sides = tree.faces(team)
    # Only a cut leaf has several cells, among which the middle of a face must choose.
    centres, near = np.zeros((len(sides), len(tree.grid.roots))), tree.cut[below] | tree.cut[above]
    centres[near] = tree.face_corners(*sides[near].T).mean(axis=1)
    leaves, ones = len(tree.level), np.ones(len(sides), np.int8)
    left, right = (_cell_in_leaf(parts, leaf, leaves, end, centres) for end in (below, above))
    return Facets(sides, ones, left, right, -ones, 0 * ones).take((left >= 0) & (right >= 0))


def _number_cells(
    geometry: HostGeometry,
    tree: Tree,
    simplices: Simplices,
    faces: Facets,
    inside: np.ndarray,
    team: Team,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell of each simplex or -1, then a last -1; and the leaf and the anchor of each cell."""
    inner = faces.take(faces.right >= 0)
    local = simplices.leaf[inner.left] == simplices.leaf[inner.right]
    part = components(inner.left[local], inner.right[local], len(inside))[inside]
    piece = components(inner.left, inner.right, len(inside))[inside]
    simplices, part = simplices.take(inside), np.unique(part, return_inverse=True)[1]
    volume = np.abs(simplices.volumes()) + 1e-300
    centres = simplices.points[simplices.corners].mean(axis=1)
    total = np.bincount(part, volume)
    centroids = np.stack([np.bincount(part, volume * x) / total for x in centres.T], axis=1)
    # Shares are rounded, so that round-off decides no choice between mirror images.
    largest = group_argmax(part, np.round(volume / total[part], 6))
    depth = team.divided(lambda rows: simplices.take(rows).depth(centroids[part[rows]]), len(part))
    holds_centroid = np.bincount(part, depth >= -geometry.zero) > 0
    anchors = np.where(holds_centroid[:, None], centroids, centres[largest])
    # What merging or round-off leaves behind within the boundary's tolerance is dropped.
    widths = tree.widths[simplices.leaf[largest]]
    min_volume = boundary_tolerance(widths, geometry.zero, geometry.dim).prod(axis=1)
    real = np.bincount(piece, volume)[piece[largest]] > min_volume
    whole = np.flatnonzero(~tree.cut)
    leaf = np.concatenate([simplices.leaf[largest][real], whole])
    anchors = np.concatenate([anchors[real], tree.centres[tree.leaf >= 0][whole]])
    cell = np.full(len(inside) + 1, -1)
    cell[np.flatnonzero(inside)] = np.where(real, np.cumsum(real) - 1, -1)[part]
    return cell, leaf, anchors


def _in_order(cells: Cells, team: Team) -> Cells:
    """Drop the cells whose faces have all merged away, and number the rest in compact tiles."""
    both = cells.faces, cells.squares
    ends = np.concatenate([end for faces in both for end in (faces.left, faces.right)])
    kept = np.flatnonzero(np.bincount(ends + 1)[1:])
    order = kept[compact_order(cells.anchors[kept], TILE, team)]
    number = np.full(len(cells.leaf) + 1, -1, np.int32)
    number[order] = np.arange(len(order))
    faces, squares = (faces.renumbered(number) for faces in both)
    parts, leaf, anchors = cells.parts.renumbered(number), cells.leaf[order], cells.anchors[order]
    return replace(cells, parts=parts, leaf=leaf, anchors=anchors, faces=faces, squares=squares)


def _cell_in_leaf(
    parts: Parts, cell_leaf: np.ndarray, leaves: int, leaf: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The part of a given leaf that each point lies deepest in, or -1 if the leaf has none."""
    only = np.full(leaves + 1, -1)
    only[cell_leaf] = np.arange(len(cell_leaf))
    cell = only[leaf]
    split = np.flatnonzero(np.bincount(cell_leaf, minlength=leaves + 1)[leaf] > 1)
    near = np.flatnonzero(np.isin(parts.simplices.leaf, leaf[split]))
    normal, offset = parts.simplices.take(near).planes()
    query, rows = matching_pairs(parts.simplices.leaf[near], leaf[split])
    depth = (np.vecdot(normal[rows], points[split[query], None]) - offset[rows]).min(axis=1)
    cell[split] = parts.cell[near[rows[group_argmax(query, depth)]]]
    return cell
