"""Fields over the true domain, still or moving."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats
from jaxsbp.errors import InputError
from jaxsbp.files.matrices import checked_operators
from jaxsbp.files.paths import PathLike, named_in_errors, written
from jaxsbp.plot.canvas import (
    axes,
    checked_values,
    checked_window,
    colour_bar,
    draw_boundary,
    frame,
)
from jaxsbp.plot.pixels import Pixels

# The time for which an animation shows each snapshot.
FRAME_MILLISECONDS = 80


def field(
    ops: Operators,
    u: Any,
    *,
    plane: tuple[str, float] | None = None,
    window: Any = None,
    label: str | None = "",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a field: a curve in 1D, an image with the holes left empty in 2D, and a slice in 3D.

    The picture shows the piecewise polynomial of `ops.interpolate`, so jumps between cells reveal
    where the field is poorly resolved. To zoom, pass `window`: changing the limits of the axes only
    enlarges the pixels.

    Args:
        ops: The operators.
        u: One value for each node.
        plane: The slice of a 3D domain, such as ("y", 0.2). The default is the middle one across z.
        window: The lower and upper corners of the part to draw. The default is the domain's box.
        label: The plain text beside the colour bar, or None for no bar.
        ax: The axes to draw on. The default is a new figure.
        **style: Options of `imshow`, such as `cmap`, `vmin` and `vmax`, or in 1D of `plot`.

    Returns:
        The axes.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> ax = sbp.plot.field(ops, nodes[:, 0] * nodes[:, 1], label="xy", cmap="magma")
        >>> len(ax.images)
        1
    """
    u = checked_values(u, checked_operators(ops).mass.shape, "u", "node")
    return _draw(ops, u[None], plane, window, label, ax, style)[0]


def animate(
    path: PathLike,
    ops: Operators,
    snapshots: Any,
    times: Any = None,
    *,
    plane: tuple[str, float] | None = None,
    window: Any = None,
    label: str | None = "",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Write snapshots of a field to a GIF file. Each is drawn as by `field`, on one colour scale.

    Args:
        path: The .gif file.
        ops: The operators.
        snapshots: The field in each frame, of shape (frames, N), such as those of a `Solution`.
        times: The time of each frame, to show in the title.
        plane: The slice of a 3D domain, such as ("y", 0.2). The default is the middle one across z.
        window: The lower and upper corners of the part to draw. The default is the domain's box.
        label: The plain text beside the colour bar, or None for no bar.
        ax: The axes to draw on. The default is a new figure.
        **style: Options of `imshow`, such as `cmap`, `vmin` and `vmax`, or in 1D of `plot`.

    Returns:
        The axes, which show the last frame.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> times = [0.0, 0.5]
        >>> snapshots = [(nodes[:, 0] - t) ** 2 for t in times]
        >>> sbp.plot.animate("wave.gif", ops, snapshots, times).get_title()
        't = 0.5'
    """
    with named_in_errors(path) as file:
        if file.suffix.lower() != ".gif":
            raise InputError("An animation is a GIF. Name the file .gif.")
    snapshots, count = as_floats(snapshots, "snapshots"), len(checked_operators(ops).mass)
    if snapshots.shape[1:] != (count,) or not len(snapshots):
        raise InputError(
            f"snapshots must have shape (frames, {count}), not {snapshots.shape}. "
            "Give rk4 save_at=."
        )
    if times is not None:
        times = checked_values(times, snapshots.shape[:1], "times", "snapshot")
    ax, show = _draw(ops, snapshots, plane, window, label, ax, style)
    figure, place, frames = ax.get_figure(root=True), ax.get_title(), []
    assert figure is not None
    screen, canvas = figure.canvas, FigureCanvasAgg(figure)
    for k, u in enumerate(snapshots):
        show(u)
        if times is not None:
            ax.set_title(", ".join(filter(None, [place, f"t = {times[k]:.4g}"])), parse_math=False)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    figure.set_canvas(screen)
    with written(file) as stream:
        playback = {"duration": FRAME_MILLISECONDS, "loop": 0}
        frames[0].save(stream, "GIF", save_all=True, append_images=frames[1:], **playback)
    return ax


def _draw(
    ops: Operators,
    states: np.ndarray,
    plane: Any,
    window: Any,
    label: str | None,
    ax: Axes | None,
    style: dict[str, Any],
) -> tuple[Axes, Callable[[np.ndarray], Any]]:
    """The first state, on a scale that holds all, and a function that shows another."""
    pixels = Pixels(ops, checked_window(ops, window), plane)
    first, ax = pixels.image(states[0]), axes(ax)
    limits = (states.min(), states.max()) if len(states) > 1 else None
    if ops.dim == 1:
        (curve,) = ax.plot(pixels.points[:, 0], first, **style)
        ax.update_datalim([(pixels.window[0, 0], value) for value in limits or ()])
        ax.set_ylabel(label or "", parse_math=False)
        return frame(ax, pixels.window), lambda u: curve.set_ydata(pixels.image(u))
    if limits and "norm" not in style:
        style = {"vmin": limits[0], "vmax": limits[1]} | style
    image = ax.imshow(
        first, origin="lower", extent=tuple(pixels.window.T.ravel()), aspect="auto", **style
    )
    colour_bar(ax, image, label)
    if pixels.plane is None:
        draw_boundary(ax, ops, pixels.window)
    else:
        axis, place = pixels.plane
        ax.set_title(f"{'xyz'[axis]} = {place:.6g}")
        if pixels.depth.min() < 0:
            x, y = np.delete(pixels.points, axis, axis=2).T
            ax.contour(x, y, pixels.depth.T, [0], colors="k", linewidths=1)
    return frame(ax, pixels.window, pixels.letters), lambda u: image.set_data(pixels.image(u))
