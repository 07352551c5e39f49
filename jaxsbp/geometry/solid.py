"""A smooth fit to a closed surface of triangles."""

from functools import partial

import equinox as eqx
import numpy as np
import scipy.spatial

from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.closed import is_oriented, merged, no_volume
from jaxsbp.geometry.sampled import SampledLevelSet
from jaxsbp.geometry.shape import Shape, Union, checked_name
from jaxsbp.geometry.triangles import Triangles, Triangulation, area_normals

# A finer grid has millions of points, and its surface takes hours to cut.
MAX_RESOLUTION = 128
# The grid reaches as far beyond the body as SciPy's Gaussian does: four standard deviations.
GRID_MARGIN = round(4 * TUNING.stl_smoothing_width)


class Solid(Union):
    """A body that lies between `lower` and `upper`, and within `error` of its triangles.

    `volume_error` is the fraction of their volume that it gains or, if negative, loses.
    """

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)
    error: float = eqx.field(static=True)
    volume_error: float = eqx.field(static=True)

    def __init__(
        self,
        shape: Shape,
        lower: np.ndarray,
        upper: np.ndarray,
        error: float,
        name: str | None,
        volume_error: float = 0.0,
    ) -> None:
        self.parts, self.error, self.name = (shape,), error, checked_name(name)
        self.lower, self.upper = tuple(lower.tolist()), tuple(upper.tolist())
        self.volume_error = volume_error

    def __repr__(self) -> str:
        return f"Solid(lower={self.lower}, upper={self.upper}, error={self.error:.2g})"


def solid(triangles: Triangles, resolution: int, name: str | None) -> Solid:
    """The fit on a grid with `resolution` intervals along the body's longest side."""
    lower, upper = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    width, centre = (upper - lower).max(), (lower + upper) / 2
    vertices = triangles.reshape(-1, 3)
    corners, kept, tolerance = merged(vertices, np.arange(len(vertices)).reshape(-1, 3))
    triangles, oriented = vertices[corners[kept]] - centre, is_oriented(corners[kept])
    area = np.linalg.norm(area_normals(triangles), axis=1).sum()
    if not area or (oriented and abs(np.linalg.det(triangles).sum()) <= tolerance * area):
        raise no_volume()
    surface = Triangulation(triangles, oriented=oriented)
    step = width / resolution
    shape, error = _smoothed(surface, centre, step)
    exact, fitted = surface.volume(tolerance), _positive_volume(np.asarray(shape.values), step)
    if not exact > 0:
        raise no_volume()
    return Solid(shape, lower, upper, error, name, fitted / exact - 1)


def _positive_volume(values: np.ndarray, step: float) -> float:
    """The volume where the cubic spline through the values is positive."""
    if (parts := int(np.cbrt(TUNING.stl_volume_samples / values.size))) > 1:
        shape = np.array(values.shape)
        values = scipy.ndimage.zoom(values, (parts * (shape - 1) + 1) / shape, mode="nearest")
        step /= parts
    # Each point stands for a cube, through which the values rise by about this much.
    rise = sum(np.abs(np.gradient(values, axis=axis)) for axis in range(3))
    return float(np.clip(0.5 + values / np.maximum(rise, 1e-300), 0, 1).sum() * step**3)


def _smoothed(
    surface: Triangulation, centre: np.ndarray, step: float
) -> tuple[SampledLevelSet, float]:
    """The zero set of the blurred signed distance, and its Hausdorff distance from the surface."""
    half_counts = np.ceil(surface.triangles.max(axis=(0, 1)) / step).astype(int) + GRID_MARGIN
    shape = tuple(2 * half_counts + 1)
    points = (np.indices(shape).reshape(3, -1).T - half_counts) * step
    winding = surface.winding(points).reshape(shape)
    if (scipy.ndimage.minimum_filter(winding, 2) > 1).any():
        raise InputError("The surface's bodies overlap. Unite them in a mesh editor.")
    signed = np.where(winding, 1, -1) * surface.distances(points, step).reshape(shape)
    # Blurring the residual too keeps curved walls from shrinking.
    blur = partial(scipy.ndimage.gaussian_filter, sigma=TUNING.stl_smoothing_width, mode="nearest")
    values = blur(signed)
    values += blur(signed - values)
    if values.max() <= 0:
        raise InputError(
            f"The body is thinner than its grid of step {step:.3g} can hold. Raise resolution=."
        )
    on_surface = np.vstack([surface.samples(step)[0], surface.triangles.reshape(-1, 3)])
    on_grid = (on_surface / step + half_counts).T
    residual = scipy.ndimage.map_coordinates(values, on_grid, mode="nearest")
    slope = np.linalg.norm(np.gradient(values, step), axis=0)
    slope = scipy.ndimage.map_coordinates(slope, on_grid, order=1)
    # A lost fin or a filled slot is as far from the smooth surface as the nearest zero is.
    zeros = (_zeros(values) - half_counts) * step
    nearest = scipy.spatial.KDTree(zeros).query(on_surface)[0]
    first_order = np.minimum(np.abs(residual) / np.maximum(slope, 1e-9), nearest)
    distances = np.where(nearest < step, first_order, nearest)
    error = float(max(distances.max(), surface.distances(zeros, step).max()))
    return SampledLevelSet(values, centre - half_counts * step, centre + half_counts * step), error


def _zeros(values: np.ndarray) -> np.ndarray:
    """Where the values cross zero along the lines of the grid, in units of its step."""
    found = []
    for axis, direction in enumerate(np.eye(3)):
        start, end = np.delete(values, -1, axis), np.delete(values, 0, axis)
        crossed = (start > 0) != (end > 0)
        t = start[crossed] / (start - end)[crossed]
        found.append(np.argwhere(crossed) + t[:, None] * direction)
    return np.concatenate(found)
