"""The weights of a stencil's nodes, in NumPy or JAX. `gaps` are from the anchor, in its metric."""

from typing import Any

from jaxsbp.core.padding import is_traced


def _squares(gaps: Any) -> Any:
    """A sum along a short last axis would be much slower in NumPy."""
    if is_traced(gaps):
        return (gaps * gaps).sum(axis=-1)
    return sum(gaps[..., k] ** 2 for k in range(gaps.shape[-1]))


def taper(gaps: Any, listed: Any, stretch: Any) -> Any:
    """f = 1 - (d / r)², where r is the distance of the farthest listed node."""
    squares = _squares(gaps) * listed
    return (1 - squares / (squares.max(axis=-1, keepdims=True) * stretch[..., None] ** 2)) * listed
