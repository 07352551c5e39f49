"""A field over the true domain."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsbp.construction.operators import Operators

# Pixels along the longer side.
PIXELS = 400


def field(ops: Operators, u: Any, *, ax: Axes) -> Axes:
    """The reconstruction of u, with holes left empty."""
    lower, upper = np.asarray(ops.domain.lower), np.asarray(ops.domain.upper)
    counts = np.ceil(PIXELS * (upper - lower) / (upper - lower).max()).astype(int)
    points = lower + (np.indices(counts).T + 0.5) / counts * (upper - lower)
    inside = ops.domain.contains(points)
    image = np.full(inside.shape, np.nan)
    image[inside] = ops.interpolate(u, points[inside])
    extent = lower[0], upper[0], lower[1], upper[1]
    ax.figure.colorbar(ax.imshow(image, origin="lower", extent=extent), ax=ax)
    return ax
