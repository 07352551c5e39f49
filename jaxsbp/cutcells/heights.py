"""The directions across which a cloud may be layered: from each wall, and along each axis."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxsbp.cutcells.projection import unit
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.geometry.spans import along, foot
from jaxsbp.geometry.triangles import area_normals

# The flat walls that are tried apart from their shapes, largest first. More cost more time.
MAX_PLANES = 8
# A flat part with less than this share of the walls is only a facet of a curved one.
MIN_SHARE = 0.05
# These give the distance from a ball to four digits, even half of its radius away.
NEWTON_STEPS = 4
# Unit normals that agree to this many digits belong to parallel planes.
DIGITS = 6

# The signed distance of each point from a wall, and the unit vector along which that grows.
Height = tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points dim"]]


def heights(geometry: HostGeometry, points: Points, frame: np.ndarray) -> Iterator[Height]:
    """Each height, as it is measured among `points * frame`."""
    for distance, normal in _heights(geometry, points):
        slope = np.maximum(np.linalg.norm(normal / frame, axis=1), 1e-150)
        yield distance / slope, normal / frame / slope[:, None]


def _heights(geometry: HostGeometry, points: Points) -> Iterator[Height]:
    for normal in _plane_normals(geometry):
        yield points @ normal, np.broadcast_to(normal, points.shape)
    operands = np.arange(geometry.first_span)
    for operand in operands[~geometry.is_flat(operands)].tolist():
        yield _from_surface(geometry, operand, points)
    for outline in geometry.outlines:
        surface = outline.nearest(points)[1]
        distance, normal = geometry.level(surface, points)
        # Past the end of its span, the nearest point of the outline is that end.
        spans = outline.spans[surface - outline.first]
        t = foot(spans, points)
        ray = points - along(spans, t.clip(0, 1))[0]
        length = np.linalg.norm(ray, axis=1)
        past = ((t < 0) | (t > 1)) & (length > geometry.zero)
        side = np.where(np.vecdot(ray, normal) < 0, -1, 1)[past]
        distance[past], normal[past] = (
            side * length[past],
            ray[past] * (side / length[past])[:, None],
        )
        yield distance, normal
    for k in range(len(geometry.polyhedra)):
        distance, triangle = geometry.to_polyhedron(k, points)
        yield distance, geometry.distance(triangle, points)[1]


def _from_surface(geometry: HostGeometry, operand: int, points: Points) -> Height:
    """A level over its slope is the distance only close by, so each point walks to the surface."""
    total = np.zeros(len(points))
    for _ in range(NEWTON_STEPS):
        distance, normal = geometry.distance(operand, points)
        distance = distance.clip(-geometry.width, geometry.width)
        total, points = total + distance, points - distance[:, None] * normal
    return total, normal


def _plane_normals(geometry: HostGeometry) -> Float[np.ndarray, "planes dim"]:
    """The axes, the half-spaces, and the largest flat parts of the outlines and the polyhedra.

    Where two flat walls meet, a layer on one runs up to the other, and there the distance from the
    whole shape would have the wrong direction.
    """
    operands = np.arange(geometry.first_field)
    planes = geometry.tables.quadrics.normal[operands[geometry.is_flat(operands)]]
    faces = [
        o.spans[~o.spans[:, 2:].any(axis=(1, 2)), 1, ::-1] * [-1, 1] for o in geometry.outlines
    ]
    faces += [area_normals(part.vertices[part.corners]) for part in geometry.polyhedra]
    # The half-spaces and the sides of the box count as larger than any other face.
    areas = np.concatenate([np.zeros((0, geometry.dim)), *faces])
    sizes = np.linalg.norm(areas, axis=1)
    normals, sizes = (
        unit(np.vstack([planes, areas])),
        np.append(np.full(len(planes), np.inf), sizes),
    )
    rounded = np.round(normals, DIGITS)
    rounded *= np.sign(rounded[np.arange(len(rounded)), (rounded != 0).argmax(axis=1)])[:, None]
    _, first, parallel = np.unique(rounded + 0.0, axis=0, return_index=True, return_inverse=True)
    total = np.bincount(parallel, sizes)
    largest = np.lexsort((first, -total))[: geometry.dim + MAX_PLANES]
    return normals[first[largest[total[largest] > MIN_SHARE * sizes[len(planes) :].sum()]]]
