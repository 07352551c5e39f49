"""Which points belong to a domain: the one rule of `Domain.contains` and `plan`.

A domain is the closure of its interior. Where two surfaces coincide, as under a step that stands on
a side of the box, the set operations also leave a seam of no thickness, which is no part of it.
"""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxsbp.core.periodic import wrapped
from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.formula import polarities
from jaxsbp.geometry.host import HostGeometry, Points

# Where two tangent surfaces have parted by δ, their normals are opposite to within about √δ.
OPPOSITE = np.sqrt(TUNING.outside_tolerance)
# Steps that bring a point from the search radius onto a curved surface, to round-off.
NEWTON_STEPS = 3


def tolerance_for(geometry: HostGeometry, points: Any) -> float:
    """How far outside the user's points may lie, with their round-off if they are float32."""
    largest = np.abs([geometry.origin, geometry.origin + geometry.extent]).max()
    single = getattr(points, "dtype", None) == np.float32
    rounding = np.spacing(np.float32(largest)) if single else 0
    return TUNING.outside_tolerance * geometry.width + geometry.zero + rounding


def contained(
    geometry: HostGeometry, points: Points, tolerance: float
) -> Bool[np.ndarray, " points"]:
    """Whether each offset lies in the domain, or within `tolerance` of it."""
    depth = geometry.depth(points := wrapped(points, geometry.period))
    result = depth >= -tolerance
    if len(on_boundary := np.flatnonzero(result & (depth <= geometry.zero))):
        surfaces = _surfaces_near(geometry, points[on_boundary], tolerance)
        if (suspect := _may_be_on_seam(geometry, points[on_boundary], surfaces)).any():
            rows = on_boundary[suspect]
            result[rows] = _touches_interior(geometry, points[rows], surfaces[suspect])
    return result


def _surfaces_near(
    geometry: HostGeometry, points: Points, tolerance: float
) -> Int[np.ndarray, "points operands"]:
    """The surface of each operand that passes by each point, or -1."""
    surfaces = np.tile(np.arange(geometry.operands), (len(points), 1))
    for operand, outline in enumerate(geometry.outlines, geometry.first_span):
        surfaces[:, operand] = outline.nearest(points)[1]
    for k in range(len(geometry.polyhedra)):
        surfaces[:, geometry.first_span + k] = geometry.to_polyhedron(k, points)[1]
    return np.where(np.abs(geometry.wall_distances(points)) <= tolerance, surfaces, -1)


def _may_be_on_seam(
    geometry: HostGeometry, points: Points, surfaces: np.ndarray
) -> Bool[np.ndarray, " points"]:
    """Where two surfaces face each other, or a level set may only seem near, as at a pole."""
    # The few surfaces that are near come first.
    operands = np.argsort(surfaces < 0, axis=1)[:, : (surfaces >= 0).sum(axis=1).max()]
    surfaces = np.take_along_axis(surfaces, operands, axis=1)
    row, slot = np.nonzero(near := surfaces >= 0)
    distance, normal = np.zeros(near.shape), np.zeros((*near.shape, geometry.dim))
    distance[near], normal[near] = geometry.distance(surfaces[row, slot], points[row])
    inward = normal * polarities(geometry.formula, geometry.operands)[operands, None]
    facing = np.linalg.norm(inward[:, :, None] + inward[:, None], axis=3) < OPPOSITE
    estimated = geometry.is_field(surfaces) & (distance != 0)
    return ((facing.any(axis=2) & inward.any(axis=2)) | estimated).any(axis=1)


def _touches_interior(
    geometry: HostGeometry, points: Points, surfaces: np.ndarray
) -> Bool[np.ndarray, " points"]:
    """Search round each point, and just off each surface, where even a thin wedge is met."""

    def any_inside(samples: np.ndarray) -> np.ndarray:
        inside = geometry.depth(samples.reshape(-1, geometry.dim)) > geometry.zero
        return inside.reshape(len(samples), -1).any(axis=1)

    steps = np.array([s for s in itertools.product((-1, 0, 1), repeat=geometry.dim) if any(s)])
    steps = TUNING.interior_search_radius * geometry.width * steps
    found = any_inside(points[:, None] + steps[np.count_nonzero(steps, axis=1) == 1])
    row, operand = np.nonzero((surfaces >= 0) & ~found[:, None])
    if len(row):
        start = (points[row, None] + steps).reshape(-1, geometry.dim)
        x, surface = start, surfaces[row, operand].repeat(len(steps))
        for _ in range(NEWTON_STEPS):
            distance, normal = geometry.distance(surface, x)
            x = x - np.clip(distance, -steps.max(), steps.max())[:, None] * normal
        off_surface = 4 * geometry.zero * normal
        samples = np.stack([start, x + off_surface, x - off_surface], axis=1)
        found[row[any_inside(samples.reshape(len(row), -1, geometry.dim))]] = True
    return found
