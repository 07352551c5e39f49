"""The chords that stand for an outline on the host, in a spatial index."""

import re

import numpy as np
import shapely
from jaxtyping import Float

from jaxsbp.core.checks import located
from jaxsbp.errors import InputError
from jaxsbp.geometry.outlines import along

# The angle in radians through which a span turns along one chord.
TURN = 0.1
# Chords of a thin outline may cross where its spans do not, so they are halved this often.
MAX_HALVINGS = 5


def self_intersection(polygon: shapely.Polygon) -> Float[np.ndarray, "1 2"]:
    """A point at which an invalid polygon crosses or touches itself."""
    return np.array(re.findall(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(polygon))[:1], float)


class Polyline:
    """`points[k]` starts chord k, which lies on the surface `surface[k]`."""

    def __init__(
        self, spans: Float[np.ndarray, "spans 4 2"], first: int, origin: np.ndarray, zero: float
    ) -> None:
        self.spans, self.first = spans, first
        _, velocity, acceleration = along(spans[:, None], np.linspace(0, 1, 9)[None])
        pull = np.linalg.norm(acceleration, axis=2).max(axis=1)
        speed = np.maximum(np.linalg.norm(velocity, axis=2).min(axis=1), 1e-300)
        counts = np.ceil(np.clip(pull / speed / TURN, 1, 256)).astype(int)
        for _ in range(MAX_HALVINGS):
            span = np.repeat(np.arange(len(spans)), counts)
            t = (np.arange(len(span)) - (np.cumsum(counts) - counts)[span]) / counts[span]
            self.points, self.surface = along(spans[span], t)[0], first + span
            self.polygon = shapely.Polygon(self.points)
            if self.polygon.is_valid or not pull.any():
                break
            counts = np.where(pull > 0, 2 * counts, 1)
        self.sagitta = pull / np.bincount(span) ** 2 / 4
        self._check(origin, zero)
        shapely.prepare(self.polygon)
        self.chords = shapely.linestrings(np.stack([self.points, np.roll(self.points, -1, 0)], 1))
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
