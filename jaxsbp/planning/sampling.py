"""What samples of the level sets tell about small convex regions.

A region is given by its samples, of shape (regions, samples, d), with its centre first. Gradients
are sampled with the values, because signs alone miss thin features.
"""

import itertools

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from jaxsbp.geometry.formula import deciding
from jaxsbp.geometry.probe import Probe

Samples = Float[np.ndarray, "regions samples dim"]
Signs = Int[np.ndarray, "regions operands"]

# By dimension, the angle in radians by which a normal may differ from that at a region's centre.
TURN = {1: 0.2, 2: 0.2, 3: 0.3}
# By dimension, the depth of an overlap of two surfaces that may be missed, over the box's width.
OVERLAP = {1: 1e-10, 2: 1e-10, 3: 1e-5}


def radius(samples: Samples) -> Float[np.ndarray, " regions"]:
    return np.linalg.norm(samples - samples[:, :1], axis=2).max(axis=1)


def settle(probe: Probe, samples: Samples, signs: Signs) -> Signs:
    """`signs`, with 1 or -1 in place of 0 wherever an operand keeps clear of the region."""
    signs, unknown = signs.copy(), deciding(probe.formula, signs)
    for operand in np.flatnonzero(unknown.any(axis=0)).tolist():
        rows = np.flatnonzero(unknown[:, operand])
        if operand < probe.first_span:
            signs[rows, operand] = _implicit_sign(probe, operand, samples[rows])
        else:
            outline = probe.outlines[operand - probe.first_span]
            boxes = shapely.box(*samples[rows].min(axis=1).T, *samples[rows].max(axis=1).T)
            inside = shapely.contains_xy(outline.polygon, *samples[rows, 0].T)
            signs[rows, operand] = np.where(inside, 1, -1)
            signs[rows[outline.index.query(boxes, "dwithin", 8 * probe.zero)[0]], operand] = 0
    return signs


def unresolved(probe: Probe, samples: Samples, signs: Signs) -> Bool[np.ndarray, " regions"]:
    """Where a surface is far from a plane, or two of them may cross unseen."""
    active = deciding(probe.formula, signs)[:, : probe.first_span]
    flat = probe.is_flat(np.arange(probe.first_span))
    active &= (active & ~flat).any(axis=1, keepdims=True)
    result = np.zeros(len(samples), bool)
    for operand in np.flatnonzero(active.any(axis=0) & ~flat).tolist():
        rows = np.flatnonzero(active[:, operand])
        result[rows] |= _shape(probe, operand, samples[rows])[2] > TURN[probe.dim]
    crowded = np.flatnonzero((active.sum(axis=1) > 1) & ~result)
    present = np.flatnonzero(active[crowded].any(axis=0))
    together = active[np.ix_(crowded, present)].astype(float)
    for a, b in present[np.argwhere(np.triu(together.T @ together, 1))]:
        if not (flat[a] and flat[b]):
            rows = crowded[active[crowded, a] & active[crowded, b]]
            result[rows] |= _grazing(probe, a, b, samples[rows])
    return result


def simplex_samples(vertices: Float[np.ndarray, "simplices corners dim"]) -> Samples:
    a, b = np.array(list(itertools.combinations(range(vertices.shape[1]), 2))).T
    middles = (vertices[:, a] + vertices[:, b]) / 2
    return np.concatenate([vertices.mean(axis=1, keepdims=True), vertices, middles], axis=1)


def _sampled(probe: Probe, operand: int, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    level, gradient = probe.level(operand, samples.reshape(-1, probe.dim))
    return level.reshape(samples.shape[:2]), gradient.reshape(samples.shape)


def _implicit_sign(probe: Probe, operand: int, samples: Samples) -> np.ndarray:
    level, gradient = _sampled(probe, operand, samples)
    # Between samples the level dips by at most the change of its slope times the distance.
    slope = np.linalg.norm(gradient[:, 0], axis=1)
    margin = radius(gradient) * radius(samples) + 8 * probe.zero * slope
    return (level.min(axis=1) > margin).astype(int) - (level.max(axis=1) < -margin)


def _shape(probe: Probe, operand: int, samples: Samples) -> tuple[np.ndarray, ...]:
    """The distances at the samples, the normal at the centre, and how far the normal turns."""
    level, gradient = _sampled(probe, operand, samples)
    slope = np.maximum(np.linalg.norm(gradient, axis=2), 1e-150)
    normal = gradient / slope[..., None]
    turn = np.where((slope > 1e-150).all(axis=1), radius(normal), np.inf)
    return level / slope, normal[:, 0], turn


def _grazing(probe: Probe, a: int, b: int, samples: Samples) -> np.ndarray:
    (to_a, normal_a, turn_a), (to_b, normal_b, turn_b) = (_shape(probe, k, samples) for k in (a, b))
    cosine, turn = np.vecdot(normal_a, normal_b), turn_a + turn_b
    gap, sagitta = to_a - np.sign(cosine)[:, None] * to_b, turn * radius(samples) / 2
    crossing = 1 - cosine**2 > (2 * turn) ** 2
    apart = (gap.min(axis=1) > sagitta) | (gap.max(axis=1) < -sagitta)
    same = np.abs(gap).max(axis=1) < probe.zero
    return ~(crossing | apart | same) & (sagitta > OVERLAP[probe.dim] * probe.width)
