"""The pixels of a window or a slice that lie in the domain, and a field's values at them."""

from typing import Any

import numpy as np

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import padded, padded_size
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import host_geometry
from jaxsbp.plot.canvas import is_to_scale

# Pixels along the longer side: about one for each dot of an ordinary figure.
PIXELS = 480
# The depth is first taken once in each square of this many pixels a side.
TILE = 6

_interpolate = kernel()(Operators.interpolate)


class Pixels:
    """`depth` is an image, with rows along y, that is negative outside the domain."""

    def __init__(self, ops: Operators, window: np.ndarray, plane: Any) -> None:
        self.ops, self.plane = ops, _checked_plane(plane, window)
        free = [k for k in range(ops.dim) if self.plane is None or k != self.plane[0]]
        self.window, self.letters = window[:, free], "".join("xyz"[k] for k in free)
        extent = self.window[1] - self.window[0]
        fractions = extent / extent.max() if is_to_scale(extent) else np.ones_like(extent)
        counts = TILE * np.ceil(PIXELS / TILE * fractions).astype(int)
        points = self.window[0] + (np.indices(counts).T + 0.5) / counts * extent
        self.points = points if self.plane is None else np.insert(points, *self.plane, axis=-1)
        self.depth = self._depth(float(np.linalg.norm(extent / counts)))

    def _depth(self, diagonal: float) -> np.ndarray:
        geometry = host_geometry(self.ops.domain)
        offsets = self.points - geometry.origin
        coarse = offsets[(slice(TILE // 2, None, TILE),) * (offsets.ndim - 1)]
        depth = geometry.depth(coarse.reshape(-1, geometry.dim)).reshape(coarse.shape[:-1])
        depth = np.kron(depth, np.ones((TILE,) * depth.ndim))
        near = np.abs(depth) < TILE * diagonal
        if near.any():
            depth[near] = geometry.depth(offsets[near])
        return depth + geometry.zero

    def image(self, u: np.ndarray) -> np.ndarray:
        """The reconstruction of u, and NaN outside the domain."""
        image, points = np.full(self.depth.shape, np.nan), self.points[self.depth >= 0]
        if not len(points):
            raise InputError("The window or the plane misses the domain. Move it.")
        values = _interpolate(self.ops, u, padded(points, padded_size(len(points)), points[0]))
        image[self.depth >= 0] = np.asarray(values)[: len(points)]
        return image


def _checked_plane(plane: Any, window: np.ndarray) -> tuple[int, float] | None:
    if window.shape[1] < 3:
        if plane is not None:
            raise InputError("plane slices a field in 3D. Leave it out.")
        return None
    if plane is None:
        return 2, float(window[:, 2].mean())
    paired = isinstance(plane, tuple | list) and len(plane) == 2
    if not paired or plane[0] not in ("x", "y", "z") or as_floats(plane[1], "plane").ndim:
        raise InputError(
            f'plane must be an axis and a place, such as ("z", 0.5), not {plane!r:.60}.'
        )
    return "xyz".index(plane[0]), float(plane[1])
