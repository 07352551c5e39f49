"""The faces of the simplices that lie inside the domain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import components, distinct, group_argmax, lookup, row_hashes
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.simplices import Simplices, edge_pairs
from jaxsbp.cutcells.tolerances import merge_radius
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.host import HostGeometry, Points

# A shape's side is read this many times `zero` from its surface, which is clear of round-off.
PROBE_IN_ZEROS = 100


class Facets(NamedTuple):
    """A face's normal, times `sign`, points from `left` to `right`.

    On the boundary `right` is -1, and `side` is 1 if the domain lies where the level of `surface`
    is positive. Elsewhere `surface` is -1. Beside a polyhedron, `box` is the one that made it.
    """

    corners: Int[np.ndarray, "faces corners"]
    sign: np.ndarray
    left: np.ndarray
    right: np.ndarray
    surface: np.ndarray
    side: np.ndarray
    box: np.ndarray

    @staticmethod
    def inner(corners: np.ndarray, left: np.ndarray, right: np.ndarray) -> "Facets":
        ones = np.ones(len(corners), np.int8)
        return Facets(corners, ones, left, right, -ones, 0 * ones, 0 * ones)

    def take(self, rows: np.ndarray) -> "Facets":
        return Facets(*(field[rows] for field in self))

    @property
    def boundary(self) -> "Facets":
        return self.take(self.right < 0)

    def renumbered(self, cell: np.ndarray) -> "Facets":
        """The faces between the cells `cell[left]` and `cell[right]`. `cell` ends with -1."""
        return self._replace(left=cell[self.left], right=cell[self.right])

    def merged(self, vertex: Int[np.ndarray, " vertices"]) -> "Facets":
        """The faces after vertices merge. Cells stay closed, since faces only vanish in pairs."""
        faces = self._replace(corners=vertex[self.corners])
        a, b = edge_pairs(faces.corners.shape[1])
        faces = faces.take((faces.corners[:, a] != faces.corners[:, b]).all(axis=1))
        parity = faces.sign * np.sign(faces.corners[:, a] - faces.corners[:, b]).prod(axis=1)
        rows = np.column_stack([np.sort(faces.corners, axis=1), faces.left, faces.right])
        group = np.unique(row_hashes(rows), return_inverse=True)[1]
        return faces.take(np.bincount(group, parity)[group] != 0)


def cell_pairs(*lists: Facets) -> tuple[np.ndarray, np.ndarray]:
    """The cells to the left and the right of the inner faces. A run of equal pairs counts once."""
    left, right = (np.concatenate([faces[k] for faces in lists], dtype=np.int32) for k in (2, 3))
    new = (right >= 0) & ((np.diff(left, prepend=-1) | np.diff(right, prepend=-1)) != 0)
    return left[new], right[new]


def joined_faces(part: Part, vertices: Vertices, faces: Facets) -> tuple[Vertices, Facets]:
    """The given faces of all parts and their vertices, both in the order of the keys."""
    own = vertices.take(distinct(faces.corners))
    vertices, faces = part.joined((own, faces._replace(corners=vertices.keys[faces.corners])))
    keys, first = np.unique(vertices.keys, return_index=True)
    faces = faces.take(np.lexsort((faces.surface, *faces.corners.T)))
    return vertices.take(first), faces._replace(corners=lookup(keys, faces.corners))


def domain_faces(
    geometry: HostGeometry, simplices: Simplices, inside: np.ndarray, own: int
) -> Facets:
    """Faces between two inside simplices and on the boundary, with one of the first `own` left.

    Of two leaves, the one with the lower number is on the left.
    """
    dim = geometry.dim
    slots = np.array([np.delete(np.arange(dim + 1), k) for k in range(dim + 1)])
    sign = (-1) ** np.arange(dim + 1)
    if dim > 1:
        slots[1::2, :2], sign = slots[1::2, 1::-1].copy(), np.abs(sign)
    corners = simplices.corners[:, slots].reshape(-1, dim)
    key = row_hashes(np.sort(corners, axis=1))
    order = np.argsort(key)
    pair = np.flatnonzero(np.diff(key[order]) == 0)
    right = np.full(len(corners), -1)
    first, second = order[pair], order[pair + 1]
    right[first], right[second] = second // (dim + 1), first // (dim + 1)
    left, rank = np.arange(len(corners)) // (dim + 1), simplices.leaf << 32 | np.arange(len(inside))
    faces = Facets.inner(corners, left, right)._replace(sign=np.tile(sign, len(inside)))
    listed, shared = inside[left] & (left < own), (right >= 0) & inside[right]
    boundary = _labelled(geometry, simplices, faces.take(listed & ~shared))
    return end_to_end([faces.take(listed & shared & (rank[left] < rank[right])), boundary])


def _labelled(geometry: HostGeometry, simplices: Simplices, faces: Facets) -> Facets:
    """Give each face the surface across which the domain ends. A shape outranks the box."""
    signs, vertices = simplices.signs[faces.left], simplices.points[faces.corners]
    changed = (signs * simplices.signs[faces.right] < 0) & (faces.right >= 0)[:, None]
    centres, box = vertices.mean(axis=1), 2 * geometry.dim
    changed[:, :box] |= on_box(geometry, vertices)
    flush = changed[:, :box].any(axis=1) & simplices.active[faces.left, box:].any(axis=1)
    if flush.any():
        touching = np.abs(geometry.distances(centres[flush])) <= geometry.zero
        # A shape that touches the box from within faces the other way, and leaves the side be.
        inward = changed[flush, :box] @ -geometry.tables.quadrics.normal[:box]
        step = PROBE_IN_ZEROS * geometry.zero
        alike = signs[flush] * geometry.distances(centres[flush] + step * inward) > step / 2
        changed[flush] |= touching & alike
    # An operand that ends the domain by itself ranks first, then those that cut the simplices.
    score = changed * (1 + simplices.active[faces.left] * (1 + simplices.active[faces.right]))
    several = np.flatnonzero(changed.sum(axis=1) > 1)
    row, operand = np.nonzero(changed[several])
    flipped = signs[several[row]]
    flipped[np.arange(len(row)), operand] *= -1
    alone = evaluate(geometry.formula, flipped) <= 0
    score[several[row[alone]], operand[alone]] = 4
    operand = geometry.operands - 1 - score[:, ::-1].argmax(axis=1)
    surface = operand.copy()
    for k, outline in enumerate(geometry.outlines):
        if (rows := operand == geometry.first_span + k).any():
            surface[rows] = outline.nearest(centres[rows])[1]
    side = signs[np.arange(len(signs)), operand]
    faces = faces._replace(right=np.full(len(side), -1), surface=surface, side=side)
    # The rest face uncut leaves, and the tree lists those faces whole.
    return faces.take(changed.any(axis=1))


def on_box(geometry: HostGeometry, vertices: Float[np.ndarray, "faces corners dim"]) -> np.ndarray:
    """Whether each face lies on each side of the box."""
    gaps = np.stack([vertices, geometry.extent - vertices], axis=3)
    return (np.abs(gaps) <= 2 * geometry.zero).all(axis=1).reshape(len(vertices), 2 * geometry.dim)


def merge_singular(
    geometry: HostGeometry, part: Part, simplices: Simplices, places: Points, widths: np.ndarray
) -> tuple[Vertices, Int[np.ndarray, " vertices"]]:
    """The vertices, and what each becomes when those round each singular point merge.

    The part has found such points at the `places`, in leaves of these `widths`.
    """
    (places, widths), vertices = part.joined((places, widths)), simplices.vertices
    if not len(places):
        return vertices, np.arange(len(vertices.keys))
    order = np.lexsort(places.T)
    places, radius = places[order], merge_radius(widths[order], geometry.zero)
    index, used = KDTree(places), distinct(simplices.corners)
    a, b = index.query_pairs(2 * radius.max(), output_type="ndarray").T
    overlap = np.linalg.norm(places[a] - places[b], axis=1) <= radius[a] + radius[b]
    cluster = components(a[overlap], b[overlap], len(places))
    centres = np.stack([np.bincount(cluster, x) / np.bincount(cluster) for x in places.T], axis=1)
    distance, nearest = index.query(vertices.points[used])
    close, owner = (column[distance <= radius[nearest]] for column in (used, cluster[nearest]))

    def most_central(some: Vertices, owner: np.ndarray) -> tuple[Vertices, np.ndarray]:
        order = np.argsort(some.keys)
        gap = np.linalg.norm(some.points - centres[owner], axis=1)
        best = order[group_argmax(owner[order], -gap[order])]
        return some.take(best), owner[best]

    chosen, present = most_central(*part.joined(most_central(vertices.take(close), owner)))
    vertices, number = vertices.updated(chosen._replace(singular=np.ones(len(present), bool)))
    vertex = np.arange(len(vertices.keys))
    vertex[close] = number[lookup(present, owner)]
    return vertices, vertex
