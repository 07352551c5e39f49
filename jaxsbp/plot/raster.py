"""Triangles in 3D axes, drawn through a depth buffer.

Matplotlib sorts whole polygons by depth, so the back of a thin plate would show through its front.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.cm import ScalarMappable
from matplotlib.image import BboxImage

from jaxsbp.files.patches import BoundarySurface

# Pixels for each dot of the figure, along either axis, which smooths the edges; and the most.
OVERSAMPLING, MAX_PIXELS = 2, 2000
# Triangles are filled in batches of this many, which bounds the memory.
BATCH = 50_000
# The brightness of a face that the light grazes, and that of a sharp edge or an outline.
AMBIENT, EDGE = 0.6, 0.35
# Neighbouring pixels lie across an edge if the cosine between their normals is less than this, or
# if one is further from the other's tangent plane than this many pixels.
MIN_EDGE_COSINE, MAX_EDGE_STEP = np.cos(np.radians(30)), 3.0


class SurfaceImage(BboxImage):
    """Fills the axes, and is made again whenever they are turned. `colours` maps the `values`."""

    def __init__(
        self, ax: Any, surface: BoundarySurface, values: np.ndarray, colours: ScalarMappable
    ) -> None:
        super().__init__(ax.bbox, origin="lower", zorder=2)
        self.surface, self.values, self.colours = surface, values, colours
        self.set_data(np.zeros((1, 1, 4)))
        self._view: bytes | None = None

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        if (view := np.append(ax.get_proj(), ax.bbox.size).tobytes()) != self._view:
            self._view, (self._values, self._brightness) = view, self._seen(ax)
        image = self.colours.to_rgba(np.ma.masked_invalid(self._values), bytes=True)
        image[..., :3] = image[..., :3] * self._brightness[..., None]
        image[self._brightness == 0] = 0
        self.set_data(image)
        super().draw(renderer)

    def _seen(self, ax: Any) -> tuple[np.ndarray, np.ndarray]:
        """Images of the values and the brightness, lit from the viewer's upper left, or else 0."""
        surface, size = self.surface, np.array(ax.bbox.size)
        size = np.ceil(size * min(OVERSAMPLING, MAX_PIXELS / size.max())).astype(int)
        projected = (
            np.column_stack([surface.points, np.ones(len(surface.points))]) @ ax.get_proj().T
        )
        projected = projected[:, :3] / projected[:, 3:]
        screen = (ax.transData - ax.transAxes).transform(projected[:, :2]) * size
        limits = np.sort(np.reshape(ax.get_w_lims(), (3, 2)))
        places = (surface.points - limits[:, 0]) / np.ptp(limits, axis=1)
        corners, weights = nearest(screen, projected[:, 2], places, surface.triangles, size)

        pixel = np.linalg.norm(np.ptp(limits, axis=1)) / size.min()
        rows = np.column_stack([(surface.points - limits[:, 0]) / pixel, surface.normals])
        covered, image = weights.any(axis=2), np.zeros((*size[::-1], 6), np.float32)
        corners, weights = corners[covered], weights[covered]
        image[covered] = np.einsum("pk,pkc->pc", weights, rows[corners])
        values = np.full(covered.shape, np.nan)
        values[covered] = np.vecdot(weights, self.values[corners])
        points, normals = image[..., :3], image[..., 3:]
        up, round_ = np.radians([ax.elev + 25, ax.azim - 25])
        light = [np.cos(up) * np.cos(round_), np.cos(up) * np.sin(round_), np.sin(up)]
        brightness = AMBIENT + (1 - AMBIENT) * np.abs(normals @ light)
        brightness[_edges(points, normals)] = EDGE
        return values, brightness * covered


def nearest(
    screen: Float[np.ndarray, "points 2"],
    depth: Float[np.ndarray, " points"],
    places: Float[np.ndarray, "points 3"],
    triangles: Int[np.ndarray, "triangles 3"],
    size: np.ndarray,
) -> tuple[Int[np.ndarray, "rows columns 3"], Float[np.ndarray, "rows columns 3"]]:
    """At each pixel, the vertices of the triangle of least depth and their weights, or zeros.

    Only the parts of triangles whose `places` lie in the unit cube count.
    """
    least = np.full(size.prod(), np.inf)
    corners, weights = np.zeros((len(least), 3), int), np.zeros((len(least), 3))
    for start in range(0, len(triangles), BATCH):
        batch = triangles[start : start + BATCH]
        triangle, pixel, own = _covered(screen[batch], size)
        vertices = batch[triangle]
        within = np.abs(np.einsum("pk,pkd->pd", own, places[vertices]) - 0.5).max(axis=1) < 0.501
        distance = np.where(within, np.vecdot(own, depth[vertices]), np.nan)
        np.fmin.at(least, pixel, distance)
        front = distance == least[pixel]
        corners[pixel[front]], weights[pixel[front]] = vertices[front], own[front]
    return corners.reshape(*size[::-1], 3), weights.reshape(*size[::-1], 3)


def _covered(x: Float[np.ndarray, "triangles 3 2"], size: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each pair of a triangle and a pixel whose centre it covers, with barycentric coordinates."""
    z = (x - 0.5) @ [1, 1j]
    start, side = np.roll(z, -1, axis=1), np.roll(z, -2, axis=1) - np.roll(z, -1, axis=1)
    area = (side[:, :1].conj() * side[:, 1:2]).imag
    seen = np.abs(area[:, 0]) > 1e-9
    side = side / np.where(seen[:, None], area, 1)
    triangle, row = _ranges(z.imag.min(axis=1), np.where(seen, z.imag.max(axis=1), -1), size[1])
    # Along a row each coordinate is offset + slope × column, and must not be negative.
    offset = (side[triangle].conj() * (1j * row[:, None] - start[triangle])).imag
    slope = -side[triangle].imag
    with np.errstate(all="ignore"):
        zero = -offset / slope
    low, high = np.where(slope > 0, zero, -1).max(axis=1), np.where(slope < 0, zero, np.inf).min(1)
    line, column = _ranges(low, high, size[0])
    weights = offset[line] + slope[line] * column[:, None]
    return triangle[line], row[line] * size[0] + column, weights


def _ranges(low: np.ndarray, high: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of an interval and a whole number in it, from 0 to `count` - 1."""
    first = np.ceil(low.clip(0, count) - 1e-6).astype(int)
    lengths = np.maximum(np.floor(high.clip(-1, count - 1) + 1e-6).astype(int) + 1 - first, 0)
    interval = np.repeat(np.arange(len(low)), lengths)
    return interval, np.arange(len(interval)) - (np.cumsum(lengths) - lengths - first)[interval]


def _edges(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The pixels beside a crease or a step. `points` are in pixels."""
    found = np.zeros(points.shape[:2], bool)
    for shift in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        step, other = np.roll(points, shift, (0, 1)) - points, np.roll(normals, shift, (0, 1))
        found |= np.vecdot(normals, other) < MIN_EDGE_COSINE
        found |= np.abs(np.vecdot(step, normals)) > MAX_EDGE_STEP
    return found
