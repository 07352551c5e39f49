"""The faces as patches, on their way from the part that cuts them to their cells' owners."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import distinct, lookup
from jaxsbp.core.padding import padded
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.cutcells.border import Border, Vertices, exchanged
from jaxsbp.cutcells.cells import Cells, Submesh
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.facets import Facets, cell_pairs
from jaxsbp.cutcells.polyhedral.rays import Facing
from jaxsbp.cutcells.seams import joined
from jaxsbp.cutcells.share import Share
from jaxsbp.cutcells.vertices import edge_keys, edge_surfaces, vertex_constraints
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.geometry.triangles import area_normals

# A corner that turns the wrong way by this share of its face's area is straight but for round-off.
STRAIGHT = 1e-12
# The corners at which the three edges of a triangle start and end.
EDGES = [0, 0, 1], [1, 2, 2]


class Constraints(NamedTuple):
    """What the whole ring of faces round each vertex says of it.

    Attributes:
        surface_ids: The surfaces on which it stays.
        knot: The span of an outline that it starts, or -1.
        size: The spacing of the nodes there.
    """

    on_boundary: Bool[np.ndarray, " vertices"]
    surface_ids: Int[np.ndarray, "vertices dim"]
    knot: Int[np.ndarray, " vertices"]
    size: Float[np.ndarray, " vertices"]
    facing: Facing | None


class CutFaces(NamedTuple):
    """Some of the faces, with the cell across a seam as their `right`.

    The vertices have their `Constraints` as notes, and the `flat` faces are patches. In 3D,
    `edge_surfaces` has those of each bent edge of a curved face, and -1 for a straight one.
    """

    vertices: Vertices
    flat: Facets
    curved: Facets
    edge_surfaces: Int[np.ndarray, "curved edges slots"]
    squares: Facets

    @staticmethod
    def of(
        geometry: HostGeometry, cloud: Cloud, cells: Cells, part: Part, own: Submesh
    ) -> "CutFaces":
        """Those that the part has cut."""
        faces, border = own.faces, Border(part, own.vertices, own.faces.corners)
        vertices, walls = border.with_ghosts(own.vertices, faces.boundary)
        vertices = vertices._replace(
            notes=_constraints(geometry, cloud, cells, border, vertices, walls)
        )
        bent, ids = _bent(geometry, part, faces, walls)
        flat = faces.take(~bent)
        flat = (
            _paired(vertices.points, flat)
            if cells.rays
            else flat._replace(corners=as_patches(flat.corners))
        )
        flat, curved = (
            f._replace(right=joined(geometry, cells, vertices.points, f))
            for f in (flat, faces.take(bent))
        )
        return CutFaces(vertices, flat, curved, ids, own.squares)

    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells on both sides of the inner faces, and the cells at the walls."""
        walls = [faces.left[faces.right == -1] for faces in (self.flat, self.curved)]
        return *cell_pairs(self.flat, self.curved, self.squares), distinct(np.concatenate(walls))

    def of_share(self, share: Share, needed: np.ndarray) -> "CutFaces":
        """Those of the share's own cells, from all parts, and the vertices with `needed` keys."""
        part, vertices = share.part, self.vertices
        if part.count == 1:
            return self

        def wanted(faces: Facets) -> np.ndarray:
            return share.owns(faces.left) | share.owns(faces.right)

        def foreign(faces: Facets) -> np.ndarray:
            return ~(share.owns(faces.left) & (share.owns(faces.right) | (faces.right < 0)))

        used = distinct(np.append(self.flat.corners, self.curved.corners))
        used = used[np.isin(vertices.keys[used], needed), None]
        vertices = exchanged(part, vertices, used, np.ones(len(used), bool), lambda _: True)[0]
        vertices, flat = exchanged(part, vertices, self.flat, foreign(self.flat), wanted)
        rows, sent = (self.curved, self.edge_surfaces), foreign(self.curved)
        vertices, (curved, ids) = exchanged(part, vertices, rows, sent, lambda r: wanted(r[0]))
        sent = foreign(self.squares)
        squares = end_to_end([self.squares.take(~sent), part.joined(self.squares.take(sent))])
        flat, squares = (faces.take(wanted(faces)) for faces in (flat, squares))
        return CutFaces(vertices, flat, curved.take(kept := wanted(curved)), ids[kept], squares)


def as_patches(corners: np.ndarray) -> np.ndarray:
    """A triangle is a quadrilateral with two corners alike."""
    return corners[:, [0, 2, 1, 2]] if corners.shape[1] == 3 else corners


def _constraints(
    geometry: HostGeometry,
    cloud: Cloud,
    cells: Cells,
    border: Border,
    vertices: Vertices,
    walls: Facets,
) -> Constraints:
    ids, knot = vertex_constraints(geometry, vertices, walls, curved_only=bool(cells.rays))
    cell, wall = np.unique(walls.left, return_inverse=True)
    widths, size = cells.widths[cell], np.zeros(len(knot))
    spacing = np.maximum(widths, cloud.spacing_near(cells.anchors[cell], widths))
    np.maximum.at(size, walls.corners, spacing[wall, None])
    facing = cells.rays.facing(border, vertices, walls, cells.boxes) if cells.rays else None
    return Constraints(size > 0, ids, knot, size, facing)


def _bent(
    geometry: HostGeometry, part: Part, faces: Facets, walls: Facets
) -> tuple[Bool[np.ndarray, " faces"], Int[np.ndarray, "curved edges slots"]]:
    """Which faces are curved, and their `edge_surfaces`."""
    curved = ~geometry.is_flat(walls.surface)
    if geometry.dim < 3 or not part.most(curved.any()):
        bent = (faces.surface >= 0) & ~geometry.is_flat(faces.surface) & (geometry.dim > 1)
        return bent, faces.surface[bent, None, None]
    edges, ids = edge_surfaces(walls)
    kept = ((ids >= 0) & ~geometry.is_flat(ids)).any(axis=1)
    ids = padded(ids[kept].T, part.most(ids.shape[1]), -1).T
    edge = lookup(edges[kept], edge_keys(*(faces.corners[:, end] for end in EDGES)))
    bent = edge.max(axis=1) >= 0
    return bent, padded(ids, len(ids) + 1, -1)[edge[bent]]


def _paired(points: Points, faces: Facets) -> Facets:
    """Patches, in which two triangles of a fan are one if they make a convex quadrilateral."""
    a, b, c = faces.corners.T
    d, after = np.roll(c, -1), faces.take(np.roll(np.arange(len(a)), -1))
    fits = (after.corners[:, 0] == a) & (after.corners[:, 1] == c)
    fits &= (np.array(faces[1:]) == np.array(after[1:])).all(axis=0)
    normals = area_normals(points[np.array([[a, b, c], [a, c, d], [b, c, d], [a, b, d]]).mT])
    total = normals[0] + normals[1]
    fits &= (np.vecdot(normals, total) >= -STRAIGHT * np.vecdot(total, total)).all(axis=0)
    fits[-1:] = False
    # Along a run of such triangles, every other one takes its successor.
    each = np.arange(len(a))
    fits &= (each - np.maximum.accumulate(np.where(fits, -1, each))) % 2 == 1
    corners = np.column_stack([a, np.where(fits, d, c), b, c])
    return faces._replace(corners=corners).take(~np.roll(fits, 1))
