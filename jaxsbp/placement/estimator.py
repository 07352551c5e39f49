"""An error estimate from a reference solution at half the spacing and one degree more.

The smoothness of the solution alone would not do as an objective: a search lowers it by smearing
the solution, while the true error stays. A reference that the search cannot change has no such gap.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.construction.options import MAX_DEGREE
from jaxsbp.construction.plan import operators
from jaxsbp.construction.reconstruction import Reconstruction, values_at
from jaxsbp.core.checks import whole_number
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.cutcells.locator import Locator
from jaxsbp.errors import InfeasibleNormError, InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.edges import SHARP
from jaxsbp.placement.generation import generate_cloud
from jaxsbp.placement.neighbours import directions, nearest
from jaxsbp.placement.repair import repair_nodes
from jaxsbp.placement.subsets import separated
from jaxsbp.placement.walls import Walls, angle_between

# A node's neighbour along an axis lies within this angle of it, among this many nodes to an axis.
CONE, SEARCHED = np.radians(30), 5


class _Estimator(eqx.Module):
    solve: Callable[[Operators], Any]
    cells: Reconstruction
    locator: Locator
    reference: Float[Array, "nodes ..."]

    def __call__(self, ops: Operators) -> Float[Array, ""]:
        def reference(x: Array) -> Array:
            return values_at(self.cells, self.locator, self.reference, x[None])[0]

        return ops.l2_error(self.solve(ops), reference)

    def __repr__(self) -> str:
        return f"ErrorEstimator(reference_degree={self.cells.degree})"


def error_estimator(
    solve: Callable[[Operators], Any], nodes: Any, domain: Domain, *, degree: int
) -> Callable[[Operators], Float[Array, ""]]:
    """An objective that estimates the L2 error, and needs no exact solution.

        ops ↦ ‖solve(ops) - u*‖

    The reference u* is solved for here, once, on a cloud with half the spacing of `nodes` and at
    degree p + 1, or 4 at the most. The estimate holds on this domain, for errors above that of u*.

    Args:
        solve: A function from operators to the solution at their nodes, written with `jax.numpy`.
        nodes: The cloud whose error is to be estimated, or one like it.
        domain: Where the operators live.
        degree: The degree p of the operators.

    Returns:
        A differentiable function of the operators, for `optimize_nodes`.

    Raises:
        InputError: `solve` gives NaN or infinity on the reference cloud.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> def solve(ops):  # It stands in for a solver.
        ...     return ops.nodes[:, 0] ** 3
        >>> estimate = sbp.error_estimator(solve, nodes, domain, degree=2)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> error = ops.l2_error(solve(ops), lambda x: x[0] ** 3)
        >>> print(f"{estimate(ops) / error:.2f}")
        1.00
    """
    if not callable(solve):
        raise InputError(f"solve must be a function of the operators, not {solve!r:.60}.")
    geometry, degree = host_geometry(domain), whole_number(degree, "degree", 1, MAX_DEGREE)
    cloud, degree = Cloud(nodes, geometry, degree), min(degree + 1, MAX_DEGREE)
    if cloud.stretched:
        finer = geometry.origin + _divided(geometry, cloud)
    else:
        count = TUNING.reference_refinement**geometry.dim * len(cloud.points)
        spacing = scipy.interpolate.NearestNDInterpolator(cloud.points, cloud.spacing)
        finer = generate_cloud(geometry, spacing, count, np.random.default_rng(0))
    try:
        fine = operators(finer, domain, degree=degree)
    except (InfeasibleNormError, CloudError):
        fine = operators(repair_nodes(finer, domain, degree=degree), domain, degree=degree)
    reference = fine._padded(solve(fine))
    if not np.isfinite(reference).all():
        raise InputError("solve gives NaN or infinity on the reference cloud. Check its data.")
    return _Estimator(solve, fine._cells, fine._locator, reference)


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
