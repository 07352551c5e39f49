"""A level set given by its values on a grid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxsbp.core.checks import as_floats, concrete
from jaxsbp.core.padding import namespace
from jaxsbp.errors import InputError
from jaxsbp.geometry.primitives import ImplicitShape
from jaxsbp.geometry.shape import checked_corners, checked_name, host_or_kernel

# Row k holds the coefficient of t^k in each of the four cubic B-splines on an interval.
B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
# The spline goes on this many intervals beyond the grid, so that round-off keeps its slope there.
EDGE_GUARD = 1e-6


class SampledLevelSet(ImplicitShape):
    """The points with s(x) ≥ 0, where s is the cubic spline through values on a uniform grid.

    Use it for a level set that is known only as data, such as a signed distance from a scan. The
    spline has not-a-knot ends, so it reproduces cubics, and its error is otherwise of fourth order
    in the grid spacing. Corners are rounded over about two samples. Beyond the grid, s keeps its
    value at the nearest point of the grid.

    Args:
        values: The samples, with one array axis for each dimension: `values[i, j]` lies at the
            i-th x and the j-th y. They must change sign at the boundary.
        lower: The position of the first sample.
        upper: The position of the last sample.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Raises:
        InputError: `values` is a mask of zeros and ones, which is nowhere negative.

    Example:
        >>> import numpy as np
        >>> import jaxsbp as sbp
        >>> x, y = np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 1, 9), indexing="ij")
        >>> disc = sbp.SampledLevelSet(0.09 - (x - 0.5) ** 2 - (y - 0.5) ** 2, [0, 0], [1, 1])
        >>> sbp.Domain([0, 0], [1, 1], disc).contains([[0.79, 0.5], [0.81, 0.5]]).tolist()
        [True, False]
    """

    values: Float[Array, "*grid"]
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]

    def __init__(self, values: Any, lower: Any, upper: Any, *, name: str | None = None) -> None:
        self.values = as_floats(values, "values")
        self.lower, self.upper = checked_corners(lower, upper)
        self.name = checked_name(name)
        if self.values.ndim != self.dim or min(self.values.shape) < 2:
            raise InputError(
                f"values has shape {self.values.shape}, but a grid in {self.dim}D needs "
                f"{self.dim} axes, each with at least 2 samples."
            )
        if (known := concrete(self.values)) is not None and _is_mask(known):
            raise InputError(
                f"values runs from {known.min():g} to {known.max():g} and is zero on a region, as "
                "a mask of zeros and ones is. A shape is where its level set is >= 0, so this one "
                "has no outside. Give values that change sign at the boundary: a signed distance, "
                "or a smoothed mask less 0.5."
            )

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    def prepared(self, origin: Float[Array, " dim"], upper: Any = jnp.inf) -> Any:
        return jax.tree_util.Partial(_spline, *_grid(self.values, self.lower, self.upper, origin))


@host_or_kernel()
def _grid(values: Any, lower: Any, upper: Any, origin: Any) -> tuple[Any, Any, Any]:
    """The coefficients of the B-splines, and the offset and the extent of their grid."""
    coefficients = values
    for count in values.shape:
        coefficients = namespace(values).tensordot(coefficients, _interpolation(count), axes=(0, 1))
    return coefficients, lower - origin, upper - lower


def _is_mask(values: np.ndarray) -> bool:
    """Whether samples of one sign are zero on a whole cell, or else take just one other value."""
    if values.min() != 0 and values.max() != 0:
        return False
    cells = sliding_window_view(values, (2,) * values.ndim)
    blank = ~cells.any(axis=tuple(range(-values.ndim, 0)))
    # On one cell, two values are only a slope.
    return bool(blank.any() or (blank.size > 1 and len(np.unique(values)) == 2))


def _interpolation(count: int) -> np.ndarray:
    """The matrix from samples along one axis to their count + 2 B-spline coefficients."""
    size = count + 2
    values = sum(weight * np.eye(count, size, k) for k, weight in enumerate(B_SPLINES[0, :3]))
    # Two or three samples fix only a line or a parabola.
    ends = np.diff(np.eye(size), min(count, 4), axis=0)[[0, -1]]
    return np.linalg.solve(np.vstack([values, ends]), np.eye(size, count))


def _spline(coefficients: Array, lower: Array, extent: Array, offset: Array) -> Array:
    intervals = np.array(coefficients.shape) - 3
    position = (offset - lower) / extent * intervals
    position = jnp.clip(position, -EDGE_GUARD, intervals + EDGE_GUARD)
    index = jnp.clip(jnp.floor(position), 0, intervals - 1).astype(int)
    near = coefficients[jnp.ix_(*(start + np.arange(4) for start in index))]
    for t in position - index:
        near = jnp.tensordot(jnp.stack([1.0, t, t * t, t**3]) @ B_SPLINES, near, axes=1)
    return near
