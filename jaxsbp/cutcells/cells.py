"""Cells and their faces. Each connected part of a leaf is a cell of its own.

Every process knows where all the cells lie. Their faces stay with the parts that cut them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import compact_order, distinct
from jaxsbp.core.part import Part
from jaxsbp.core.team import Team
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.collapse import remove_slivers
from jaxsbp.cutcells.facets import Facets
from jaxsbp.cutcells.leaves import CutLeaves, Markers
from jaxsbp.cutcells.partition import UNDIVIDED, Partition
from jaxsbp.cutcells.polyhedral.cells import clipped_cells
from jaxsbp.cutcells.polyhedral.chambers import Clipped
from jaxsbp.cutcells.polyhedral.operands import Operands
from jaxsbp.cutcells.polyhedral.rays import Rays
from jaxsbp.cutcells.polyhedral.shell import make_shell
from jaxsbp.cutcells.seams import on_seams
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import projected
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import HostGeometry

# Consecutive cells that are assembled together, as one dense product.
TILE = 8


def empty_domain() -> InputError:
    return InputError(
        "The domain is empty: no part of the box lies in the shape. A shape is where its level set "
        "is >= 0, so check the sign, the box and each ~."
    )


class Submesh(NamedTuple):
    """The faces that one part has cut. No other part has any of them.

    Attributes:
        faces: Those of the cut leaves' cells, which are simplices.
        squares: Those that the boundary does not cut. Each has one of the cells' `boxes` and its
            side in place of corners.
    """

    vertices: Vertices
    faces: Facets
    squares: Facets

    def renumbered(self, cell: np.ndarray) -> "Submesh":
        """With new numbers for the cells, which end with -1, and with no face within a cell."""
        both = (faces.renumbered(cell) for faces in self[1:])
        return Submesh(self.vertices, *(faces.take(faces.left != faces.right) for faces in both))


@dataclass(frozen=True)
class Cells:
    """The cells of the background mesh, on the host.

    Attributes:
        leaf: The leaf of the tree that each cell is part of.
        anchors: The origin of each cell's basis: its centroid, or else a point inside it.
        submeshes: That of each part of this process.
        boxes: The tree or, beside a polyhedron, the one that clips it.
        rays: If the domain has a polyhedron, those to its boundary before the tree clips it.
    """

    tree: Tree
    team: Team
    markers: Markers
    leaf: Int[np.ndarray, " cells"]
    anchors: Float[np.ndarray, "cells dim"]
    submeshes: list[Submesh]
    boxes: Tree
    rays: Rays | None

    @cached_property
    def widths(self) -> Float[np.ndarray, " cells"]:
        return self.tree.widths.max(axis=1)[self.leaf]

    def locate(self, points: Float[np.ndarray, "points dim"]) -> Int[np.ndarray, " points"]:
        """The cell that holds each point, or else the nearest."""
        leaf = self.tree.find(self.tree.grid.integers(points))
        cell = self.markers.cell_in_leaf(self.leaf, len(self.tree.level), leaf, points)
        if (lost := cell < 0).any():
            cell[lost] = KDTree(self.anchors).query(points[lost])[1]
        return cell

    def collected(self, function: Callable[[Submesh], Any]) -> Any:
        """The arrays that a function finds in the submeshes of all parts, laid end to end."""
        return self.team.joined(self.team.each(lambda _, own: function(own), self.submeshes))


def make_cells(
    geometry: HostGeometry,
    tree: Tree,
    size_field: SizeField,
    steep: bool,
    partition: Partition = UNDIVIDED,
) -> Cells:
    """Cut the leaves. With `steep`, faces keep to the band in which a level set has its slope."""
    cut = _polyhedral_cells if geometry.polyhedra else _simplicial_cells
    cells = cut(geometry, tree, size_field, steep, partition)
    if not cells.collected(lambda own: (own.faces.right < 0).any(keepdims=True)).any():
        raise empty_domain()
    return _in_order(cells)


def _simplicial_cells(
    geometry: HostGeometry, tree: Tree, size_field: SizeField, steep: bool, partition: Partition
) -> Cells:
    def cut(part: Part, leaves: np.ndarray) -> tuple[Any, ...]:
        own = CutLeaves.of(geometry, tree, size_field, part, leaves)
        faces, markers, leaf, anchors = own.numbered(geometry, tree)
        vertices, widths = own.vertices, tree.widths[leaf]
        del own
        vertices = projected(geometry, part, vertices, faces, widths.max(axis=1))
        if geometry.dim > 1:
            # The two sides of a seam must stay alike, so nothing on it collapses.
            free = (faces.right < 0) & ~on_seams(geometry, vertices.points, faces)
            vertices, faces = remove_slivers(
                geometry, part, vertices, faces, free, widths, size_field, steep
            )
        return vertices, faces, markers, leaf, anchors

    team, leaves = partition.team, partition.divided(tree.middles)
    vertices, faces, found, (leaf, *_), (anchors, *_) = zip(*team.each(cut, leaves), strict=True)
    markers, leaf = team.joined(found), np.append(leaf, np.flatnonzero(~tree.cut))
    anchors = np.concatenate([anchors, tree.middles[~tree.cut]])
    squares = team.each(lambda _, own: _uncut_faces(tree, markers, leaf, own), leaves)
    submeshes = list(map(Submesh, vertices, faces, squares))
    return Cells(tree, team, markers, leaf, anchors, submeshes, tree, None)


def _polyhedral_cells(
    geometry: HostGeometry, tree: Tree, size_field: SizeField, steep: bool, partition: Partition
) -> Cells:
    if (shell := make_shell(Operands(geometry, tree, size_field, steep, partition))) is None:
        raise empty_domain()
    boxes, leaf, anchors, clipped = clipped_cells(tree, shell, geometry.zero, partition)
    rays, widths = Rays(geometry, shell), tree.widths[leaf]

    def finish(part: Part, own: Clipped) -> tuple[Submesh, Markers]:
        vertices, faces = own.vertices, own.faces
        markers = rays.markers(part, own, leaf, anchors, widths.max(axis=1))
        wall = faces.right < 0
        curved = part.joined(distinct(faces.left[wall & ~geometry.is_flat(faces.surface)]))
        if len(curved):
            reach = np.broadcast_to(widths.max(), len(leaf))
            vertices = projected(geometry, part, vertices, faces, reach, curved_only=True)
            # Only curved faces fold, so slivers are removed from their cells alone.
            free = wall & np.isin(faces.left, curved) & ~on_seams(geometry, vertices.points, faces)
            vertices, faces = remove_slivers(
                geometry, part, vertices, faces, free, widths, size_field, steep
            )
        return Submesh(vertices, faces, own.squares), markers

    team = partition.team
    submeshes, markers = map(list, zip(*team.each(finish, clipped), strict=True))
    return Cells(tree, team, team.joined(markers), leaf, anchors, submeshes, boxes, rays)


def _uncut_faces(tree: Tree, markers: Markers, leaf: np.ndarray, own: np.ndarray) -> Facets:
    """The `squares` that a part's `own` leaves list."""
    below, above, sides = tree.faces(own)
    # Only a cut leaf has several cells, among which the middle of a face must choose.
    centres, near = np.zeros((len(sides), len(tree.grid.roots))), tree.cut[below] | tree.cut[above]
    centres[near] = tree.face_corners(*sides[near].T).mean(axis=1)
    left, right = (
        markers.cell_in_leaf(leaf, len(tree.level), end, centres) for end in (below, above)
    )
    return Facets.inner(sides, left, right).take((left >= 0) & (right >= 0))


def _in_order(cells: Cells) -> Cells:
    """Drop the cells whose faces have all merged away, and number the rest in compact tiles."""

    def with_faces(own: Submesh) -> np.ndarray:
        ends = np.concatenate([end for faces in own[1:] for end in (faces.left, faces.right)])
        return distinct(ends[ends >= 0]).astype(np.int32)

    kept = distinct(cells.collected(with_faces))
    order = kept[compact_order(cells.anchors[kept], TILE, cells.team)]
    number = np.full(len(cells.leaf) + 1, -1, np.int32)
    number[order] = np.arange(len(order))
    return replace(
        cells,
        markers=cells.markers.renumbered(number),
        leaf=cells.leaf[order],
        anchors=cells.anchors[order],
        submeshes=[own.renumbered(number) for own in cells.submeshes],
    )
