"""The smooth surfaces of a domain, in tables. Coordinates are offsets from its lower corner.

Corners are exact because operands stay apart: no minimum or maximum of level sets is ever
differentiated. Operands are numbered quadrics first (the box's sides lead), then fields, then
outlines. Surfaces are numbered alike, but each span of an outline is a surface of its own.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsbp.core.fingerprints import fingerprint
from jaxsbp.geometry.formula import Formula, renumbered
from jaxsbp.geometry.outlines import Outline, left_offset
from jaxsbp.geometry.primitives import Ball, Box, HalfSpace, ImplicitShape, LevelSet
from jaxsbp.geometry.shape import Combination, Shape

# The kinds of operand, in the order in which they are numbered.
QUADRIC, IMPLICIT, OUTLINE = range(3)


class Quadrics(eqx.Module):
    """Planes and spheres, with the level set κ/2 (r² − ‖x − c‖²) − n · (x − c).

    A plane has the curvature κ = 0 and a unit normal n. A sphere has κ = 1/r and n = 0. Either
    level set has a gradient of unit length on its surface.
    """

    center: Float[Array, "quadrics dim"]
    normal: Float[Array, "quadrics dim"]
    radius: Float[Array, " quadrics"]
    half_curvature: Float[Array, " quadrics"]

    def level(self, row: Any, x: Any) -> Any:
        gap = x - self.center[row]
        sphere = self.radius[row] ** 2 - (gap * gap).sum(axis=-1)
        return self.half_curvature[row] * sphere - (self.normal[row] * gap).sum(axis=-1)

    def gradient(self, row: Any, x: Any) -> Any:
        return -2 * self.half_curvature[row][..., None] * (x - self.center[row]) - self.normal[row]


class Surfaces(eqx.Module):
    """`orientation` is 1 on the spans of an anticlockwise outline, and -1 on a clockwise one."""

    extent: Float[Array, " dim"]
    quadrics: Quadrics
    fields: tuple[Any, ...]
    spans: Float[Array, "spans 4 2"]
    orientation: Float[Array, " spans"]
    fingerprints: Hashable = eqx.field(static=True)
    formula: Formula = eqx.field(static=True)
    names: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    span_counts: tuple[int, ...] = eqx.field(static=True)
    span_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    @property
    def first_field(self) -> int:
        return len(self.quadrics.half_curvature)

    @property
    def first_span(self) -> int:
        return self.first_field + len(self.fields)

    @property
    def operands(self) -> Int[np.ndarray, " surfaces"]:
        """The operand that each surface belongs to."""
        return np.repeat(np.arange(len(self.names)), (1,) * self.first_span + self.span_counts)

    def labels(self) -> tuple[Int[np.ndarray, " surfaces"], tuple[tuple[str, ...], ...]]:
        """Each surface's label, and each label's names. Labels start with the operands."""
        labels = self.operands
        extra: dict[tuple[str, ...], int] = {}
        for surface, own in enumerate(self.span_names, self.first_span):
            if own:
                names = self.names[labels[surface]] + own
                labels[surface] = extra.setdefault(names, len(self.names) + len(extra))
        return labels, self.names + tuple(extra)

    def level(
        self, surface: Int[Array, ""], x: Float[Array, " dim"], safe: Float[Array, "fields dim"]
    ) -> Float[Array, ""]:
        """One surface's level at x.

        The other fields are taken at `safe` points, so that no NaN enters through their gradients.
        """
        value = self.quadrics.level(jnp.clip(surface, 0, self.first_field - 1), x)
        for k, field in enumerate(self.fields):
            chosen = surface == self.first_field + k
            value = jnp.where(chosen, field(jnp.where(chosen, x, safe[k])), value)
        if self.span_counts:
            span = jnp.maximum(surface - self.first_span, 0)
            chosen = surface >= self.first_span
            point = jnp.where(chosen, x, self.spans[span, 0])
            offset = self.orientation[span] * left_offset(self.spans[span], point)
            value = jnp.where(chosen, offset, value)
        return value


def tabulate(lower: Array, upper: Array, shape: Shape | None) -> Surfaces:
    """The surfaces of the box from `lower` to `upper`, cut by `shape`."""
    parts = jax.tree.leaves(shape, is_leaf=lambda part: isinstance(part, LevelSet))
    level_sets = (part for part in parts if isinstance(part, LevelSet))
    fingerprints = (fingerprint(LevelSet.level, part, np.zeros(len(lower))) for part in level_sets)
    return _tabulate(lower, upper, shape, tuple(fingerprints))


@partial(jax.jit, static_argnums=3)
def _tabulate(lower: Array, upper: Array, shape: Shape | None, fingerprints: Hashable) -> Surfaces:
    dim = len(lower)
    # Each operand is its kind, its data and its names.
    found: list[tuple[int, Any, tuple[str, ...]]] = []
    span_names: list[tuple[str, ...]] = []

    def add(kind: int, data: Any, names: tuple[str, ...]) -> int:
        found.append((kind, data, names))
        return len(found) - 1

    def plane(point: Array, normal: Any, names: tuple[str, ...]) -> int:
        return add(QUADRIC, (point - lower, normal, 0.0, 0.0), names)

    def box(corners: tuple[Array, Array], names: tuple[str, ...]) -> Formula:
        sides = [(k, end) for k in range(dim) for end in (0, 1)]
        planes = (plane(corners[end], (2 * end - 1) * np.eye(dim)[k], names) for k, end in sides)
        return Formula("and", tuple(planes))

    def visit(part: Shape, names: tuple[str, ...]) -> Formula | int:
        names += (part.name,) if part.name else ()
        if isinstance(part, Combination):
            return Formula(part.operation, tuple(visit(inner, names) for inner in part.parts))
        if isinstance(part, Box):
            return box((part.lower, part.upper), names)
        if isinstance(part, HalfSpace):
            return plane(part.point, part.normal / jnp.linalg.norm(part.normal), names)
        if isinstance(part, Ball):
            sphere = part.center - lower, np.zeros(dim), part.radius, 0.5 / part.radius
            return add(QUADRIC, sphere, names)
        if isinstance(part, ImplicitShape):
            return add(IMPLICIT, part.prepared(lower, upper), names)
        assert isinstance(part, Outline)
        spans = part.spans(lower)
        span_names.extend(part.span_names() or [()] * len(spans))
        return add(OUTLINE, spans, names)

    formula = box((lower, upper), ())
    if shape is not None:
        formula = Formula("and", (formula, visit(shape, ())))
    order = sorted(range(len(found)), key=lambda k: found[k][0])
    quadrics, fields, outlines = ([f[1] for f in found if f[0] == kind] for kind in range(3))
    return Surfaces(
        extent=upper - lower,
        quadrics=Quadrics(*(jnp.stack(column) for column in zip(*quadrics, strict=True))),
        fields=tuple(fields),
        spans=jnp.concatenate([jnp.zeros((0, 4, 2)), *outlines]),
        orientation=jnp.concatenate([jnp.zeros(0), *map(_orientation, outlines)]),
        fingerprints=fingerprints,
        formula=renumbered(formula, order.index),
        names=tuple(found[k][2] for k in order),
        span_counts=tuple(map(len, outlines)),
        span_names=tuple(span_names),
    )


def _orientation(spans: Array) -> Array:
    x, y = (spans[:, 0] - spans[0, 0]).T
    return jnp.full(len(spans), jnp.sign(x @ jnp.roll(y, -1) - y @ jnp.roll(x, -1)))
