"""Which points of a tabulated outline are corners of the spline through them."""

import numpy as np
import shapely
from jaxtyping import Float

from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.outlines import Spline
from jaxsbp.geometry.polyline import chords_of, fine_points
from jaxsbp.geometry.spans import spans_through

Ring = Float[np.ndarray, "points 2"]


def find_corners(ring: Ring, *, airfoil: bool) -> list[int]:
    """The points at which the outline turns sharply, or far more than at both neighbours.

    An airfoil lies along x, and its table starts at the trailing edge, where a corner is expected.
    A coarse table turns sharply at a round nose too, and that is no corner.
    """
    chords = (np.roll(ring, -1, axis=0) - ring) @ [1, 1j]
    turn = np.abs(np.angle(chords / np.roll(chords, 1), deg=True))
    nearby = np.maximum(np.roll(turn, 1), np.roll(turn, -1))
    kink = turn > np.maximum(TUNING.max_straight_turn, TUNING.min_kink_ratio * nearby)
    corner = kink | (turn > TUNING.min_corner_turn)
    if airfoil:
        x = ring[:, 0] - ring[:, 0].min()
        corner[[0, -1]] |= turn[[0, -1]] > TUNING.min_trailing_edge_turn
        nose = corner & (x < TUNING.airfoil_edge_region * x.max())
        if nose.any() and _has_round_nose(ring):
            corner &= ~nose
    return np.flatnonzero(corner).tolist()


def _has_round_nose(ring: Ring) -> bool:
    """Whether the thickness grows from the leading edge as √x does, and not as x."""
    tip, ratio = int(ring[:, 0].argmin()), TUNING.wedge_station_ratio
    sides = [side - ring[tip] for side in (ring[tip::-1], ring[tip:])]
    near = max(side[:2, 0].max() for side in sides)
    upper, lower = (np.interp([near, ratio * near], *side.T) for side in sides)
    thickness = np.abs(upper - lower)
    return bool(thickness[1] < ratio**TUNING.min_wedge_exponent * thickness[0])


def corners_without_crossings(ring: Ring, corners: list[int]) -> list[int]:
    """`corners`, and the ends of the spans that must be straight for the spline not to cross.

    Rounded digits make the two sides of a cusp cross, though the polygon of the points does not.
    """
    while True:
        points, span = fine_points(spans_through(Spline(ring, corners).knots(), ring[0]))
        if shapely.is_simple(shapely.linearrings(points)):
            return corners
        chords = chords_of(points)
        crossing = span[shapely.STRtree(chords).query(chords, "crosses")[0]]
        more = {*corners, *crossing.tolist(), *((crossing + 1) % len(ring)).tolist()}
        if len(more) == len(set(corners)):
            return corners
        corners = sorted(more)
