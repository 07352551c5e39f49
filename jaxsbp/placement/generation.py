"""Well-spread clouds: a stratified draw, evened out by repulsion between neighbours."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxsbp.checks import whole_number
from jaxsbp.equations.data import Datum
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, probe_of
from jaxsbp.geometry.probe import Points, Probe
from jaxsbp.padding import padded
from jaxsbp.placement.interior import moved_inside
from jaxsbp.placement.sites import Spacing, draw_sites

# By dimension, the neighbours that push a node: its first shell in a close packing, and a few more.
NEIGHBOURS = {1: 2, 2: 8, 3: 14}
# Nodes push each other up to this many spacings apart, a fifth more than in a close packing.
RANGE = 1.3
# The share of the push that a node follows in a step. Above 0.3 a packing in 3D oscillates.
MOBILITY = 0.25
# Searches for neighbours, and steps on each. More would only line the nodes up in rows.
SEARCHES, STEPS = 6, 4
# The depth of the outermost nodes, in spacings. A positive norm needs them near the boundary, and
# the spread keeps them off one curve.
STANDOFF = 0.15, 0.3
# One batch size means one compilation of `spacing`.
BATCH = 4096


def generate_nodes(
    domain: Domain, count: int, *, spacing: Callable[[Array], Any] | None = None, seed: int
) -> Float[np.ndarray, "count dim"]:
    """Exactly `count` well-spread nodes inside the domain, the same for the same seed.

    Args:
        domain: Where the nodes go.
        count: How many.
        spacing: A positive function of one point, to which the distance between neighbours is
            proportional. It is asked only inside the domain. The default is even.
        seed: The seed of the random draw.
    """
    probe, count = probe_of(domain), whole_number(count, "count", 1)
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    relative = _on_host(spacing, probe)
    points, scale = draw_sites(probe, relative, count, rng)
    if count > 1:
        points = _relaxed(probe, points, lambda x: scale * relative(x), rng)
    return probe.origin + points


def _relaxed(probe: Probe, points: Points, spacing: Spacing, rng: np.random.Generator) -> Points:
    standoff = rng.uniform(*STANDOFF, len(points))
    for _ in range(SEARCHES):
        h = spacing(points)
        count = min(NEIGHBOURS[probe.dim], len(points) - 1)
        others = KDTree(points).query(points, count + 1, workers=-1)[1][:, 1:]
        reach = RANGE * (h[:, None] + h[others]) / 2
        # A push is a pressure times an area, so that a graded cloud is in balance.
        area = np.minimum(reach / (RANGE * h[:, None]), 2) ** (probe.dim - 1)
        for _ in range(STEPS):
            gaps = points[:, None] - points[others]
            distance = np.sqrt(np.einsum("njk,njk->nj", gaps, gaps)) + 1e-12 * reach
            push = area * RANGE * np.maximum(1 / distance - 1 / reach, 0)
            moved = points + MOBILITY * h[:, None] * np.einsum("nj,njk->nk", push, gaps)
            points = moved_inside(probe, points, moved, standoff * h, h)
    return points


def _on_host(spacing: Callable[[Array], Any] | None, probe: Probe) -> Spacing:
    """The user's function of one point, as a checked function of many offsets."""
    if spacing is None:
        return lambda points: np.ones(len(points))
    if not callable(spacing):
        raise InputError(f"spacing must be a function of one point, not {spacing!r:.60}.")
    datum = Datum(spacing, "spacing", "f(x)")
    batched = jax.jit(jax.vmap(lambda x: datum(x)))

    def at(points: Points) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        rows = padded(points, -(-len(points) // BATCH) * BATCH, points[0]) + probe.origin
        values = np.concatenate([batched(x) for x in rows.reshape(-1, BATCH, probe.dim)])
        if values.size != len(rows):
            raise InputError(f"spacing(x) must be one number, not of shape {values.shape[1:]}.")
        values = values.ravel()[: len(points)]
        for k in np.flatnonzero(~(np.isfinite(values) & (values > 0)))[:1]:
            raise InputError(
                f"spacing is {values[k]} at {probe.where(points[k])}. Make it positive and finite "
                "on the whole domain."
            )
        return values

    return at
