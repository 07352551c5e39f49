"""Well-spread subsets of dense samples, which may lie on any curve or surface."""

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.periodic import Period, periodic_tree, shortest
from jaxsbp.core.tuning import TUNING
from jaxsbp.placement.neighbours import directions, nearest

# Random sequential packing with this least distance has a mean spacing of 1, on a line or a plane.
PACKING_DISTANCE = 0.75
# A moving point interacts with this many others: its first shell on a surface.
NEIGHBOURS = 6
# In spacings: a moving point stays this close to a sample, which keeps it on their surface.
TETHER = 0.2

Coordinates = Float[np.ndarray, "points coordinates"]


def separated(
    points: Coordinates, radius: Float[np.ndarray, " points"], period: Period = None
) -> Int[np.ndarray, " kept"]:
    """Poisson-disc thinning: each point in its turn removes the later ones within its radius."""
    index, kept = periodic_tree(points, period), np.ones(len(points), bool)
    for k in np.flatnonzero(index.query(points, [2])[0][:, 0] < radius):
        if kept[k]:
            near = np.array(index.query_ball_point(points[k], radius[k]))
            kept[near[near > k]] = False
    return np.flatnonzero(kept)


def even_subset(
    samples: Coordinates,
    spacing: Float[np.ndarray, " samples"],
    fixed: int = 0,
    period: Period = None,
) -> Int[np.ndarray, " chosen"]:
    """Samples that lie `spacing` apart, and as far from the first `fixed`, which are not returned.

    They repel each other, so the outermost reach the border of the sampled surface.
    """
    period = None if period is None else np.pad(period, (0, samples.shape[1] - len(period)))
    chosen = separated(samples, PACKING_DISTANCE * spacing, period)
    if fixed and len(chosen := chosen[chosen >= fixed]):
        clear = periodic_tree(samples[:fixed], period).query(samples[chosen])[0]
        chosen = chosen[clear >= PACKING_DISTANCE * spacing[chosen]]
    if len(chosen) < 2:
        return chosen
    index, points = periodic_tree(samples[fixed:], period), samples[chosen]
    for _ in range(TUNING.relaxation_rounds * TUNING.relaxation_steps):
        both = np.concatenate([samples[:fixed], points])
        h = np.concatenate([spacing[:fixed], spacing[chosen]])
        distance, others = (part[fixed:] for part in nearest(both, NEIGHBOURS, period))
        # The packing may be looser than was asked for, and must still be under pressure.
        h = h * max(np.median(distance[:, :2].mean(axis=1) / h[fixed:]), 1)
        rest_length = TUNING.repulsion_range * (h[fixed:, None] + h[others]) / 2
        away = directions(shortest(points[:, None] - both[others], period))
        force = np.einsum("nj,njk->nk", np.maximum(rest_length - distance, 0), away)
        points = points + TUNING.repulsion_step * force
        off, closest = index.query(points)
        chosen = fixed + closest
        tether = TETHER * spacing[chosen]
        share = tether / np.maximum(off, tether)
        points = samples[chosen] + share[:, None] * shortest(points - samples[chosen], period)
    return np.unique(chosen)
