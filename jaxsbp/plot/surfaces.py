"""A field on the boundary of a domain in 3D."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from jaxsbp.construction.operators import Operators
from jaxsbp.errors import InputError
from jaxsbp.files.matrices import checked_operators
from jaxsbp.files.patches import BoundarySurface, boundary_rows
from jaxsbp.plot.canvas import axes, checked_values, checked_window, colour_bar, frame
from jaxsbp.plot.raster import SurfaceImage

# A flat surface gets a window of this height over its width, since axes cannot have none.
MIN_WINDOW_FRACTION = 0.04
# The relative error of a point on a side of the box, and of the area of that side.
ROUNDING = 1e-9


def surface(
    ops: Operators,
    u: Any = None,
    *,
    on: str | Sequence[str] | None = None,
    box: bool | None = None,
    window: Any = None,
    label: str | None = "",
    cmap: Any = None,
    norm: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a field on the boundary of a domain in 3D.

    The colours show the cells' polynomials, as `ops.boundary.interpolate` does, on the faces that
    the operators integrate over. To see another side, call `view_init` on the axes, or drag them.

    Args:
        ops: The operators.
        u: One value for each node, or None to draw the surface alone.
        on: The name of the boundary to draw, or several names. The default is all of it.
        box: Whether to draw what lies along the sides of the domain's box. By default it is left
            out if it would hide a body: if `on` is None and five or six of the sides are whole.
        window: The lower and upper corners of the part to draw. The surface is cut open there.
        label: The plain text beside the colour bar, or None for no bar.
        cmap: Matplotlib's colour map.
        norm: Matplotlib's scale from values to colours.
        vmin: The value at the lower end of the colours. The default is the least that is drawn.
        vmax: The value at their upper end.
        ax: The axes to draw on, made with `projection="3d"`. The default is a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0, 0], [1, 1, 1])
        >>> nodes = sbp.jittered_grid(domain, 5, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=1)
        >>> ax = sbp.plot.surface(ops, nodes[:, 0] + nodes[:, 2], on=["x+", "z+"], label="u")
        >>> ax.view_init(elev=20, azim=30)
        >>> ax.figure.savefig("surface.png")
    """
    chosen = boundary_rows(checked_operators(ops), on)
    if u is not None:
        u = checked_values(u, ops.mass.shape, "u", "node")
    if box is None:
        box = on is not None or not _box_hides_body(ops)
    if not box:
        chosen = chosen & ~_on_sides(ops).any(axis=(1, 2))
    if not chosen.any():
        raise InputError("All of this boundary lies along the box. Leave out box=False.")
    drawn = BoundarySurface(ops, chosen)
    window = _window_round(drawn.points) if window is None else checked_window(ops, window)
    shown = ((drawn.points >= window[0]) & (drawn.points <= window[1])).all(axis=1)
    if not shown.any():
        raise InputError("The window misses the boundary. Move it.")
    if u is None:
        values, label, cmap, vmin, vmax = np.full(len(shown), 0.2), None, "Greys", 0, 1
    else:
        values = drawn.values(u)
    colours = ScalarMappable(norm, cmap)
    colours.set_array(values[shown])
    colours.set_clim(vmin, vmax)
    colours.autoscale_None()
    ax = frame(axes(ax, spatial=True), window)
    ax.add_artist(SurfaceImage(ax, drawn, values, colours))
    colour_bar(ax, colours, label)
    return ax


def _on_sides(ops: Operators) -> Bool[np.ndarray, "points 2 3"]:
    box, points = checked_window(ops, None), np.asarray(ops.boundary.points)
    return np.abs(points[:, None] - box) <= ROUNDING * np.ptp(box, axis=0).max()


def _box_hides_body(ops: Operators) -> bool:
    """Whether five or six sides are whole, and there is some other boundary within them."""
    weights, sides = np.asarray(ops.boundary.weights), _on_sides(ops)
    extent = np.ptp(checked_window(ops, None), axis=0)
    whole = np.tensordot(weights, sides, 1) > (1 - ROUNDING) * extent.prod() / extent
    return bool(whole.sum() >= 5 and weights[~sides.any(axis=(1, 2))].any())


def _window_round(points: np.ndarray) -> np.ndarray:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = np.maximum(MIN_WINDOW_FRACTION * (high - low).max() - (high - low), 0) / 2
    return np.array([low - margin, high + margin])
