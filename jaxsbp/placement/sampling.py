"""A stratified sample: at most one point in each leaf of a tree as fine as the wanted spacing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cells import empty_domain
from jaxsbp.cutcells.sampling import operand_signs
from jaxsbp.cutcells.tree import unit_corners
from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import pushed_inside
from jaxsbp.placement.neighbours import Spacing

# A search through this many leaves that meets no point of the domain finds it empty.
MAX_EMPTY_LEAVES = 200_000
# Leaves stop this many halvings below the box, well above the distance at which nodes coincide.
MAX_LEVEL = 30
# The round-off allowed in a leaf's share of the points.
ROUND_OFF = 1e-9


class _Leaves(NamedTuple):
    """Boxes, each with a random `sample` in the domain if one was `found`, and the spacing there.

    `signs` has 1 for each shape that holds the whole box, -1 if it holds none of it, and else 0.
    A leaf with no sample keeps its parent's spacing.
    """

    low: Points
    size: Points
    signs: Int[np.ndarray, "leaves operands"]
    sample: Points
    spacing: Float[np.ndarray, " leaves"]
    found: np.ndarray

    def take(self, rows: np.ndarray) -> "_Leaves":
        return _Leaves(*(array[rows] for array in self))


def stratified_sample(
    geometry: HostGeometry, spacing: Spacing, count: int, rng: np.random.Generator
) -> tuple[Points, float]:
    """`count` points of density spacing⁻ᵈ in the domain, and the integral of that density.

    A cut leaf counts in full, which gives thin parts and tips more than their volume's share.
    """
    min_leaves, aspect = TUNING.min_sampling_leaves, geometry.extent / geometry.extent.min()
    roots = np.minimum(np.round(aspect), max(count, min_leaves)).astype(int)
    low = np.indices(tuple(roots)).reshape(geometry.dim, -1).T * (geometry.extent / roots)
    size = np.broadcast_to(geometry.extent / roots, low.shape)
    signs = np.zeros((len(low), geometry.operands), np.int8)
    leaves = _sampled(geometry, spacing, low, size, signs, np.full(len(low), np.inf), rng)
    while True:
        volume = leaves.size.prod(axis=1)
        weight = volume / leaves.spacing**geometry.dim
        total = weight[leaves.found].sum()
        if not total and not 0 < len(weight) < MAX_EMPTY_LEAVES:
            raise empty_domain()
        split = (weight > total / count) | (volume > volume[leaves.found].sum() / min_leaves)
        split &= leaves.size.max(axis=1) > geometry.width / 2**MAX_LEVEL
        if not split.any():
            break
        leaves = _refined(geometry, spacing, leaves, split, rng)
    if not total:
        raise empty_domain()
    share = weight * leaves.found * (count / total)
    if share.max() > 1 + ROUND_OFF:
        raise InputError(
            f"spacing is so small near {geometry.where(leaves.sample[share.argmax()])} that nodes "
            "would coincide there. Add a positive constant to it."
        )
    # The leaves are in Morton's order, so even steps along their shares spread the points evenly.
    chosen = np.searchsorted(np.cumsum(share), np.arange(count) + rng.random())
    return leaves.sample[chosen], total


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
    children = _sampled(
        geometry, spacing, low, half, leaves.signs[parent], leaves.spacing[parent], rng
    )
    both = _Leaves(*map(np.concatenate, zip(leaves.take(~split), children, strict=True)))
    order = np.argsort(np.concatenate([np.flatnonzero(~split), parent]), kind="stable")
    return both.take(order[evaluate(geometry.formula, both.signs)[order] >= 0])


def _sampled(
    geometry: HostGeometry,
    spacing: Spacing,
    low: Points,
    size: Points,
    signs: np.ndarray,
    inherited: np.ndarray,
    rng: np.random.Generator,
) -> _Leaves:
    """The leaves with these corners and sizes, from their parents' signs and spacing."""
    pattern = np.vstack([np.full(geometry.dim, 0.5), unit_corners(geometry.dim)])
    cut = evaluate(geometry.formula, signs) == 0
    signs[cut] = operand_signs(geometry, low[cut, None] + pattern * size[cut, None], signs[cut])
    state = evaluate(geometry.formula, signs)
    sample, found, cut = low + size * rng.random(low.shape), state > 0, state == 0
    width = size.max(axis=1)
    depth = TUNING.min_node_depth * width
    sample[cut], found[cut] = pushed_inside(geometry, sample[cut], depth[cut], width[cut])
    # A sample that had to leave its leaf belongs to another.
    found &= (np.abs(sample - low - size / 2) <= size / 2 + depth[:, None]).all(axis=1)
    inherited[found] = spacing(sample[found])
    return _Leaves(low, size, signs, sample, inherited, found)
