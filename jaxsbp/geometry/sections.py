"""The chord line of an airfoil, and its two surfaces in the frame of that line."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsbp.core.checks import concrete
from jaxsbp.errors import InputError
from jaxsbp.geometry.airfoils import placed
from jaxsbp.geometry.outlines import Outline
from jaxsbp.geometry.spans import along, spans_through
from jaxsbp.geometry.vectors import unit

# The samples of the whole outline. They place the nose to about 1e-5 chords.
SAMPLES = 20_000
# A trailing edge's corners turn by more than this, within this share of the length from the end.
MIN_TURN, EDGE_REACH = np.radians(30), 0.02


class Section(NamedTuple):
    """The nose is the point furthest from the middle of the trailing edge.

    Attributes:
        angle: That of attack, in degrees.
        upper: Its points from the nose at (0, 0) to the trailing edge near (1, 0), as `lower` has.
        gap: The thickness of the trailing edge, in chords.
    """

    nose: Float[np.ndarray, " 2"]
    chord: float
    angle: float
    upper: Float[np.ndarray, "points 2"]
    lower: Float[np.ndarray, "points 2"]
    gap: float

    @staticmethod
    def of(outline: Any) -> "Section":
        if not isinstance(outline, Outline) or (knots := concrete(outline.knots())) is None:
            raise InputError(
                f"An airfoil must be one closed outline, outside jit, not {outline!r:.60}. Read a "
                "file with read_shape, and take the elements of a wing one at a time."
            )
        spans = spans_through(knots, np.zeros(2))
        each = -(-SAMPLES // len(spans))
        points = along(spans[:, None], np.arange(each) / each)[0].reshape(-1, 2) @ [1, 1j]
        start, end = (unit(along(spans, np.full(len(spans), t))[1]) for t in (0.0, 1.0))
        corners = each * np.flatnonzero(np.vecdot(start, np.roll(end, 1, 0)) < np.cos(MIN_TURN))
        reach = np.abs(points - points[points.real.argmin()])
        corners = corners[reach[corners] > (1 - EDGE_REACH) * reach.max()]
        corners = corners if len(corners) else reach.argmax()[None]
        # The ring starts at the nose, and the edge's first and last corners end the surfaces.
        first = reach.argmin()
        ring, corners = np.roll(points, -first), (corners - first) % len(points)
        tail = (ring[corners.min()] + ring[corners.max()]) / 2
        ring = np.concatenate([ring[corners.max() :], ring[: corners.min() + 1]])
        nose = ring[split := np.abs(ring - tail).argmax()]
        ring = (ring - nose) / (tail - nose)
        lower, upper = sorted((ring[split::-1], ring[split:]), key=_mean_height)
        top, bottom = (np.column_stack([z.real, z.imag]) for z in (upper, lower))
        chord, angle = float(abs(tail - nose)), float(-np.angle(tail - nose, deg=True))
        gap = float(max((upper[-1] - lower[-1]).imag, 0))
        return Section(np.array([nose.real, nose.imag]), chord, angle, top, bottom, gap)

    def placed(self, points: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points 2"]:
        """Points of the chord line's frame, in that of the outline."""
        return np.asarray(placed(points, np.zeros(2), 1.0, self.chord, self.angle, self.nose))


def _mean_height(surface: np.ndarray) -> float:
    return float(np.diff(surface.real) @ surface.imag[1:])
