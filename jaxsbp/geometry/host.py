"""A domain's surfaces, evaluated on the host. Coordinates are offsets from its lower corner."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import shapely
from jaxtyping import Array, Float, Int

from jaxsbp.core.checks import concrete, located, require_x64
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced, padded
from jaxsbp.core.periodic import period_of, wrapped
from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.polyhedron import surface_of
from jaxsbp.geometry.polyline import Polyline
from jaxsbp.geometry.shape import Shape
from jaxsbp.geometry.spans import foot, left_offset
from jaxsbp.geometry.surfaces import tabulate

# One batch size means one compilation for each level set.
BATCH = 1024
# Depths are found for this many points at a time, which bounds the memory and suits the cache.
DEPTH_BATCH = 64 * BATCH
# Surfaces closer than this fraction of the box's width coincide.
COINCIDENT = 1e-11
# The step, over the box's width, of the differences that stand in for a gradient that is NaN.
DIFFERENCE_STEP = 1e-7

TRACED_ADVICE = (
    "Planning makes discrete choices, so it cannot run under jit or vmap, nor on a level set that "
    "closes over a traced value. Call plan outside, on concrete values, and build inside."
)

Points = Float[np.ndarray, "points dim"]


class HostGeometry:
    """Levels, gradients and distances of a concrete domain.

    If the box has `periodic` axes, the shape holds its `images`, and the box's sides along them are
    its `seams`. Otherwise the `period` is None.
    """

    def __init__(
        self, lower: Any, upper: Any, shape: Shape | None, periodic: tuple[int, ...] = ()
    ) -> None:
        require_x64()
        if (known := concrete((lower, upper, shape))) is None:
            raise InputError(TRACED_ADVICE)
        self.surfaces = tabulate(known[0], known[1], known[2], periodic)
        self.tables = tables = self.surfaces.tables
        if is_traced(tables):
            raise InputError(TRACED_ADVICE)
        self.origin, self.extent = known[0], tables.extent
        self.dim, self.width = len(self.extent), float(self.extent.max())
        self.seams, self.period = tables.seams, period_of(self.extent, periodic)
        self.images: Any = None
        self.formula, self.operands = tables.formula, len(self.surfaces.names)
        self.first_field, self.first_span = tables.first_field, tables.first_span
        self.zero = COINCIDENT * self.width + 4 * np.spacing(np.abs(known[:2]).max())
        starts = np.cumsum((0, *self.surfaces.span_counts))
        self.polyhedra = list(map(surface_of, self.surfaces.polyhedra))
        self.first_triangles = self.first_span + starts
        self.triangles, self._planes = np.zeros((0, 3), int), tables
        if self.polyhedra:
            firsts = np.cumsum([0, *(len(part.vertices) for part in self.polyhedra)])
            rows = [part.corners + k for part, k in zip(self.polyhedra, firsts, strict=False)]
            self.triangles = np.concatenate(rows)
            self._planes = replace(tables, triangles=self.triangles)
        self.outlines = [
            Polyline(tables.spans[a:b], self.first_span + a, self.origin, self.zero)
            for a, b in zip(starts[:-1], starts[1:], strict=True)
            if not self.polyhedra
        ]
        # The inside lies to the left of an anticlockwise outline.
        turns = [_orientation(outline.spans[:, 0]) for outline in self.outlines]
        self.orientation = np.repeat(turns, [len(outline.spans) for outline in self.outlines])

    def where(self, offset: Any) -> str:
        return located(self.origin + offset)

    def is_flat(self, surfaces: Int[np.ndarray, "..."]) -> np.ndarray:
        curved = self.tables.spans[:, 2:].any(axis=(1, 2))
        fields = np.ones(len(self.tables.fields), bool)
        spheres = self.tables.quadrics.half_curvature != 0
        # The last entry stands for all triangles.
        return ~np.concatenate([spheres, fields, curved, [False]]).take(surfaces, mode="clip")

    def is_field(self, surfaces: Int[np.ndarray, "..."]) -> np.ndarray:
        return (surfaces >= self.first_field) & (surfaces < self.first_span)

    def corners_of(self, triangles: Int[np.ndarray, "..."]) -> Int[np.ndarray, "... 3"]:
        """The vertices of the surfaces that are triangles."""
        return self.triangles[triangles - self.first_span]

    def edge_planes(self, triangles: Int[np.ndarray, "..."]) -> Int[np.ndarray, "... 3"]:
        """The surfaces that stand on their edges. A triangle is where all three are positive."""
        first = self.first_span + len(self.triangles) + 3 * (triangles - self.first_span)
        return first[..., None] + np.arange(3)

    def level(self, surfaces: Any, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The level and its gradient, for one surface or for one at each point."""
        quadrics = self._planes.quadrics_of(surfaces)
        level, gradient = quadrics.level(points), quadrics.gradient(points)
        if np.ndim(surfaces) == 0 and surfaces < self.first_field:
            return level, gradient
        surfaces = np.broadcast_to(surfaces, len(points))
        for surface in np.unique(surfaces[self.is_field(surfaces)]):
            rows = surfaces == surface
            level[rows], gradient[rows] = self._field_level(
                surface - self.first_field, points[rows]
            )
        if self.outlines and (rows := surfaces >= self.first_span).any():
            span = surfaces[rows] - self.first_span
            spans, x, sign = self.tables.spans[span], points[rows], self.orientation[span]
            offset, normal = left_offset(spans, x, foot(spans, x))
            level[rows], gradient[rows] = sign * offset, sign[:, None] * normal
        return level, gradient

    def distance(self, surfaces: Any, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """As `level`, but the signed distance, to first order, and the unit normal."""
        level, gradient = self.level(surfaces, points)
        slope = np.maximum(np.linalg.norm(gradient, axis=1), 1e-150)
        return level / slope, gradient / slope[:, None]

    def distances(self, points: Points) -> Float[np.ndarray, "points operands"]:
        """The signed distance to each operand, positive inside, and accurate close to it."""
        columns = [self.distance(operand, points)[0] for operand in range(self.first_span)]
        for outline in self.outlines:
            distance, surface = outline.distance(points)
            # Between a curved span and its chords, only the span itself tells the side.
            close = np.flatnonzero(np.abs(distance) <= outline.sagitta[surface - outline.first])
            close = close[outline.beside(surface[close], points[close])]
            distance[close] = self.level(surface[close], points[close])[0]
            columns.append(distance)
        columns += [self.to_polyhedron(k, points)[0] for k in range(len(self.polyhedra))]
        return np.stack(columns, axis=1)

    def to_polyhedron(self, k: int, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The signed distance to one polyhedron, and the surface that is nearest."""
        distance, triangle = self.polyhedra[k].distance(points, self.origin)
        return distance, self.first_triangles[k] + triangle

    def wall_distances(self, points: Points) -> Float[np.ndarray, "points operands"]:
        """As `distances`, but a seam is no wall, and counts as a box's width away."""
        distances = self.distances(points)
        distances[:, self.seams] = self.width
        return distances

    def depth(self, points: Points) -> Float[np.ndarray, " points"]:
        """Roughly the distance to the domain's boundary, and negative outside."""
        return self.box_depth(wrapped(points, self.period))

    def box_depth(self, points: Points) -> Float[np.ndarray, " points"]:
        """The same, at the points themselves and not at their images."""
        depth = np.minimum(points, self.extent - points).min(axis=1)
        near = np.flatnonzero(depth > -self.width)
        for start in range(0, len(near), DEPTH_BATCH):
            rows = near[start : start + DEPTH_BATCH]
            depth[rows] = evaluate(self.formula, self.wall_distances(points[rows]))
        return depth

    def outline_signs(self, points: Points) -> Int[np.ndarray, "points outlines"]:
        inside = [shapely.contains_xy(outline.polygon, *points.T) for outline in self.outlines]
        return 2 * np.array(inside, np.int8).reshape(-1, len(points)).T - 1

    def regular_points(self, points: Points) -> Float[np.ndarray, "fields dim"]:
        """For each field, one of the points at which its gradient is finite, far from its zeros."""
        result = np.zeros((len(self.tables.fields), self.dim))
        for k in range(len(result)):
            level, gradient = self._batched(k, points)
            result[k] = points[np.argmax(np.abs(level) * np.isfinite(gradient).all(axis=1))]
        return result

    def _field_level(self, field: int, points: Points) -> tuple[np.ndarray, np.ndarray]:
        # A field need only be defined in the box, and is continued linearly beyond it.
        inner = np.clip(points, 0, self.extent)
        level, gradient = self._checked_level(field, inner)
        if len(bad := np.flatnonzero(~np.isfinite(gradient).all(axis=1))):
            for axis, step in enumerate(DIFFERENCE_STEP * self.width * np.eye(self.dim)):
                ends = [np.clip(inner[bad] + sign * step, 0, self.extent) for sign in (-1, 1)]
                low, high = (self._checked_level(field, end)[0] for end in ends)
                gradient[bad, axis] = (high - low) / (ends[1] - ends[0])[:, axis]
        return level + (gradient * (points - inner)).sum(axis=1), gradient

    def _checked_level(self, field: int, points: Points) -> tuple[np.ndarray, np.ndarray]:
        level, gradient = self._batched(field, points)
        for k in np.flatnonzero(~np.isfinite(level))[:1]:
            raise InputError(
                f"The level set is {level[k]} at {self.where(points[k])}. It must be finite in the "
                "whole box: guard roots, logarithms and divisions with jnp.where."
            )
        return level, gradient

    def _batched(self, field: int, points: Points) -> tuple[np.ndarray, np.ndarray]:
        count = len(points)
        batches = padded(points, -(-count // BATCH) * BATCH, points[0]).reshape(-1, BATCH, self.dim)
        results = concrete([_levels(self.tables.fields[field], batch) for batch in batches])
        if results is None:
            raise InputError(TRACED_ADVICE)
        level, gradient = (np.concatenate(part)[:count] for part in zip(*results, strict=True))
        return level, gradient


@kernel()
def _levels(field: Any, points: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(lambda x: field(x)))(points)


def _orientation(points: Points) -> float:
    """1 if the points go round anticlockwise, and -1 if clockwise."""
    x, y = (points - points[0]).T
    return float(np.sign(x @ np.roll(y, -1) - y @ np.roll(x, -1)))
