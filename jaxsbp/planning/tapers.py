"""The weights of a stencil's nodes, in NumPy or JAX. `gaps` are from the anchor, in its metric."""

from typing import Any

# The offset of a stencil's centre from its anchor, over its spread, that counts as one-sided.
ONE_SIDED = 0.15


def taper(gaps: Any, listed: Any, stretch: Any) -> Any:
    """f = 1 - (d / r)², where r is the distance of the farthest listed node."""
    squares = (gaps * gaps).sum(axis=-1) * listed
    return (1 - squares / (squares.max(axis=-1, keepdims=True) * stretch[..., None] ** 2)) * listed


def fit_taper(gaps: Any, f: Any) -> Any:
    """From f⁵ where the nodes surround the anchor to f³ where they lie on one side of it.

    The sharper taper has the smaller error, but would shorten the time step where it extrapolates.
    """
    centre = (f[..., None] * gaps).sum(axis=-2)
    spread = (f * (gaps * gaps).sum(axis=-1)).sum(axis=-1) * f.sum(axis=-1)
    offset = (centre * centre).sum(axis=-1) / (ONE_SIDED**2 * spread + 1e-300)
    return f * f * f * (1 - (1 - f) / (1 + offset * offset)[..., None]) ** 2
