"""The weights of a stencil's nodes, in NumPy or JAX. `gaps` are from the anchor, in its metric."""

import math
from typing import Any

from jaxsbp.core.padding import is_traced, namespace
from jaxsbp.core.tuning import TUNING


def _squares(gaps: Any) -> Any:
    """A sum along a short last axis would be much slower in NumPy."""
    if is_traced(gaps):
        return (gaps * gaps).sum(axis=-1)
    return sum(gaps[..., k] ** 2 for k in range(gaps.shape[-1]))


def taper(gaps: Any, listed: Any, stretch: Any) -> Any:
    """f = 1 - (d / r)², where r is the distance of the farthest listed node."""
    squares = _squares(gaps) * listed
    return (1 - squares / (squares.max(axis=-1, keepdims=True) * stretch[..., None] ** 2)) * listed


def fit_taper(gaps: Any, f: Any) -> Any:
    """A high power of f where the nodes surround the anchor, and a low one where they lie aside.

    The sharper taper has the smaller error, but would shorten the time step where it extrapolates.
    """
    low, high = TUNING.fit_taper_powers
    flat: Any = math.prod([f] * low)
    xp = namespace(gaps)
    terms = xp.concatenate([xp.stack([xp.ones_like(f), _squares(gaps)], axis=-1), gaps], axis=-1)
    total, spread, centre = xp.split(flat[..., None, :] @ terms, [1, 2], axis=-1)
    offset = _squares(centre) / (TUNING.one_sided_offset**2 * (spread * total)[..., 0] + 1e-300)
    return flat * (1 - (1 - f) / (1 + offset * offset)) ** (high - low)
