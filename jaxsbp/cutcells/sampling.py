"""What samples of the level sets tell about small convex regions.

A region is given by its samples, of shape (regions, samples, d), with its centre first. Gradients
are sampled with the values, because signs alone miss thin features.
"""

import itertools

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import deciding
from jaxsbp.geometry.host import HostGeometry

Samples = Float[np.ndarray, "regions samples dim"]
Signs = Int[np.ndarray, "regions operands"]

# Within this many times `zero` of a surface, its sign counts as unknown.
MARGIN_IN_ZEROS = 8


def radius(samples: Samples) -> Float[np.ndarray, " regions"]:
    """The greatest distance of a sample from the first."""
    return np.linalg.norm(samples - samples[:, :1], axis=2).max(axis=1)


def operand_signs(geometry: HostGeometry, samples: Samples, signs: Signs) -> Signs:
    """`signs`, with 1 or -1 in place of 0 wherever an operand keeps clear of the region."""
    signs, unknown = signs.copy(), deciding(geometry.formula, signs)
    for operand in np.flatnonzero(unknown.any(axis=0)).tolist():
        rows = np.flatnonzero(unknown[:, operand])
        if operand < geometry.first_span:
            signs[rows, operand] = _implicit_sign(geometry, operand, samples[rows])
        elif geometry.polyhedra:
            distance = geometry.to_polyhedron(operand - geometry.first_span, samples[rows, 0])[0]
            clear = np.abs(distance) > radius(samples[rows]) + MARGIN_IN_ZEROS * geometry.zero
            signs[rows, operand] = np.sign(distance) * clear
        else:
            outline = geometry.outlines[operand - geometry.first_span]
            boxes = shapely.box(*samples[rows].min(axis=1).T, *samples[rows].max(axis=1).T)
            inside = shapely.contains_xy(outline.polygon, *samples[rows, 0].T)
            signs[rows, operand] = np.where(inside, 1, -1)
            met = outline.index.query(boxes, "dwithin", MARGIN_IN_ZEROS * geometry.zero)[0]
            signs[rows[met], operand] = 0
    return signs


def unresolved(
    geometry: HostGeometry, samples: Samples, signs: Signs, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a surface is far from a plane or two may cross unseen, and where one has no slope.

    `widths` are those of the regions' leaves.
    """
    active = deciding(geometry.formula, signs)[:, : geometry.first_span]
    flat = geometry.is_flat(np.arange(geometry.first_span))
    active &= (active & ~flat).any(axis=1, keepdims=True)
    turn = np.zeros(len(samples))
    for operand in np.flatnonzero(active.any(axis=0) & ~flat).tolist():
        rows = np.flatnonzero(active[:, operand])
        turn[rows] = np.maximum(turn[rows], _linearized(geometry, operand, samples[rows])[2])
    result = turn > TUNING.max_normal_turn[geometry.dim - 1]
    crowded = np.flatnonzero((active.sum(axis=1) > 1) & ~result)
    present = np.flatnonzero(active[crowded].any(axis=0))
    together = active[np.ix_(crowded, present)].astype(float)
    for a, b in present[np.argwhere(np.triu(together.T @ together, 1))]:
        if not (flat[a] and flat[b]):
            rows = crowded[active[crowded, a] & active[crowded, b]]
            result[rows] |= _may_cross_unseen(geometry, a, b, samples[rows], widths[rows])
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
        result[rows] = ((slope <= TUNING.min_slope_share * at_corners) & (level != 0)).any(axis=1)
    return result


def too_steep(geometry: HostGeometry, point: np.ndarray) -> InputError:
    return InputError(
        f"The boundary cannot be resolved near {geometry.where(point)}: the level set is too "
        "steep, or is flat beside its zeros. Give one that crosses zero as a distance does, such "
        "as d in place of tanh(k d), sign(d) or max(d, 0)."
    )


def simplex_samples(vertices: Float[np.ndarray, "simplices corners dim"]) -> Samples:
    """The centroid, the vertices and the midpoints of the edges."""
    a, b = np.triu_indices(vertices.shape[1], 1)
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
    margin = radius(gradient) * radius(samples) + MARGIN_IN_ZEROS * geometry.zero * slope
    sign = (level.min(axis=1) > margin).astype(int) - (level.max(axis=1) < -margin)
    saturated = np.ptp(level, axis=1) < TUNING.saturation_threshold * sign * level[:, 0]
    if len(rows := np.flatnonzero(saturated)):
        t = np.linspace(0, 1, TUNING.saturated_subdivisions + 1)[1:-1, None]
        for a, b in itertools.combinations(samples[rows].swapaxes(0, 1)[1:, :, None], 2):
            between = _sampled(geometry, operand, (1 - t) * a + t * b)[0]
            sign[rows] *= (between * level[rows, :1] > 0).all(axis=1)
    return sign


def _linearized(geometry: HostGeometry, operand: int, samples: Samples) -> tuple[np.ndarray, ...]:
    """The distances at the samples, the normal at the centre, and how far the normal turns."""
    level, gradient = _sampled(geometry, operand, samples)
    slope = np.maximum(np.linalg.norm(gradient, axis=2), 1e-150)
    normal = gradient / slope[..., None]
    turn = np.where((slope > 1e-150).all(axis=1), radius(normal), np.inf)
    return level / slope, normal[:, 0], turn


def _may_cross_unseen(
    geometry: HostGeometry, a: int, b: int, samples: Samples, widths: np.ndarray
) -> np.ndarray:
    """Where two surfaces may be tangent, and the gap between them is within their sagitta."""
    to_a, normal_a, turn_a = _linearized(geometry, a, samples)
    to_b, normal_b, turn_b = _linearized(geometry, b, samples)
    cosine, turn = np.vecdot(normal_a, normal_b), turn_a + turn_b
    gap, sagitta = to_a - np.sign(cosine)[:, None] * to_b, turn * radius(samples) / 2
    transversal = 1 - cosine**2 > turn**2
    apart = (gap.min(axis=1) > sagitta) | (gap.max(axis=1) < -sagitta)
    same = np.abs(gap).max(axis=1) < geometry.zero
    negligible = sagitta <= TUNING.boundary_accuracy[geometry.dim - 1] * widths + geometry.zero
    return ~(transversal | apart | same | negligible)
