"""What samples of the level sets tell about small convex regions.

A region is given by its samples, of shape (regions, samples, d), with its centre first. Gradients
are sampled with the values, because signs alone miss thin features.
"""

import itertools

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import deciding
from jaxsbp.geometry.host import HostGeometry

Samples = Float[np.ndarray, "regions samples dim"]
Signs = Int[np.ndarray, "regions operands"]

# By dimension, the angle in radians by which a normal may differ from that at a region's centre.
TURN = {1: 0.2, 2: 0.2, 3: 0.3}
# By dimension, the depth of an overlap of two surfaces that may be missed, over the box's width.
OVERLAP = {1: 1e-10, 2: 1e-10, 3: 1e-5}
# Newton's method finds the boundary from where a level set keeps this share of its slope there.
SLOPE_SHARE = 0.5
# A level that varies by less than this share of itself over a region is saturated, as tanh(k d) is.
SATURATED = 1e-3
# It gives no hint of a zero nearby, so each line between two samples is tried at these places.
BETWEEN = np.arange(1, 8)[:, None] / 8


def radius(samples: Samples) -> Float[np.ndarray, " regions"]:
    return np.linalg.norm(samples - samples[:, :1], axis=2).max(axis=1)


def settle(geometry: HostGeometry, samples: Samples, signs: Signs) -> Signs:
    """`signs`, with 1 or -1 in place of 0 wherever an operand keeps clear of the region."""
    signs, unknown = signs.copy(), deciding(geometry.formula, signs)
    for operand in np.flatnonzero(unknown.any(axis=0)).tolist():
        rows = np.flatnonzero(unknown[:, operand])
        if operand < geometry.first_span:
            signs[rows, operand] = _implicit_sign(geometry, operand, samples[rows])
        else:
            outline = geometry.outlines[operand - geometry.first_span]
            boxes = shapely.box(*samples[rows].min(axis=1).T, *samples[rows].max(axis=1).T)
            inside = shapely.contains_xy(outline.polygon, *samples[rows, 0].T)
            signs[rows, operand] = np.where(inside, 1, -1)
            signs[rows[outline.index.query(boxes, "dwithin", 8 * geometry.zero)[0]], operand] = 0
    return signs


def unresolved(
    geometry: HostGeometry, samples: Samples, signs: Signs
) -> tuple[np.ndarray, np.ndarray]:
    """Where a surface is far from a plane or two may cross unseen, and where one has no slope."""
    active = deciding(geometry.formula, signs)[:, : geometry.first_span]
    flat = geometry.is_flat(np.arange(geometry.first_span))
    active &= (active & ~flat).any(axis=1, keepdims=True)
    turn = np.zeros(len(samples))
    for operand in np.flatnonzero(active.any(axis=0) & ~flat).tolist():
        rows = np.flatnonzero(active[:, operand])
        turn[rows] = np.maximum(turn[rows], _linearized(geometry, operand, samples[rows])[2])
    result = turn > TURN[geometry.dim]
    crowded = np.flatnonzero((active.sum(axis=1) > 1) & ~result)
    present = np.flatnonzero(active[crowded].any(axis=0))
    together = active[np.ix_(crowded, present)].astype(float)
    for a, b in present[np.argwhere(np.triu(together.T @ together, 1))]:
        if not (flat[a] and flat[b]):
            rows = crowded[active[crowded, a] & active[crowded, b]]
            result[rows] |= _may_cross_unseen(geometry, a, b, samples[rows])
    return result, np.isinf(turn)


def leaves_slope_band(
    geometry: HostGeometry, faces: Float[np.ndarray, "faces corners dim"], surface: np.ndarray
) -> Bool[np.ndarray, " faces"]:
    """Which flat faces leave the band round their surface in which its level set has its slope."""
    result = np.zeros(len(faces), bool)
    if geometry.dim > 1 and (rows := geometry.is_field(surface)).any():
        # A face across an inflection meets the surface at its middle, so the quarters count too.
        x = simplex_samples(faces[rows])
        x = np.concatenate([x, (x[:, :1] + faces[rows]) / 2], axis=1)
        level, gradient = _sampled(geometry, surface[rows].repeat(x.shape[1]), x)
        slope = np.linalg.norm(gradient, axis=2)
        at_corners = slope[:, 1 : geometry.dim + 1].min(axis=1, keepdims=True)
        result[rows] = ((slope <= SLOPE_SHARE * at_corners) & (level != 0)).any(axis=1)
    return result


def too_steep(geometry: HostGeometry, point: np.ndarray) -> InputError:
    return InputError(
        f"The boundary cannot be resolved near {geometry.where(point)}: the level set is too "
        "steep, or is flat beside its zeros. Give one that crosses zero as a distance does, such "
        "as d in place of tanh(k d), sign(d) or max(d, 0)."
    )


def simplex_samples(vertices: Float[np.ndarray, "simplices corners dim"]) -> Samples:
    a, b = np.array(list(itertools.combinations(range(vertices.shape[1]), 2))).T
    middles = (vertices[:, a] + vertices[:, b]) / 2
    return np.concatenate([vertices.mean(axis=1, keepdims=True), vertices, middles], axis=1)


def _sampled(
    geometry: HostGeometry, operand: int | np.ndarray, samples: Samples
) -> tuple[np.ndarray, np.ndarray]:
    level, gradient = geometry.level(operand, samples.reshape(-1, geometry.dim))
    return level.reshape(samples.shape[:2]), gradient.reshape(samples.shape)


def _implicit_sign(geometry: HostGeometry, operand: int, samples: Samples) -> np.ndarray:
    level, gradient = _sampled(geometry, operand, samples)
    # Between samples the level dips by at most the change of its slope times the distance.
    slope = np.linalg.norm(gradient[:, 0], axis=1)
    margin = radius(gradient) * radius(samples) + 8 * geometry.zero * slope
    sign = (level.min(axis=1) > margin).astype(int) - (level.max(axis=1) < -margin)
    if len(rows := np.flatnonzero(np.ptp(level, axis=1) < SATURATED * sign * level[:, 0])):
        for a, b in itertools.combinations(range(1, samples.shape[1]), 2):
            between = (1 - BETWEEN) * samples[rows, a, None] + BETWEEN * samples[rows, b, None]
            sign[rows] *= (_sampled(geometry, operand, between)[0] * level[rows, :1] > 0).all(
                axis=1
            )
    return sign


def _linearized(geometry: HostGeometry, operand: int, samples: Samples) -> tuple[np.ndarray, ...]:
    """The distances at the samples, the normal at the centre, and how far the normal turns."""
    level, gradient = _sampled(geometry, operand, samples)
    slope = np.maximum(np.linalg.norm(gradient, axis=2), 1e-150)
    normal = gradient / slope[..., None]
    turn = np.where((slope > 1e-150).all(axis=1), radius(normal), np.inf)
    return level / slope, normal[:, 0], turn


def _may_cross_unseen(geometry: HostGeometry, a: int, b: int, samples: Samples) -> np.ndarray:
    (to_a, normal_a, turn_a), (to_b, normal_b, turn_b) = (
        _linearized(geometry, k, samples) for k in (a, b)
    )
    cosine, turn = np.vecdot(normal_a, normal_b), turn_a + turn_b
    gap, sagitta = to_a - np.sign(cosine)[:, None] * to_b, turn * radius(samples) / 2
    crossing = 1 - cosine**2 > (2 * turn) ** 2
    apart = (gap.min(axis=1) > sagitta) | (gap.max(axis=1) < -sagitta)
    same = np.abs(gap).max(axis=1) < geometry.zero
    return ~(crossing | apart | same) & (sagitta > OVERLAP[geometry.dim] * geometry.width)
