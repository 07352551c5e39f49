"""The axes, the boundary and the cells, which every picture of operators shares."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_field, as_floats, concrete, listed
from jaxsbp.core.numbering import renumbered
from jaxsbp.core.periodic import whole_periods
from jaxsbp.core.polynomials import gauss
from jaxsbp.core.shards import gathered, warn_of_gathering
from jaxsbp.errors import InputError, warn

# A domain longer than this for its height would be a mere line if drawn to scale.
MAX_ASPECT_RATIO = 30.0


def axes(ax: Axes | None, *, spatial: bool = False) -> Axes:
    """The given axes or, through pyplot, new ones. `spatial` asks for axes in 3D."""
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
        return figure.add_subplot(projection="3d" if spatial else None)
    if not isinstance(ax, Axes) or (ax.name == "3d") != spatial:
        kind = 'axes made with projection="3d"' if spatial else "one pair of matplotlib axes in 2D"
        raise InputError(f"ax must be {kind}, not {ax!r:.60}.")
    return ax


def checked_window(ops: Operators, window: Any) -> np.ndarray:
    """The corners (2, d) of the part to draw."""
    if window is None:
        return np.array([ops.domain.lower, ops.domain.upper])
    corners = as_floats(window, "window")
    if corners.size != 2 * ops.dim or not (np.diff(corners.reshape(2, -1), axis=0) > 0).all():
        raise InputError(
            f"window must be the lower and upper corners of a box in {ops.dim}D, "
            f"not {window!r:.60}."
        )
    return corners.reshape(2, -1)


def checked_values(values: Any, shape: tuple[int, ...], name: str, item: str) -> np.ndarray:
    array = concrete(as_field(values, shape[0], name, item))
    if array is None or array.shape != shape:
        raise InputError(f"{name} must be concrete and of shape {shape}. Plot one part at a time.")
    if len(bad := np.flatnonzero(~np.isfinite(array.reshape(len(array), -1)).all(axis=1))):
        warn(
            f"{name} is NaN or infinite at {item}s {listed(bad)}, which the picture leaves blank. "
            "Check the computation that gave it."
        )
    return array


def is_to_scale(extent: np.ndarray) -> bool:
    return bool(extent.max() <= MAX_ASPECT_RATIO * extent.min())


def frame(ax: Axes, window: np.ndarray, letters: str = "xyz") -> Axes:
    """Show the window, to scale."""
    extent = window[1] - window[0]
    for own, letter, limits in zip("xyz", letters, window.T, strict=False):
        ax.set(**{f"{own}lim": limits, f"{own}label": letter})
    if len(extent) == 3:
        fractions = extent / extent.max() if is_to_scale(extent) else np.ones(3)
        for own, bins in zip("xyz", np.ceil(4 * fractions), strict=True):
            getattr(ax, f"{own}axis").get_major_locator().set_params(nbins=int(bins))
    if len(extent) > 1 and is_to_scale(extent):
        ax.set_aspect("equal")
    return ax


def colour_bar(ax: Axes, artist: Any, label: str | None) -> None:
    """A bar as tall as the axes. Its label is plain text."""
    if label is None:
        return
    place = (1.15, 0.15, 0.03, 0.7) if ax.name == "3d" else (1.03, 0.0, 0.04, 1.0)
    ax.figure.colorbar(artist, cax=ax.inset_axes(place)).set_label(label, parse_math=False)


def draw_boundary(ax: Axes, ops: Operators, window: np.ndarray) -> None:
    """The boundary that the quadrature sees, in 2D, in each period that the window shows."""
    (lines, inner, _), box = _panel_lines(ops), checked_window(ops, None)
    extent = box[1] - box[0]
    most = int(np.ceil((abs(window - box) / extent * ops.domain.periodic).max()))
    shifts = whole_periods(extent * ops.domain.periodic, range(-most, most + 1))
    walls = [line for shift in shifts for line in lines[~inner] + shift]
    ax.add_collection(LineCollection(walls, colors="k", lw=1, capstyle="round"))


def draw_cells(ax: Axes, ops: Operators) -> None:
    """The faces between cells in 2D, in colour for the cells that the shape cuts."""
    lines, inner, cells = _panel_lines(ops)
    box = np.array([ops.domain.lower, ops.domain.upper])
    gaps = np.abs(lines[:, :, None] - box).max(axis=1).min(axis=(1, 2))
    on_shape = ~inner & (gaps > 1e-9 * np.ptp(box, axis=0).max())
    cut = np.isin(cells, cells[on_shape]).any(axis=1)
    ax.add_collection(LineCollection(list(lines[inner & ~cut]), colors="0.8", lw=0.4))
    ax.add_collection(LineCollection(list(lines[inner & cut]), colors="tab:orange", lw=0.6))


def _panel_lines(ops: Operators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lines through each panel's Gauss points to its ends, whether it is inner, and its cells."""
    devices, remedy = ops.skew[0].pattern.devices, "Draw a smaller cloud."
    warn_of_gathering(devices, "Drawing the cells gathers all their faces", remedy)
    panels, quadrature = jax.tree.map(gathered, (ops._cells.panels, ops._cells.quadrature))
    cells = np.column_stack([panels.left, panels.right])
    if devices is not None:
        cells = renumbered(panels.frames.number.reshape(devices.size, -1), cells)
    real = np.abs(quadrature.normals).sum(axis=(1, 2)) > 0
    points = np.asarray(ops.domain.lower) + quadrature.points[real]
    t, weights = gauss(points.shape[1])
    tangents = quadrature.normals[real][..., ::-1] * [1, -1] * t[0] / weights[0]
    tangents *= np.sign(np.vecdot(tangents[:, 0], points[:, 1] - points[:, 0]))[:, None, None]
    lines = np.hstack([(points - tangents)[:, :1], points, (points + tangents)[:, -1:]])
    return lines, panels.inner[real], cells[real]
