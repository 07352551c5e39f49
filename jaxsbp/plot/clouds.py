"""Nodes, and values that belong to single nodes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm

from jaxsbp.construction.operators import Operators
from jaxsbp.files.matrices import checked_operators
from jaxsbp.plot.canvas import (
    axes,
    checked_values,
    checked_window,
    colour_bar,
    draw_boundary,
    draw_cells,
    frame,
)

# The area, in square points, that the markers of a cloud share, and the largest of one marker.
TOTAL_MARKER_AREA, MAX_MARKER_AREA = 4000.0, 12.0
# In 3D this many points are enough to suggest a surface.
SURFACE_POINTS = 6000
# An arrow at this quantile of the lengths spans two node spacings, and none is longer.
ARROW_QUANTILE = 0.97


def nodes(
    ops: Operators, *, cells: bool = True, window: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the nodes and the boundary and, in 2D, the cells of the background mesh.

    Args:
        ops: The operators.
        cells: Whether to draw the cells. Those that the shape cuts are orange.
        window: The lower and upper corners of the part to draw. The default is the domain's box.
        ax: The axes to draw on, made with `projection="3d"` in 3D. The default is a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> ax = sbp.plot.nodes(ops, window=[[0, 0], [0.5, 0.5]])
        >>> ax.figure.savefig("nodes.png")
        >>> float(ax.get_xlim()[1])
        0.5
    """
    ax, window = _axes_with_boundary(ops, window, ax)
    if cells and ops.dim == 2:
        draw_cells(ax, ops)
    _scatter(ax, np.asarray(ops.nodes), window, None, 1.5, color="tab:blue")
    return ax


def weights(ops: Operators, *, window: Any = None, ax: Axes | None = None) -> Axes:
    """Colour each node by its quadrature weight, which is its entry on the diagonal of M.

    The scale is logarithmic, unless a weight is not positive.

    Args:
        ops: The operators.
        window: The lower and upper corners of the part to draw. The default is the domain's box.
        ax: The axes to draw on, made with `projection="3d"` in 3D. The default is a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> ax = sbp.plot.weights(ops)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('x', 'y')
    """
    ax, window = _axes_with_boundary(ops, window, ax)
    mass = np.asarray(ops.mass)
    style = {"norm": LogNorm()} if mass.min() > 0 else {"norm": CenteredNorm(), "cmap": "RdBu_r"}
    colour_bar(ax, _scatter(ax, np.asarray(ops.nodes), window, mass, 3.0, **style), "weight")
    return ax


def sensitivity(ops: Operators, result: Any, *, window: Any = None, ax: Axes | None = None) -> Axes:
    """Draw an objective's gradient by the nodes as arrows, and its shape derivative as colour.

    The colour is the derivative's density on the boundary. The arrows share one scale, on which the
    longest 3% are shortened to two node spacings.

    Args:
        ops: The operators.
        result: What `jaxsbp.sensitivity` returns, or a gradient (N, d) alone.
        window: The lower and upper corners of the part to draw. The default is the domain's box.
        ax: The axes to draw on, made with `projection="3d"` in 3D. The default is a new figure.

    Returns:
        The axes.

    Example:
        The gradient of ½ Σ ‖xᵢ − c‖², for the centre c of the square:

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> ax = sbp.plot.sensitivity(ops, nodes - 0.5)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('x', 'y')
    """
    whole = hasattr(result, "density")
    ax, window = _axes_with_boundary(ops, window, ax, surface=not whole)
    gradient = result.gradient if whole else result
    _arrows(ax, ops, checked_values(gradient, ops.nodes.shape, "The gradient", "node"), window)
    if whole:
        style = {"norm": CenteredNorm(), "cmap": "coolwarm", "s": 16, "clip_on": False}
        dots = _scatter(ax, result.points, window, result.density, 1.0, **style)
        colour_bar(ax, dots, "density on the boundary")
    return ax


def _axes_with_boundary(
    ops: Operators, window: Any, ax: Axes | None, *, surface: bool = True
) -> tuple[Axes, np.ndarray]:
    window = checked_window(checked_operators(ops), window)
    ax = frame(axes(ax, spatial=ops.dim == 3), window)
    areas, points = np.asarray(ops.boundary.weights), np.asarray(ops.boundary.points)
    if ops.dim == 1:
        for end in points[areas > 0, 0]:
            ax.axvline(end, color="k", linewidth=1)
    elif ops.dim == 2:
        draw_boundary(ax, ops, window)
    elif surface:
        box = checked_window(ops, None)
        on_box = np.isclose(points[:, None] - box, 0, atol=1e-9 * np.ptp(box, axis=0))
        total = np.cumsum(areas * ~on_box.any(axis=(1, 2)))
        even = np.unique(np.searchsorted(total, np.linspace(0, total[-1], SURFACE_POINTS)[1:]))
        if total[-1]:
            _scatter(ax, points[even], window, None, 1.0, color="0.25", s=2)
    return ax, window


def _within(points: np.ndarray, window: np.ndarray) -> np.ndarray:
    margin = 1e-6 * (window[1] - window[0])
    return ((points >= window[0] - margin) & (points <= window[1] + margin)).all(axis=1)


def _scatter(
    ax: Axes, points: np.ndarray, window: np.ndarray, values: Any, scale: float, **style: Any
) -> Any:
    """In 1D the values are heights too."""
    shown = _within(points, window)
    columns = list(points[shown].T)
    if values is not None:
        style["c"] = values[shown]
    if len(columns) == 1:
        columns.append(style.get("c", 0 * columns[0]))
    style.setdefault("s", scale * min(TOTAL_MARKER_AREA / max(shown.sum(), 1), MAX_MARKER_AREA))
    return ax.scatter(*columns, linewidths=0, zorder=3, **style)


def _arrows(ax: Axes, ops: Operators, gradient: np.ndarray, window: np.ndarray) -> None:
    shown = _within(np.asarray(ops.nodes), window) & np.isfinite(gradient).all(axis=1)
    points, gradient = np.asarray(ops.nodes)[shown], gradient[shown]
    length = np.linalg.norm(gradient, axis=1, keepdims=True)
    if ops.dim == 1:
        ax.plot(points[:, 0], gradient[:, 0], "k.")
    elif length.any():
        spacing = np.median(np.abs(np.asarray(ops.mass)[shown])) ** (1 / ops.dim)
        longest = np.quantile(length[length > 0], ARROW_QUANTILE)
        arrows = 2 * spacing * gradient / np.maximum(length, longest)
        flat = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003}
        ax.quiver(*points.T, *arrows.T, color="0.2", **(flat if ops.dim == 2 else {"lw": 0.6}))
