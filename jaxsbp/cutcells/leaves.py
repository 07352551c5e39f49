"""One part's cut leaves, divided into cells by simplices."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import components, group_argmax, matching_pairs
from jaxsbp.core.part import Part
from jaxsbp.cutcells.border import Border, Vertices
from jaxsbp.cutcells.cutting import cut_simplices
from jaxsbp.cutcells.facets import Facets, domain_faces, merge_singular
from jaxsbp.cutcells.simplices import Simplices, face_planes, triangulate
from jaxsbp.cutcells.tolerances import SizeField, boundary_tolerance
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.vertices import key_pairs, pair_keys
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.host import HostGeometry, Points


class Markers(NamedTuple):
    """Simplices that tell the cells of one leaf apart, with the leaf and the cell of each."""

    corners: Float[np.ndarray, "markers corners dim"]
    leaf: Int[np.ndarray, " markers"]
    cell: Int[np.ndarray, " markers"]

    def renumbered(self, cell: np.ndarray) -> "Markers":
        """In the order of new numbers for their cells, less those whose number is -1."""
        rows = np.argsort(cell[self.cell], kind="stable")
        rows = rows[cell[self.cell[rows]] >= 0]
        return Markers(self.corners[rows], self.leaf[rows], cell[self.cell[rows]])

    def cell_in_leaf(
        self, cell_leaf: np.ndarray, leaves: int, leaf: np.ndarray, points: Points
    ) -> Int[np.ndarray, " points"]:
        """The cell of a given leaf that each point lies deepest in, or -1 if the leaf has none."""
        only = np.full(leaves + 1, -1, np.int32)
        only[cell_leaf] = np.arange(len(cell_leaf))
        cell = only[leaf]
        split = np.flatnonzero(np.bincount(cell_leaf, minlength=leaves + 1)[leaf] > 1)
        near = np.flatnonzero(np.isin(self.leaf, leaf[split]))
        normal, offset = face_planes(self.corners[near])
        query, rows = matching_pairs(self.leaf[near], leaf[split])
        depth = (np.vecdot(normal[rows], points[split[query], None]) - offset[rows]).min(axis=1)
        cell[split] = self.cell[near[rows[group_argmax(query, depth)]]]
        return cell


class CutLeaves(NamedTuple):
    """A part's simplices, and the faces of those that are `inside`.

    A face lies between two simplices, of which the right one may be a ghost. `border` finds those.
    """

    simplices: Simplices
    inside: Bool[np.ndarray, " simplices"]
    faces: Facets
    border: Border

    @staticmethod
    def of(
        geometry: HostGeometry, tree: Tree, size_field: SizeField, part: Part, leaves: np.ndarray
    ) -> "CutLeaves":
        own, *singular = triangulate(geometry, tree, leaves[tree.cut[leaves]], size_field, part)
        own = cut_simplices(geometry, own, part)
        border = Border(part, own.vertices, own.corners)
        every = own.with_ghosts(border)
        inside, count = evaluate(geometry.formula, every.signs) > 0, len(own.leaf)
        faces = domain_faces(geometry, every, inside, count)
        vertices, merged = merge_singular(geometry, part, own, *singular)
        own = own._replace(vertices=vertices)
        return CutLeaves(own, inside[:count], faces.merged(merged), border)

    @property
    def vertices(self) -> Vertices:
        return self.simplices.vertices

    def numbered(
        self, geometry: HostGeometry, tree: Tree
    ) -> tuple[Facets, Markers, Int[np.ndarray, " cells"], Points]:
        """The faces between cells, and the markers; and the leaves and anchors of all parts' cells.

        The cells are numbered in the order of their leaves.
        """
        part, simplices = self.border.part, self.simplices.take(self.inside)
        inner, count = self.faces.take(self.faces.right >= 0), len(self.inside)
        # A ghost lies in another part's leaf.
        leaf = np.append(self.simplices.leaf, -1)
        local = leaf[inner.left] == leaf[np.minimum(inner.right, count)]
        own = components(inner.left[local], inner.right[local], count)[self.inside]
        own = np.unique(own, return_inverse=True)[1]
        found = _measured(geometry, simplices, own)
        cell = np.full(count, -1)
        cell[self.inside] = own + sum(part.gather(len(found[0]))[: part.index])
        cell = self.border.with_ghosts(self.vertices, (self.simplices.corners, cell))[1][1]
        links = np.unique(pair_keys(cell[inner.left[~local]], cell[inner.right[~local]]))
        (leaf, anchors, volume), links = part.joined((found, links))

        # What merging or round-off leaves behind within the boundary's tolerance is dropped.
        piece, order = components(*key_pairs(links), len(leaf)), np.argsort(leaf, kind="stable")
        min_volume = boundary_tolerance(tree.widths[leaf], geometry.zero, geometry.dim).prod(axis=1)
        order = order[(np.bincount(piece, volume)[piece] > min_volume)[order]]
        number = np.full(len(leaf) + 1, -1, np.int32)
        number[order] = np.arange(len(order))
        faces = self.faces.renumbered(np.append(number[cell], number[-1:]))
        rows = np.isin(simplices.leaf, leaf[order][1:][np.diff(leaf[order]) == 0])
        x, cell = simplices.points[simplices.corners[rows]], cell[:count][self.inside][rows]
        markers = Markers(x, simplices.leaf[rows], cell).renumbered(number)
        faces = faces.take((faces.left != faces.right) & (faces.left >= 0))
        return faces, markers, leaf[order], anchors[order]


def _measured(
    geometry: HostGeometry, simplices: Simplices, cell: np.ndarray
) -> tuple[np.ndarray, Points, np.ndarray]:
    """The leaf, the anchor and the volume of each cell, from its simplices."""
    x, volume = simplices.points[simplices.corners], np.abs(simplices.volumes()) + 1e-300
    centres, total = x.mean(axis=1), np.bincount(cell, volume)
    centroids = np.stack([np.bincount(cell, volume * c) / total for c in centres.T], axis=1)
    # Shares are rounded, so that round-off decides no choice between mirror images.
    largest = group_argmax(cell, np.round(volume / total[cell], 6))
    normal, offset = face_planes(x)
    depth = (np.vecdot(normal, centroids[cell, None]) - offset).min(axis=1)
    holds_centroid = np.bincount(cell, depth >= -geometry.zero) > 0
    anchors = np.where(holds_centroid[:, None], centroids, centres[largest])
    return simplices.leaf[largest], anchors, total
