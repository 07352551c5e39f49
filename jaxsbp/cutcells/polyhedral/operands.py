"""Each shape as a solid of triangles, and the set operations on those.

Faces that are flush would leave sheets of no thickness. So every shape but a polyhedron is moved
off its place by a small gap, to the side on which no sheet is left, and `shell` moves it back.
"""

import copy
from typing import Any

import numpy as np

from jaxsbp.core.part import Part
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.border import Vertices
from jaxsbp.cutcells.collapse import remove_slivers
from jaxsbp.cutcells.facets import Facets, joined_faces
from jaxsbp.cutcells.grid import BITS
from jaxsbp.cutcells.leaves import CutLeaves
from jaxsbp.cutcells.partition import Partition
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.tree import Tree, unit_corners
from jaxsbp.cutcells.vertices import projected
from jaxsbp.geometry.formula import Formula, evaluate
from jaxsbp.geometry.host import HostGeometry, Points

# The operands that are the sides of the domain's box.
SIDES = 6
# The triangles of the cube whose vertices are `unit_corners(3)`, two for each side in order.
CUBE = np.array(
    [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)

# Points, the corners of outward triangles, and the surface of each.
Surface = tuple[Points, np.ndarray, np.ndarray]


def flush_gap(geometry: HostGeometry) -> float:
    """Faces closer than this are flush. It allows for coordinates in single precision."""
    width = max(np.ptp(part.bounds, axis=0).max() for part in geometry.polyhedra)
    return TUNING.outside_tolerance * min(width, geometry.width) + 10 * geometry.zero


class Operands:
    """`singular` collects the points at which a level set has no normal."""

    def __init__(
        self,
        geometry: HostGeometry,
        tree: Tree,
        sizes: SizeField,
        steep: bool,
        partition: Partition,
    ) -> None:
        self.geometry, self.tree, self.sizes, self.steep = geometry, tree, sizes, steep
        self.partition, self.gap, self.singular = partition, flush_gap(geometry), np.zeros((0, 3))

    def boundary(self) -> Surface:
        """The boundary of the domain."""
        geometry, shape = self.geometry, self.geometry.formula.parts[1]
        beyond = np.where(np.arange(geometry.operands) < geometry.first_span, 0, -1)
        # A shape that its polyhedra bound keeps those of its faces that are flush with the box.
        margin = self.gap if evaluate(shape, beyond) < 0 else -self.gap
        if (alone := self._alone(shape, margin)) is not None:
            return alone
        mesh = (_solid(self._box(margin)) ^ self._solid(shape, 0)).to_mesh64()
        corners, surface = np.array(mesh.tri_verts, int), np.array(mesh.face_id, int)
        return np.array(mesh.vert_properties).reshape(-1, 3), corners.reshape(-1, 3), surface

    def _alone(self, shape: Formula | int, margin: float) -> Surface | None:
        """The inside or the outside of one polyhedron that does not cross the box."""
        outside = False
        while isinstance(shape, Formula) and len(shape.parts) == 1:
            outside ^= shape.operation == "not"
            shape = shape.parts[0]
        if isinstance(shape, Formula):
            return None
        points, corners, surface = self._polyhedron(shape)
        if min(points.min(), (self.geometry.extent - points).min()) <= -margin:
            return None
        if not outside:
            return points, corners, surface
        parts = zip(self._box(0), (points, corners[:, ::-1] + 8, surface), strict=True)
        points, corners, surface = map(np.concatenate, parts)
        return points, corners, surface

    def _solid(self, part: Formula | int, growth: int) -> Any:
        """`growth` is 1 if the part's surfaces are to move outwards by the gap, and -1 if in."""
        import manifold3d

        if isinstance(part, Formula):
            if part.operation == "not":
                everything = _solid(self._box(self.geometry.width / 2))
                return everything - self._solid(part.parts[0], -growth)
            # A box moves as a whole, as the operation round it asks.
            smooth = all(isinstance(p, int) and p < self.geometry.first_span for p in part.parts)
            union = part.operation == "or"
            if union or not (smooth and growth):
                growth = 1 if union else -1
            operation = manifold3d.OpType.Add if union else manifold3d.OpType.Intersect
            solids = [self._solid(inner, growth) for inner in part.parts]
            return manifold3d.Manifold.batch_boolean(solids, operation)
        if part >= self.geometry.first_span:
            return _solid(self._polyhedron(part))
        # Each operand has a gap of its own, so that no two coincide.
        offset = growth * self.gap * (1 + part / self.geometry.first_span)
        flat = self.geometry.is_flat(np.array(part))
        return _solid((self._half_space if flat else self._curved)(part, offset))

    def _box(self, margin: float) -> Surface:
        points = unit_corners(3) * (self.geometry.extent + 2 * margin) - margin
        return points, CUBE, np.arange(SIDES).repeat(2)

    def _polyhedron(self, operand: int) -> Surface:
        geometry, k = self.geometry, operand - self.geometry.first_span
        surface = geometry.first_triangles[k] + geometry.polyhedra[k].kept
        used, corners = np.unique(geometry.corners_of(surface), return_inverse=True)
        return np.asarray(geometry.tables.vertices)[used], corners.reshape(-1, 3), surface

    def _half_space(self, operand: int, offset: float) -> Surface:
        """A tetrahedron that holds all of it that is near the box. One face is its plane."""
        centre, size = self.geometry.extent / 2, 8 * self.geometry.width
        level, inward = (a[0] for a in self.geometry.level(operand, centre[None]))
        foot = centre - np.clip(level + offset, -size / 4, size / 4) * inward
        # The base is irregular, so that its edges pass through no special point.
        u = np.cross(inward, np.eye(3)[np.abs(inward).argmin()])
        axes = np.stack([u, np.cross(inward, u), inward])
        points = foot + size * np.array([[-1, -1, 0], [2, -1, 0], [-1, 2, 0], [0, 0, 2]]) @ axes
        return points, np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]), np.full(4, operand)

    def _curved(self, operand: int, offset: float) -> Surface:
        """Its part of the box, bounded as in a domain of its own."""
        geometry = copy.copy(self.geometry)
        geometry.formula = Formula("and", (geometry.formula.parts[0], operand))
        roots, sizes = _roots(self.tree, geometry.operands), _LeafSizes(self.tree, self.sizes)

        def cut(part: Part, leaves: np.ndarray) -> tuple[Vertices, Facets]:
            own = CutLeaves.of(geometry, roots, sizes, part, leaves)
            faces, simplices = own.faces.boundary, own.simplices
            reach = np.broadcast_to(roots.widths.max(), len(simplices.leaf))
            vertices = projected(geometry, part, own.vertices, faces, reach)
            widths = sizes.of_leaves(simplices.points[simplices.corners].mean(axis=1))
            widths, free = (
                np.minimum(roots.widths[simplices.leaf], widths[:, None]),
                faces.right < 0,
            )
            found = remove_slivers(geometry, part, vertices, faces, free, widths, sizes, self.steep)
            return joined_faces(part, *found)

        vertices, faces = self.partition.team.each(cut, self.partition.divided(roots.middles))[0]
        points, singular = vertices.points, np.flatnonzero(vertices.singular)
        self.singular = np.concatenate([self.singular, points[singular]])
        regular = np.setdiff1d(faces.corners[faces.surface == operand], singular)
        if len(regular):
            points[regular] -= offset * geometry.distance(operand, points[regular])[1]
        # Its faces on the box go beyond it.
        beyond = (3 + operand / geometry.first_span) * self.gap
        for side in range(SIDES):
            axis, high = divmod(side, 2)
            on_side = faces.corners[faces.surface == side]
            points[on_side, axis] = geometry.extent[axis] + beyond if high else -beyond
        return points, faces.corners, faces.surface


class _LeafSizes(SizeField):
    """The given limits, and no simplex wider than the leaf in which it lies."""

    def __init__(self, tree: Tree, given: SizeField) -> None:
        self.tree, self.sources = tree, given.sources

    def of_leaves(self, points: Points) -> np.ndarray:
        widths = np.append(self.tree.widths.max(axis=1), np.inf)
        return widths[self.tree.find(self.tree.grid.integers(points))]

    def __call__(self, points: Points) -> np.ndarray:
        return np.minimum(super().__call__(points), self.of_leaves(points))


def _roots(tree: Tree, operands: int) -> Tree:
    """The tree of the roots alone, with nothing known about them."""
    corner = np.indices(tuple(tree.grid.roots)).reshape(3, -1).T << BITS
    each = np.arange(len(corner))
    signs, cut = np.zeros((len(each), operands), np.int8), np.ones(len(each), bool)
    return Tree(tree.grid, 0 * each - 1, each, tree.centres[each], corner, 0 * each, signs, cut)


def _solid(surface: Surface) -> Any:
    import manifold3d

    points, corners, number = surface
    if not len(corners):
        return manifold3d.Manifold()
    corners, number = (np.ascontiguousarray(a, np.uint64) for a in (corners, number))
    return manifold3d.Manifold(
        manifold3d.Mesh64(np.ascontiguousarray(points, float), corners, face_id=number)
    )
