"""The weights of a stencil's nodes, in NumPy or JAX. `gaps` are from the anchor, in its metric."""

from typing import Any

# The offset of a stencil's centre from its anchor, over its spread, that counts as one-sided.
ONE_SIDED = 0.3
# Σf³ / Σf over its value on an even cloud, where nodes crowd the rim and where they do not.
CROWDED, EVEN = 0.7, 0.9


def _squares(gaps: Any) -> Any:
    """A sum along a short last axis would be much slower in NumPy."""
    return sum(gaps[..., k] ** 2 for k in range(gaps.shape[-1]))


def taper(gaps: Any, listed: Any, stretch: Any) -> Any:
    """f = 1 - (d / r)², where r is the distance of the farthest listed node."""
    squares = _squares(gaps) * listed
    return (1 - squares / (squares.max(axis=-1, keepdims=True) * stretch[..., None] ** 2)) * listed


def fit_taper(gaps: Any, f: Any) -> Any:
    """From f⁵ where the nodes surround the anchor, to f³ where they lie to one side or far out.

    The sharper taper has the smaller error, but would shorten the time step where it extrapolates.
    """
    cube, dim = f * f * f, gaps.shape[-1]
    centre = sum((cube * gaps[..., k]).sum(axis=-1) ** 2 for k in range(dim))
    spread = (cube * _squares(gaps)).sum(axis=-1) * cube.sum(axis=-1)
    offset = centre / (ONE_SIDED**2 * spread + 1e-300)
    filled = cube.sum(axis=-1) / (f.sum(axis=-1) + 1e-100) * (dim + 4) * (dim + 6) / 24
    ramp = ((filled - CROWDED) / (EVEN - CROWDED)).clip(0, 1)
    sharpness = ramp * ramp * (3 - 2 * ramp) / (1 + offset * offset)
    return cube * (1 - (1 - f) * sharpness[..., None]) ** 2
