"""A polygon whose edges belong to named boundaries, as those of a mesh do."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from jaxsbp.geometry.outlines import Polygon


class LabelledPolygon(Polygon):
    """`edge_names[k]` holds the names of the edge from vertex k to the next."""

    edge_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(self, vertices: Any, edge_names: Sequence[Sequence[str]]) -> None:
        super().__init__(vertices)
        self.edge_names = tuple(map(tuple, edge_names))

    def span_names(self) -> tuple[tuple[str, ...], ...]:
        return self.edge_names
