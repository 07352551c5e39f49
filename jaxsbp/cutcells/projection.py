"""Normals of the surfaces, and the projection of points onto them, on the host."""

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.geometry.vectors import unit

# Curved surfaces that meet at a smaller angle overlap by less than the boundary's accuracy, so they
# do not fix a point between them.
MIN_ANGLE = TUNING.boundary_accuracy[1] ** 0.5
# The points start within a sagitta of their surfaces, so few Newton steps reach round-off.
NEWTON_STEPS = 4


def normals_at(
    geometry: HostGeometry, points: np.ndarray, ids: Int[np.ndarray, "points slots"]
) -> tuple[np.ndarray, Float[np.ndarray, "points slots dim"]]:
    """The distance to each listed surface and its unit normal, both zero in an empty slot."""
    distance, normal = np.zeros(ids.shape), np.zeros((*ids.shape, geometry.dim))
    row, slot = np.nonzero(ids >= 0)
    distance[row, slot], normal[row, slot] = geometry.distance(ids[row, slot], points[row])
    return distance, normal


def independent_surfaces(
    geometry: HostGeometry, points: np.ndarray, ids: np.ndarray, count: int
) -> np.ndarray:
    """At most `count` of each point's surfaces, picked to have independent normals."""
    rest, each = normals_at(geometry, points, ids)[1], np.arange(len(points))
    chosen = np.full((len(points), count), -1, np.int32)
    for k in range(count):
        length = np.linalg.norm(rest, axis=2)
        # Of equally good surfaces the later wins, so a shape comes before the box.
        slot = np.argmax(length * (1 + 1e-6 * np.arange(ids.shape[1])), axis=1)
        chosen[:, k] = np.where(length[each, slot] > MIN_ANGLE, ids[each, slot], -1)
        axis = unit(rest[each, slot])[:, None]
        rest = rest - np.vecdot(rest, axis)[..., None] * axis
    return chosen


def dual_basis(normal: Float[np.ndarray, "points slots dim"]) -> np.ndarray:
    """The steps that change the distance to one surface by 1, and to the others by 0."""
    gram = normal @ normal.swapaxes(1, 2)
    slot = np.arange(normal.shape[1])
    # The excess keeps the matrix regular where two normals are alike.
    gram[:, slot, slot] = 1 + 1e-12
    return np.linalg.solve(gram, normal)


def project(
    geometry: HostGeometry, points: np.ndarray, ids: np.ndarray, max_move: np.ndarray
) -> Float[np.ndarray, "points dim"]:
    """The points, moved onto their surfaces. One that would go further than `max_move` stays."""
    moved = points.copy()
    for _ in range(NEWTON_STEPS):
        distance, normal = normals_at(geometry, moved, ids)
        moved -= np.einsum("ps,psd->pd", distance, dual_basis(normal))
        lost = ~(np.linalg.norm(moved - points, axis=1) <= max_move)
        moved[lost] = points[lost]
    return moved
