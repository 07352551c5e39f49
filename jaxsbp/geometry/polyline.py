"""The chords that stand for an outline on the host, in a spatial index."""

import re

import numpy as np
import shapely
from jaxtyping import Float, Int

from jaxsbp.core.checks import located
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.spans import along

# Chords of a thin outline may cross where its spans do not, so they are halved this often.
MAX_HALVINGS = 5

Spans = Float[np.ndarray, "spans 4 2"]
# Points along an outline, and the span of each.
Samples = tuple[Float[np.ndarray, "points 2"], Int[np.ndarray, " points"]]


def fine_points(spans: Spans) -> Samples:
    """Points whose chords follow the outline to within the tolerance of a domain's boundary."""
    tolerance = TUNING.outside_tolerance * np.ptp(spans[:, 0], axis=0).max()
    return _divided(spans, np.sqrt(_max_acceleration(spans) / (8 * tolerance)))


def chords_of(points: Float[np.ndarray, "points 2"]) -> np.ndarray:
    """The line from each point of a closed curve to the next."""
    return shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1))


def self_intersection(polygon: shapely.Polygon) -> Float[np.ndarray, "1 2"]:
    """A point at which an invalid polygon crosses or touches itself."""
    return np.array(re.findall(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(polygon))[:1], float)


class Polyline:
    """`points[k]` starts chord k, which lies on the surface `surface[k]`."""

    def __init__(self, spans: Spans, first: int, origin: np.ndarray, zero: float) -> None:
        self.spans, self.first = spans, first
        acceleration = _max_acceleration(spans)
        # A span turns by about its acceleration over the length of its chord.
        turn = np.degrees(acceleration / np.linalg.norm(spans[:, 1:].sum(axis=1), axis=1))
        for halvings in range(MAX_HALVINGS):
            counts = 2**halvings * np.ceil(turn / TUNING.max_straight_turn)
            self.points, span = _divided(spans, counts)
            self.polygon, self.surface = shapely.Polygon(self.points), first + span
            if self.polygon.is_valid or not turn.any():
                break
        # Twice the largest distance of a span from its chords.
        self.sagitta = acceleration / np.bincount(span) ** 2 / 4
        self._check(origin, zero)
        shapely.prepare(self.polygon)
        self.chords = chords_of(self.points)
        self.index = shapely.STRtree(self.chords)

    def nearest(self, points: Float[np.ndarray, "points 2"]) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the nearest chord, and its surface."""
        (_, chord), distance = self.index.query_nearest(
            shapely.points(points), return_distance=True, all_matches=False
        )
        return distance, self.surface[chord]

    def distance(self, points: Float[np.ndarray, "points 2"]) -> tuple[np.ndarray, np.ndarray]:
        """As `nearest`, but negative outside."""
        distance, surface = self.nearest(points)
        return np.where(shapely.contains_xy(self.polygon, *points.T), distance, -distance), surface

    def beside(self, surfaces: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whether each point lies beside its span, and not past an end."""
        spans = self.spans[surfaces - self.first]
        (start, leaving, _), (end, arriving, _) = (along(spans, np.array(t)) for t in (0.0, 1.0))
        return (np.vecdot(points - start, leaving) >= 0) & (np.vecdot(end - points, arriving) >= 0)

    def _check(self, origin: np.ndarray, zero: float) -> None:
        if shapely.convex_hull(self.polygon).area <= zero * self.polygon.length:
            raise InputError(
                f"The outline that starts at {located(origin + self.points[0])} is degenerate: its "
                "points lie on a line. Give points that enclose an area."
            )
        if not self.polygon.is_valid:
            place = origin + self_intersection(self.polygon)
            raise InputError(
                f"The outline crosses itself at {located(place)}. List its points in order round "
                "it, and name the sharp ones of a spline in corners."
            )


def _max_acceleration(spans: Spans) -> Float[np.ndarray, " spans"]:
    """A cubic's second derivative is linear, and so is largest at an end."""
    return np.linalg.norm(along(spans[:, None], np.array([[0.0, 1.0]]))[2], axis=2).max(axis=1)


def _divided(spans: Spans, counts: Float[np.ndarray, " spans"]) -> Samples:
    """Each span in this many equal steps of its parameter, rounded up to one or more."""
    steps = np.maximum(np.ceil(counts), 1).astype(int)
    span = np.repeat(np.arange(len(spans)), steps)
    t = (np.arange(len(span)) - (np.cumsum(steps) - steps)[span]) / steps[span]
    return along(spans[span], t)[0], span
