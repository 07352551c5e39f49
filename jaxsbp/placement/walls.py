"""Points on the boundary of a domain, with their normals and the wall layer that they carry."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import evaluate, polarities
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.neighbours import Spacing

# Newton's method needs one step for a plane or a sphere, and a few for a level set.
NEWTON_STEPS = 8
# A step of this many times the distance of coincident surfaces is sure to leave a wall.
STEP_OFF = 1e3
# Samples of the boundary to a node spacing, by dimension. Nodes are chosen among them.
SAMPLES_PER_SPACING = (2, 20, 3)
# The layer of a wall that has none.
BARE = -1


class WallPoints(NamedTuple):
    """`normals` point into the domain, and `layer` is the number of a name, or `BARE`."""

    points: Points
    normals: Points
    layer: Int[np.ndarray, " points"]

    def take(self, rows: np.ndarray) -> "WallPoints":
        return WallPoints(*(array[rows] for array in self))

    def update(self, rows: np.ndarray, other: "WallPoints") -> None:
        for array, new in zip(self, other, strict=True):
            array[rows] = new[rows]

    @staticmethod
    def joined(parts: Iterable["WallPoints"]) -> "WallPoints":
        return WallPoints(*map(np.concatenate, zip(*parts, strict=True)))


class Walls:
    """The boundary of a domain. A wall that has several of the `names` takes the first."""

    def __init__(self, geometry: HostGeometry, names: Sequence[str] = ()) -> None:
        self.geometry, self._polarity = geometry, polarities(geometry.formula, geometry.operands)
        labels, labelled = geometry.surfaces.labels()
        known = dict.fromkeys(name for own in labelled for name in own)
        for name in names:
            if name not in known:
                raise InputError(
                    f"No boundary is named {name!r:.60}. Use {', '.join(map(repr, known))}, "
                    "or give a shape that name with name=."
                )
        # The last column stands for no name.
        has = np.array([[name in own for name in names] + [True] for own in labelled])
        self._first_name, self._count = has.argmax(axis=1)[labels], len(names)
        self._operands = geometry.surfaces.operands
        self._layered = np.unique(self._operands[self._first_name < len(names)])

    def nearest(self, points: Points) -> tuple[WallPoints, Bool[np.ndarray, " points"]]:
        """The foot of each point on the boundary, and whether one was found off the edges."""
        geometry, step = self.geometry, STEP_OFF * self.geometry.zero
        points, normals, layer = points.copy(), np.zeros(points.shape), np.full(len(points), BARE)
        found, todo = np.zeros(len(points), bool), np.arange(len(points))
        for _ in range(NEWTON_STEPS):
            if not len(todo):
                break
            x, distances = points[todo], geometry.wall_distances(points[todo])
            depth = evaluate(geometry.formula, distances)
            # Surfaces may coincide, and then each of them gives its names.
            deciding = (misfit := np.abs(distances * self._polarity - depth[:, None])) <= step
            surfaces = self._surfaces(x, deciding)
            own = surfaces[np.arange(len(x)), misfit.argmin(axis=1)]
            distance, normals[todo] = self.height(own, x)
            distance = np.clip(distance, -geometry.width, geometry.width)
            points[todo] = x - distance[:, None] * normals[todo]
            first = np.where(deciding, self._first_name[surfaces], self._count).min(axis=1)
            layer[todo] = np.where(first == self._count, BARE, first)
            found[todo] = np.abs(depth) <= geometry.zero
            todo = todo[~found[todo]]
        # A wall has the domain on one side only, unlike a seam between two shapes.
        for side in (1, -1):
            depth = geometry.depth(points[found] + side * step * normals[found])
            found[found] = side * depth > geometry.zero
        return WallPoints(points, normals, layer), found

    def surface_at(self, points: Points) -> Int[np.ndarray, " points"]:
        """The surface of the wall that is nearest to each point."""
        distances = self.geometry.wall_distances(points)
        depth = evaluate(self.geometry.formula, distances)
        operand = np.abs(distances * self._polarity - depth[:, None]).argmin(axis=1)
        wanted = operand[:, None] == np.arange(len(self._polarity))
        return self._surfaces(points, wanted)[wanted]

    def height(self, surfaces: np.ndarray, points: Points) -> tuple[np.ndarray, Points]:
        """Each point's distance from a surface, positive on the domain's side, and the normal."""
        distance, normal = self.geometry.distance(surfaces, points)
        sign = self._polarity[self._operands[surfaces]]
        return sign * distance, sign[:, None] * normal

    def sample(self, spacing: Spacing, rng: np.random.Generator, *, bare: bool) -> WallPoints:
        """Points of the boundary, several to a `spacing`: one from each leaf of a tree.

        Without `bare`, walls that have no layer are sampled only next to those that have one.
        """
        geometry, dim = self.geometry, self.geometry.dim
        # Halving this root gives leaves of just the wanted size, if the spacing is even.
        leaf = spacing(geometry.extent[None] / 2)[0] / SAMPLES_PER_SPACING[dim - 1]
        halvings = np.ceil(np.log2(geometry.extent / leaf))
        size = np.where(halvings > 0, leaf * 2**halvings, geometry.extent)
        low, seeds = np.zeros((1, dim)), []
        while len(low):
            axis = size.argmax()
            size[axis] /= 2
            low = np.concatenate([low, low + size * np.eye(dim)[axis]])
            # The root may reach beyond the box.
            low = low[(low <= geometry.extent).all(axis=1)]
            centres = low + size / 2
            # Twice the leaf's radius, since the distance from a level set is only an estimate.
            distances, reach = geometry.wall_distances(centres), np.linalg.norm(size)
            depth = np.abs(evaluate(geometry.formula, distances))
            near = depth <= reach
            near &= bare | (np.abs(distances[:, self._layered]) <= 2 * reach).any(axis=1)
            low, depth = low[near], depth[near]
            fine = size.max() <= spacing(centres[near]) / SAMPLES_PER_SPACING[dim - 1]
            cut = low[fine & (depth <= reach / 2 + geometry.zero)]
            seeds.append(cut + size * rng.random(cut.shape))
            low = low[~fine]
        wall, found = self.nearest(np.concatenate(seeds))
        return wall.take(rng.permutation(np.flatnonzero(found)))

    def _surfaces(self, points: Points, wanted: np.ndarray) -> Int[np.ndarray, "points operands"]:
        """The surface of each operand that is nearest to each point, where it is `wanted`."""
        geometry = self.geometry
        surfaces = np.tile(np.arange(geometry.operands), (len(points), 1))
        for k, operand in enumerate(range(geometry.first_span, geometry.operands)):
            if len(x := points[wanted[:, operand]]):
                near = (
                    geometry.outlines[k].nearest(x)
                    if geometry.outlines
                    else geometry.to_polyhedron(k, x)
                )
                surfaces[wanted[:, operand], operand] = near[1]
        return surfaces


def angle_between(first: Points, second: Points) -> Float[np.ndarray, " points"]:
    """The angle between unit vectors."""
    return np.arccos(np.clip(np.vecdot(first, second), -1, 1))
