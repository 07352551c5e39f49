"""The smooth surfaces of a domain, in tables. Coordinates are offsets from its lower corner.

Corners are exact because operands stay apart: no minimum or maximum of level sets is ever
differentiated. Operands are numbered quadrics first (the box's sides lead), then fields, then
outlines. Surfaces are numbered alike, but each span of an outline is a surface of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxsbp.core.padding import AnyArray, is_traced, namespace, pad, padded, padded_size
from jaxsbp.core.sizes import MIN_PADDED_SPANS
from jaxsbp.geometry.formula import Formula, renumbered
from jaxsbp.geometry.outlines import Outline
from jaxsbp.geometry.polyhedron import Polyhedron
from jaxsbp.geometry.primitives import Ball, Box, HalfSpace, ImplicitShape
from jaxsbp.geometry.shape import SIDE_NAMES, Combination, Shape, host_or_kernel
from jaxsbp.geometry.spans import Knots, spans_through
from jaxsbp.geometry.tables import Quadrics, Tables

# The kinds of operand, in the order in which they are numbered.
QUADRIC, IMPLICIT, PIECEWISE = range(3)

Names = tuple[str, ...]


class Surfaces(NamedTuple):
    """Kernels take only the `tables`, so that other names and counts do not compile them again.

    Attributes:
        names: The names of each operand.
        span_counts: The number of spans in each outline, or of triangles in each polyhedron.
        span_names: The names that each span or triangle has besides those of its shape.
    """

    tables: Tables
    names: tuple[Names, ...]
    span_counts: tuple[int, ...]
    span_names: tuple[Names, ...]
    polyhedra: tuple[Polyhedron, ...]

    @property
    def operands(self) -> Int[np.ndarray, " surfaces"]:
        """The operand that each surface belongs to."""
        counts = (1,) * self.tables.first_span + self.span_counts
        return np.repeat(np.arange(len(self.names)), counts)

    def labels(self) -> tuple[Int[np.ndarray, " surfaces"], tuple[Names, ...]]:
        """Each surface's label, and each label's names. Labels start with the operands."""
        labels = self.operands
        extra: dict[Names, int] = {}
        for surface, own in enumerate(self.span_names, self.tables.first_span):
            if own:
                names = self.names[labels[surface]] + own
                labels[surface] = extra.setdefault(names, len(self.names) + len(extra))
        sides = SIDE_NAMES[: 2 * len(self.tables.extent)]
        box = tuple(() if k in self.tables.seams else (side,) for k, side in enumerate(sides))
        return labels, box + self.names[len(sides) :] + tuple(extra)


def tabulate(
    lower: AnyArray, upper: AnyArray, shape: Shape | None, periodic: tuple[int, ...] = ()
) -> Surfaces:
    """The surfaces of the box from `lower` to `upper`, cut by `shape`, which holds any images."""
    # Each operand is its kind and its names. Each kind also lists its shapes, in the same order.
    found: list[tuple[int, Names]] = []
    quadrics: list[tuple[str, Any, Any]] = []
    fields: list[Any] = []
    outlines: list[Outline] = []
    polyhedra: list[Polyhedron] = []

    def add(kind: int, names: Names) -> int:
        found.append((kind, names))
        return len(found) - 1

    def box(low: AnyArray, high: AnyArray, names: Names) -> Formula:
        quadrics.append(("box", low, high))
        return Formula("and", tuple(add(QUADRIC, names) for _ in range(2 * len(lower))))

    def visit(part: Shape, names: Names) -> Formula | int:
        names += (part.name,) if part.name else ()
        if isinstance(part, Combination):
            return Formula(part.operation, tuple(visit(inner, names) for inner in part.parts))
        if isinstance(part, Box):
            return box(part.lower, part.upper, names)
        if isinstance(part, HalfSpace):
            quadrics.append(("plane", part.point, part.normal))
            return add(QUADRIC, names)
        if isinstance(part, Ball):
            quadrics.append(("sphere", part.center, part.radius))
            return add(QUADRIC, names)
        if isinstance(part, ImplicitShape):
            fields.append(part.prepared(lower, upper))
            return add(IMPLICIT, names)
        if isinstance(part, Polyhedron):
            polyhedra.append(part)
        else:
            assert isinstance(part, Outline)
            outlines.append(part)
        return add(PIECEWISE, names)

    formula = box(lower, upper, ())
    if shape is not None:
        formula = Formula("and", (formula, visit(shape, ())))
    order = sorted(range(len(found)), key=lambda k: found[k][0])
    knots = [outline.knots() for outline in outlines]
    counts = tuple(len(ring.points) for ring in knots)
    kinds, numbers = tuple(row[0] for row in quadrics), [row[1:] for row in quadrics]
    if is_traced(numbers, knots):
        knots = list(map(_padded_knots, knots))
    rows, following = _span_order(counts, [len(ring.points) for ring in knots])
    extent, table, spans = _tabulate(numbers, knots, rows, kinds=kinds)
    formula = renumbered(formula, np.argsort(order).tolist().__getitem__)
    counts += tuple(len(part.triangles) for part in polyhedra)
    given = [part.span_names() for part in outlines] + [part.face_names for part in polyhedra]
    own = (names or [()] * count for names, count in zip(given, counts, strict=True))
    vertices = _offsets([part.vertices for part in polyhedra], lower) if polyhedra else None
    return Surfaces(
        Tables(
            extent,
            Quadrics(table),
            tuple(fields),
            spans,
            following,
            formula,
            vertices,
            None,
            periodic,
        ),
        names=tuple(found[k][1] for k in order),
        span_counts=counts,
        span_names=tuple(names for outline in own for names in outline),
        polyhedra=tuple(polyhedra),
    )


@host_or_kernel()
def _offsets(vertices: list[AnyArray], lower: AnyArray) -> AnyArray:
    return namespace(vertices, lower).concatenate(vertices) - lower


def _padded_knots(knots: Knots) -> Knots:
    size = padded_size(len(knots.points), MIN_PADDED_SPANS)
    return Knots(*(rows if rows is None or not rows.ndim else pad(rows, size) for rows in knots))


def _span_order(counts: tuple[int, ...], sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Where the real spans lie among outlines of these sizes, and the one that follows each."""
    lengths, total = np.array(counts, int), sum(counts)
    ends, padding = np.cumsum(lengths), np.array(sizes, int) - lengths
    rows = np.arange(total) + np.repeat(np.cumsum(padding) - padding, lengths)
    following = np.arange(1, total + 1)
    following[ends - 1] -= lengths
    size = padded_size(total, MIN_PADDED_SPANS) if total else 0
    return padded(rows, size), padded(following, size, -1)


@host_or_kernel("kinds")
def _tabulate(
    numbers: list[tuple[Any, Any]], knots: list[Knots], rows: AnyArray, *, kinds: tuple[str, ...]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The box's extent, the rows of the quadrics, and the spans. The first numbers are the box."""
    xp, (lower, upper) = namespace(numbers), numbers[0]
    quadrics = [_ROWS[kind](xp, lower, *pair) for kind, pair in zip(kinds, numbers, strict=True)]
    spans = [spans_through(ring, lower) for ring in knots]
    table = xp.concatenate(spans)[rows] if spans else np.zeros((0, 4, 2))
    return upper - lower, xp.concatenate(quadrics), table


def _box_rows(xp: Any, origin: Any, lower: Any, upper: Any) -> Any:
    high = np.tile([[False], [True]], (len(origin), 1))
    normals = np.where(high, 1.0, -1.0) * np.eye(len(origin)).repeat(2, axis=0)
    centers = xp.where(high, upper, lower) - origin
    return xp.concatenate([centers, np.pad(normals, [(0, 0), (0, 2)])], axis=1)


def _plane_rows(xp: Any, origin: Any, point: Any, normal: Any) -> Any:
    return xp.concatenate([point - origin, normal / xp.linalg.norm(normal), np.zeros(2)])[None]


def _sphere_rows(xp: Any, origin: Any, center: Any, radius: Any) -> Any:
    radius = xp.reshape(radius, 1)
    return xp.concatenate([center - origin, np.zeros(len(origin)), radius, 0.5 / radius])[None]


_ROWS: dict[str, Callable[..., Any]] = {
    "box": _box_rows,
    "plane": _plane_rows,
    "sphere": _sphere_rows,
}
