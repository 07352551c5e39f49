"""Places for nodes: one in each leaf of a tree that is as fine as the wanted spacing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.cutcells.cells import empty_domain
from jaxsbp.cutcells.sampling import settle
from jaxsbp.cutcells.tree import unit_corners
from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import pushed_inside

Spacing = Callable[[Points], Float[np.ndarray, " points"]]

# The least number of leaves, so that a few nodes still see the whole domain and its spacing.
FEWEST = 256
# A search through this many leaves that meets no point of the domain finds it empty.
HOPELESS = 200_000
# Leaves stop this many halvings below the box, well above the distance at which nodes coincide.
DEEPEST = 30


class _Leaves(NamedTuple):
    """A leaf in which no point of the domain was `found` keeps its parent's spacing."""

    low: Points
    size: Points
    signs: Int[np.ndarray, "leaves operands"]
    site: Points
    spacing: Float[np.ndarray, " leaves"]
    found: np.ndarray

    def take(self, rows: np.ndarray) -> "_Leaves":
        return _Leaves(*(array[rows] for array in self))


def stratified_sample(
    geometry: HostGeometry, spacing: Spacing, count: int, rng: np.random.Generator
) -> tuple[Points, float]:
    """`count` points of density spacing⁻ᵈ, and the factor that makes their spacing absolute.

    A cut leaf counts in full, which gives thin parts and tips more than their volume's share.
    """
    roots = np.clip(
        np.round(geometry.extent / geometry.extent.min()), 1, max(count, FEWEST)
    ).astype(int)
    low = np.indices(tuple(roots)).reshape(geometry.dim, -1).T * (geometry.extent / roots)
    size = np.broadcast_to(geometry.extent / roots, low.shape)
    signs = np.zeros((len(low), geometry.operands), np.int8)
    leaves = _surveyed(geometry, spacing, low, size, signs, np.full(len(low), np.inf), rng)
    while True:
        weight = leaves.size.prod(axis=1) / leaves.spacing**geometry.dim
        total = weight[leaves.found].sum()
        if not total and not 0 < len(weight) < HOPELESS:
            raise empty_domain()
        coarse = leaves.size.prod(axis=1) > leaves.size[leaves.found].prod(axis=1).sum() / FEWEST
        split = (weight > total / count) | coarse
        split &= leaves.size.max(axis=1) > geometry.width / 2**DEEPEST
        if not split.any():
            break
        leaves = _refined(geometry, spacing, leaves, split, rng)
    if not total:
        raise empty_domain()
    share = weight * leaves.found * (count / total)
    if share.max() > 1 + 1e-9:
        raise InputError(
            f"spacing is so small near {geometry.where(leaves.site[share.argmax()])} that nodes "
            "would coincide there. Add a positive constant to it."
        )
    # The leaves are in Morton's order, so even steps along their shares spread the points evenly.
    chosen = np.searchsorted(np.cumsum(share), np.arange(count) + rng.uniform(0.01, 0.99))
    return leaves.site[chosen], float((total / count) ** (1 / geometry.dim))


def _refined(
    geometry: HostGeometry,
    spacing: Spacing,
    leaves: _Leaves,
    split: np.ndarray,
    rng: np.random.Generator,
) -> _Leaves:
    """The leaves with the children of each `split` one in its place."""
    corners = unit_corners(geometry.dim)
    parent = np.flatnonzero(split).repeat(len(corners))
    half = leaves.size[parent] / 2
    low = leaves.low[parent] + np.tile(corners, (split.sum(), 1)) * half
    children = _surveyed(
        geometry, spacing, low, half, leaves.signs[parent], leaves.spacing[parent], rng
    )
    both = _Leaves(*map(np.concatenate, zip(leaves.take(~split), children, strict=True)))
    order = np.argsort(np.concatenate([np.flatnonzero(~split), parent]), kind="stable")
    return both.take(order[evaluate(geometry.formula, both.signs)[order] >= 0])


def _surveyed(
    geometry: HostGeometry,
    spacing: Spacing,
    low: Points,
    size: Points,
    signs: np.ndarray,
    inherited: np.ndarray,
    rng: np.random.Generator,
) -> _Leaves:
    pattern = np.vstack([np.full(geometry.dim, 0.5), unit_corners(geometry.dim)])
    cut = evaluate(geometry.formula, signs) == 0
    signs[cut] = settle(geometry, low[cut, None] + pattern * size[cut, None], signs[cut])
    state = evaluate(geometry.formula, signs)
    site, found, cut = low + size * rng.uniform(0.1, 0.9, low.shape), state > 0, state == 0
    width = size[cut].max(axis=1)
    margin = width * rng.uniform(0.01, 0.1, len(width))
    site[cut], found[cut] = pushed_inside(geometry, site[cut], margin, width)
    found &= (np.abs(site - low - size / 2) <= 0.6 * size).all(axis=1)
    inherited[found] = spacing(site[found])
    return _Leaves(low, size, signs, site, inherited, found)
