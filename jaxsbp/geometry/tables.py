"""The surfaces of a domain as the kernels take them: padded arrays, and no names."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.padding import AnyArray, namespace
from jaxsbp.geometry.formula import Formula
from jaxsbp.geometry.spans import along, foot, left_offset
from jaxsbp.geometry.vectors import dot


class Quadrics(NamedTuple):
    """Planes and spheres, with the level set κ/2 (r² − ‖x − c‖²) − n · (x − c).

    A plane has the curvature κ = 0 and a unit normal n. A sphere has κ = 1/r and n = 0. Either
    level set has a gradient of unit length on its surface. A row holds c, n, r and κ/2.
    """

    rows: Float[AnyArray, "*quadrics columns"]

    @property
    def center(self) -> Any:
        return self.rows[..., : self.rows.shape[-1] // 2 - 1]

    @property
    def normal(self) -> Any:
        return self.rows[..., self.rows.shape[-1] // 2 - 1 : -2]

    @property
    def half_curvature(self) -> Any:
        return self.rows[..., -1]

    def take(self, index: Any) -> "Quadrics":
        """An index beyond either end takes that end."""
        return Quadrics(self.rows.take(index, axis=0, mode="clip"))

    def level(self, x: Any) -> Any:
        gap = x - self.center
        radius, half_curvature = self.rows[..., -2], self.rows[..., -1]
        return half_curvature * (radius**2 - dot(gap, gap)) - dot(self.normal, gap)

    def gradient(self, x: Any) -> Any:
        return -2 * self.rows[..., -1:] * (x - self.center) - self.normal


class Tables(eqx.Module):
    """`following` is the next span round each outline, and -1 on the padding.

    `vertices` are those of all polyhedra. Their `triangles` are a choice of the plan, which merges
    and orients them. Each is a surface, numbered from `first_span`, since 3D has no spans. After
    them come three planes for each, which stand on its edges and face its middle.
    """

    extent: Float[AnyArray, " dim"]
    quadrics: Quadrics
    fields: tuple[Any, ...]
    spans: Float[AnyArray, "spans 4 2"]
    following: Int[AnyArray, " spans"]
    formula: Formula = eqx.field(static=True)
    vertices: Float[AnyArray, "vertices 3"] | None = None
    triangles: Int[AnyArray, "triangles 3"] | None = None
    periodic: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def seams(self) -> list[int]:
        """The surfaces that are the sides of the box along its `periodic` axes."""
        return [2 * axis + upper for axis in self.periodic for upper in (0, 1)]

    @property
    def first_field(self) -> int:
        return len(self.quadrics.rows)

    @property
    def first_span(self) -> int:
        return self.first_field + len(self.fields)

    def quadrics_of(self, ids: Any) -> Quadrics:
        """The quadrics with these numbers, among which are the planes of the triangles."""
        quadrics = self.quadrics.take(ids)
        if self.vertices is None or self.triangles is None:
            return quadrics
        xp, count = namespace(self, ids), len(self.triangles)
        number = xp.maximum(ids - self.first_span, 0)
        on_edge = number >= count
        triangle, edge = xp.divmod(xp.where(on_edge, number - count, 3 * number), 3)
        vertices, triangles = xp.asarray(self.vertices), xp.asarray(self.triangles)
        a, b, c = (vertices[triangles[triangle, (edge + k) % 3]] for k in range(3))
        normal = xp.cross(b - a, c - a)
        normal = xp.where(on_edge[..., None], xp.cross(b - a, normal), normal)
        square = dot(normal, normal)[..., None]
        normal = normal / xp.sqrt(xp.where(square > 0, square, 1))
        rows = xp.concatenate([a, normal, xp.zeros_like(a[..., :2])], axis=-1)
        return Quadrics(
            xp.where(xp.asarray(ids >= self.first_span)[..., None], rows, quadrics.rows)
        )

    def select(self, ids: Int[Array, "..."], safe: Float[Array, "fields dim"]) -> "Selected":
        """The surfaces with these numbers. Each field has a finite gradient at its `safe` point."""
        span = ids - self.first_span
        spans = self.spans.take(span, axis=0, mode="clip") if len(self.spans) else None
        on_field = tuple(ids == self.first_field + k for k in range(len(self.fields)))
        return Selected(self.quadrics_of(ids), self.fields, spans, on_field, span >= 0, safe)


class Selected(NamedTuple):
    """An array of surfaces of any kinds, against which points (..., dim) broadcast.

    Every kind is evaluated everywhere. Where it is not the one selected, it is given a harmless
    point, so that no NaN enters through its derivatives. The sign of a span's level is arbitrary.
    """

    quadrics: Quadrics
    fields: tuple[Any, ...]
    spans: Float[Array, "... 4 2"] | None
    on_field: tuple[Bool[Array, "..."], ...]
    on_span: Bool[Array, "..."]
    safe: Float[Array, "fields dim"]

    def level(self, x: Array) -> Array:
        level = self.quadrics.level(x)
        for k, field in enumerate(self.fields):
            level = jnp.where(self.on_field[k], _at_points(field, self._for_field(k, x)), level)
        if self.spans is not None:
            level = jnp.where(self.on_span, left_offset(self.spans, *self._feet(x))[0], level)
        return level

    def implicit_gradient(self, x: Array) -> Array:
        """The gradient of the level of each quadric and field."""
        gradient = self.quadrics.gradient(x)
        for k, field in enumerate(self.fields):
            slope = _at_points(jax.grad(field), self._for_field(k, x))
            gradient = jnp.where(self.on_field[k][..., None], slope, gradient)
        return gradient

    def gradient(self, x: Array) -> Array:
        """The gradient of the level of a surface of any kind."""
        gradient = self.implicit_gradient(x)
        if self.spans is None:
            return gradient
        normal = left_offset(self.spans, *self._feet(x))[1]
        return jnp.where(self.on_span[..., None], normal, gradient)

    def derivatives(self, x: Array, change: "Selected") -> tuple[Array, Array]:
        """At fixed points x, each level's gradient, and its derivative along a tangent `change`."""
        gradient = self.implicit_gradient(x)
        rate = jax.jvp(lambda q: q.level(x), (self.quadrics,), (change.quadrics,))[1]
        for k, (field, tangent) in enumerate(zip(self.fields, change.fields, strict=True)):
            points = self._for_field(k, x)
            own = jax.jvp(lambda f, x=points: _at_points(f, x), (field,), (tangent,))[1]
            rate = jnp.where(self.on_field[k], own, rate)
        if self.spans is not None:
            # The distance is stationary in the foot, so the foot's own motion does not count.
            points, t = self._feet(x)
            normal = left_offset(self.spans, points, t)[1]
            gradient = jnp.where(self.on_span[..., None], normal, gradient)
            rate = jnp.where(self.on_span, -dot(normal, along(change.spans, t)[0]), rate)
        return gradient, rate

    def _for_field(self, k: int, x: Array) -> Array:
        return jnp.where(self.on_field[k][..., None], x, self.safe[k])

    def _feet(self, x: Array) -> tuple[Array, Array]:
        assert self.spans is not None
        points = jnp.where(self.on_span[..., None], x, self.spans[..., 0, :])
        return points, foot(self.spans, points)


def _at_points(function: Any, x: Array) -> Array:
    """A function of one point, at points with any leading axes."""
    values = jax.vmap(lambda point: function(point))(x.reshape(-1, x.shape[-1]))
    return values.reshape(*x.shape[:-1], *values.shape[1:])
