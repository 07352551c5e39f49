"""Which points of a tabulated outline are corners, and a spline through them that is simple."""

import jax
import numpy as np
import shapely
from jaxtyping import Float

from jaxsbp.geometry.outlines import Spline, along

# No table of a smooth curve turns by this many degrees at one point, but round an airfoil's nose.
SHARP = 60.0
# At the two ends of a table a corner is expected, and this many degrees make one.
SHARP_AT_ENDS = 25.0
# A smaller turn is a kink if it has this many degrees, and is this many times its neighbours'.
KINK, KINK_RATIO = 5.0, 10.0
# The share of the chord that belongs to the nose.
NOSE = 0.1
# Thickness grows as x^½ behind a round nose, and as x behind a wedge.
WEDGE_POWER = 0.8
# Chords per span in the search for crossings.
CHORDS = 16

Ring = Float[np.ndarray, "points 2"]


def find_corners(ring: Ring, *, airfoil: bool) -> list[int]:
    """The corners. An airfoil lies along x, and its table starts at the trailing edge."""
    chords = (np.roll(ring, -1, axis=0) - ring) @ [1, 1j]
    turn = np.abs(np.angle(chords / np.roll(chords, 1), deg=True))
    kink = turn > np.maximum(KINK, KINK_RATIO * np.maximum(np.roll(turn, 1), np.roll(turn, -1)))
    corner = kink | (turn > SHARP)
    if airfoil:
        x = ring[:, 0] - ring[:, 0].min()
        corner[[0, -1]] |= turn[[0, -1]] > SHARP_AT_ENDS
        if (nose := corner & (x < NOSE * x.max())).any() and _has_round_nose(ring):
            corner &= ~nose
    return np.flatnonzero(corner).tolist()


def _has_round_nose(ring: Ring) -> bool:
    tip = int(ring[:, 0].argmin())
    sides = [side - ring[tip] for side in (ring[tip::-1], ring[tip:])]
    near = max(side[:2, 0].max() for side in sides)
    upper, lower = (np.interp([near, 3 * near], *side.T) for side in sides)
    thickness = np.abs(upper - lower)
    return bool(thickness[1] < 3**WEDGE_POWER * thickness[0])


def corners_without_crossings(ring: Ring, corners: list[int]) -> list[int]:
    """`corners`, and the ends of the spans that must be straight for the spline not to cross.

    Rounded digits make the two sides of a cusp cross, though the polygon of the points does not.
    """
    t = np.arange(CHORDS)[None] / CHORDS
    while True:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            spans = np.asarray(Spline(ring, corners).spans(ring[0]))
        points = along(spans[:, None], t)[0].reshape(-1, 2)
        chords = shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1))
        crossing = shapely.STRtree(chords).query(chords, "crosses")[0] // CHORDS
        more = {*corners, *crossing.tolist(), *((crossing + 1) % len(ring)).tolist()}
        if len(more) == len(set(corners)):
            return corners
        corners = sorted(more)
