"""Operators on a finer cloud and of one degree more, whose solution stands in for the true one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsbp.construction.operators import Operators
from jaxsbp.construction.options import MAX_DEGREE
from jaxsbp.construction.plan import operators
from jaxsbp.construction.reconstruction import Reconstruction, values_at
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.cutcells.locator import Locator
from jaxsbp.errors import InfeasibleNormError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.edges import SHARP
from jaxsbp.placement.generation import generate_cloud
from jaxsbp.placement.neighbours import directions, interpolated, nearest
from jaxsbp.placement.repair import repair_nodes
from jaxsbp.placement.subsets import separated
from jaxsbp.placement.walls import Walls, angle_between

# A node's neighbour along an axis lies within this angle of it, among this many nodes to an axis.
CONE, SEARCHED = np.radians(30), 5


def finer_operators(nodes: Any, domain: Domain, degree: int, factor: float) -> Operators:
    """On `factor` times the nodes, graded alike. A stretched cloud has its spacing halved."""
    geometry = host_geometry(domain)
    if (cloud := Cloud(nodes, geometry, degree)).stretched:
        finer = geometry.origin + _divided(geometry, cloud)
    else:
        spacing = interpolated(cloud.points, cloud.spacing, geometry.period)
        count = round(factor * len(cloud.points))
        finer = generate_cloud(geometry, spacing, count, np.random.default_rng(0))
    return repaired_operators(finer, domain, min(degree + 1, MAX_DEGREE))


def repaired_operators(nodes: Points, domain: Domain, degree: int, add: bool = True) -> Operators:
    """The operators of a cloud that we made, and may therefore repair."""
    try:
        return operators(nodes, domain, degree=degree)
    except (InfeasibleNormError, CloudError):
        return operators(repair_nodes(nodes, domain, degree=degree, add=add), domain, degree=degree)


def as_function(ops: Operators, u: Any) -> Callable[[Array], Array]:
    """The reconstruction of a field as a function of one point, and as a pytree."""
    return Partial(_value_at, ops._cells, ops._locator, ops._padded(u))


def _value_at(cells: Reconstruction, locator: Locator, u: Array, x: Array) -> Array:
    return values_at(cells, locator, u, x[None])[0]


def _divided(geometry: HostGeometry, cloud: Cloud) -> Points:
    """The nodes, and the points halfway to their neighbours along the axes of the metric."""
    (count, dim), walls = cloud.points.shape, Walls(geometry)
    others = cloud.query(cloud.points, cloud.metric, min(SEARCHED**dim, count))[1][:, 1:]
    height, normals = walls.height(walls.surface_at(cloud.points), cloud.points)
    # Each point carries its height, since the middle of a chord leaves a curved row.
    lifted = np.column_stack([cloud.points, height])
    gaps = lifted[others] - lifted[:, None]
    gaps[..., :dim] = cloud.gaps(others, cloud.points[:, None])
    rays = directions(gaps[..., :dim] @ cloud.metric) @ np.linalg.eigh(cloud.metric)[1]
    children = lifted[:, None]
    for cosines in np.moveaxis(rays, 2, 0):
        cones = cosines > np.cos(CONE), -cosines > np.cos(CONE)
        nearest_in = ((cone & (cone.cumsum(axis=1) == 1))[..., None] for cone in cones)
        steps = [(gaps * chosen).sum(axis=1, keepdims=True) / 2 for chosen in nearest_in]
        children = np.concatenate([children, children + steps[0], children + steps[1]], axis=1)
    # The nodes themselves come first, and stay where points fall together.
    parent, children = np.tile(np.arange(count), 3**dim), np.vstack(list(children.swapaxes(0, 1)))
    points = children[:, :dim]
    reached, direction = walls.height(walls.surface_at(points), points)
    along = cloud.layered[parent] & (angle_between(direction, normals[parent]) < SHARP)
    points = points + (along * (children[:, dim] - reached))[:, None] * direction
    inside = geometry.depth(points) >= -cloud.tolerance / 2
    radius = TUNING.min_node_separation * nearest(cloud.points, 1)[0][parent, 0]
    return points[inside][separated(points[inside], radius[inside], geometry.period)]
