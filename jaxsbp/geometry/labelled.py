"""Outlines whose edges belong to named boundaries, as those of a mesh do."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats
from jaxsbp.errors import InputError
from jaxsbp.geometry.outlines import Outline, Polygon
from jaxsbp.geometry.spans import Knots


class LabelledPolygon(Polygon):
    """`edge_names[k]` holds the names of the edge from vertex k to the next."""

    edge_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(self, vertices: Any, edge_names: Sequence[Sequence[str]]) -> None:
        super().__init__(vertices)
        self.edge_names = tuple(map(tuple, edge_names))

    def span_names(self) -> tuple[tuple[str, ...], ...]:
        return self.edge_names


class CurvedPolygon(Outline):
    """A labelled polygon whose edges are cubics in t, 0 ≤ t ≤ 1, that may meet at any angle.

    `moments[k]` is the second derivative at the start and at the end of edge k, and is zero on a
    straight one. So an edge keeps its bend when its vertices move.
    """

    vertices: Float[Array, "vertices 2"]
    moments: Float[Array, "vertices 2 2"]
    edge_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(self, vertices: Any, moments: Any, edge_names: Sequence[Sequence[str]]) -> None:
        self.vertices, self.moments = Polygon(vertices).vertices, as_floats(moments, "moments")
        self.edge_names, self.name = tuple(map(tuple, edge_names)), None
        if self.moments.shape != (count := len(self.vertices), 2, 2) or len(edge_names) != count:
            raise InputError(f"Each of the {count} edges needs two moments and a list of names.")

    def knots(self) -> Knots:
        return Knots(self.vertices, None, np.array(len(self.vertices)), self.moments)

    def span_names(self) -> tuple[tuple[str, ...], ...]:
        return self.edge_names
