"""How an objective responds to moving each node, and to moving the boundary."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxsbp.construction.assembly import assemble_operators
from jaxsbp.construction.build import stages_on
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.options import Options
from jaxsbp.construction.plan import plan_stages
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import pad
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.patches import face_rule, move_vertices, with_triangles
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.cutcells.roots import Projector, Tracks
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.tables import Tables
from jaxsbp.placement.carrying import wall_forces
from jaxsbp.placement.constraints import host_nodes
from jaxsbp.placement.neighbours import directions
from jaxsbp.placement.objectives import Objective, check_finite, evaluated

# A floor on the cosine between normals, whose power is round-off, so that no average is 0 / 0.
MIN_COSINE = 0.01


class Sensitivity(NamedTuple):
    """The derivatives of an objective J by the nodes and by the boundary, from `sensitivity`.

    If the boundary moves by dn along its outward normal, and the nodes follow it as in
    `carry_nodes` and then move by a further dx, then

        dJ = Σ gradient·dx + Σ weights density dn.

    Attributes:
        value: J.
        gradient: ∂J/∂x at each node, of shape (N, d).
        points: The points of a quadrature rule on the boundary, of shape (B, d).
        normals: The outward unit normal at each point.
        weights: The rule's weight at each point.
        density: The shape gradient at each point. It is positive where J rises as the domain grows.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> found = sbp.sensitivity(lambda ops: ops.mass.sum(), nodes, domain, degree=2)
        >>> print(f"{found.weights @ found.density:.3f}")  # The area grows by the perimeter.
        4.000
    """

    value: float
    gradient: Float[np.ndarray, "nodes dim"]
    points: Float[np.ndarray, "points dim"]
    normals: Float[np.ndarray, "points dim"]
    weights: Float[np.ndarray, " points"]
    density: Float[np.ndarray, " points"]

    def __repr__(self) -> str:
        return (
            f"Sensitivity(value={self.value:.4g}, nodes={len(self.gradient)}, "
            f"points={len(self.points)})"
        )


def sensitivity(objective: Objective, nodes: Any, domain: Domain, *, degree: int) -> Sensitivity:
    """The gradient of J = objective(ops) at each node, and its shape gradient along the boundary.

    The shape gradient is for any local move of the boundary, whatever parameters the shape has, so
    `ops.domain` counts as a constant in J. It is averaged over two node spacings, and so is only of
    first order at corners. For the exact derivative by a shape's parameters, apply `jax.grad` to
    `carry_nodes` and `build`.

    Args:
        objective: A scalar function of the operators, written with `jax.numpy`.
        nodes: The cloud, of shape (N, d).
        domain: Where the operators live.
        degree: The degree p of the operators.

    Returns:
        J and both of its gradients.

    Raises:
        InputError: The objective is no finite scalar, or its gradient is not finite.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> found = sbp.sensitivity(lambda ops: ops.mass.sum(), nodes, domain, degree=2)
        >>> print(abs(found.density - 1).max() < 1e-6)  # The shape gradient of the area is 1.
        True
    """
    nodes = host_nodes(nodes, host_geometry(domain))
    plan, surfaces, stages = plan_stages(nodes, domain, Options(degree))
    mesh, table = plan.cells.mesh, surfaces.tables
    on_vertices = partial(_face_quadrature, mesh, plan.cells.panels.sign, table, plan.degree)
    vertices = _vertices(mesh, table)
    quadrature, to_vertices = jax.vjp(on_vertices, vertices)

    def value(padded_nodes: Array, quadrature: FaceQuadrature) -> tuple[Array, Operators]:
        moved = stages_on(plan, padded_nodes, domain.lower, quadrature, stages.faults)
        ops = assemble_operators(plan, domain, surfaces, moved)
        ops.check()
        return evaluated(objective, ops), ops

    (found, ops), (gradient, cotangent) = jax.value_and_grad(value, (0, 1), has_aux=True)(
        stages.nodes, quadrature
    )
    (forces,) = to_vertices(cotangent)
    check_finite(found, (gradient, forces))
    footprint, rule, walls = plan.footprint, ops.boundary, jax.device_get(plan.cells.panels.walls)
    real, live = np.asarray(rule.weights) > 0, footprint.area > 0
    x, normals, weights = (np.asarray(a)[real] for a in (rule.points, rule.normals, rule.weights))
    spacing = footprint.spacing.repeat(len(real) // len(live))[real]

    def forces_of(density: Any) -> Points:
        """The forces on the vertices that a known density gives."""
        values, loads = np.zeros(len(real)), np.zeros(quadrature.normals.shape)
        values[real] = density
        loads[walls.panel[live]] = values.reshape(len(live), -1, 1)[live]
        pushes: Any = loads * np.asarray(quadrature.normals)
        return np.asarray(to_vertices(FaceQuadrature(0 * quadrature.extent, pushes, 0 * pushes))[0])

    # The density of the volume is 1, which gives each vertex its area and its normal.
    areas = forces_of(1.0)
    on, outward = areas.any(axis=1), directions(areas)

    def averaged(forces: Points) -> np.ndarray:
        pieces = (
            footprint.origin + np.asarray(vertices),
            outward,
            *np.vecdot([areas, forces], outward),
        )
        return _density(_Loads(*(array[on] for array in pieces)), x, normals, spacing)

    through_nodes = np.asarray(wall_forces(footprint, stages.nodes, gradient, len(nodes)))
    discs = footprint.origin + footprint.points, footprint.normals, footprint.area, through_nodes
    density = averaged(np.asarray(forces))
    density += _density(_Loads(*(array[live] for array in discs)), x, normals, spacing)
    # Tukey's twicing: the same average of the result shows the bias of the first.
    density = 2 * density - averaged(forces_of(density))
    return Sensitivity(
        float(found), np.asarray(gradient)[: len(nodes)], x, normals, weights, density
    )


class _Loads(NamedTuple):
    """Pieces of the boundary, and the derivative of J by the outward move of each."""

    points: Points
    normals: Points
    areas: Float[np.ndarray, " points"]
    forces: Float[np.ndarray, " points"]


class _FixedOffsets(NamedTuple):
    """A projector under which a curved face keeps its offset from the flat one as vertices move."""

    project: Projector

    def many(self, starts: Array, tracks: Tracks) -> Array:
        fixed = jax.lax.stop_gradient(starts)
        return starts + (self.project.many(fixed, tracks) - fixed)


def _projector(mesh: FaceMesh, table: Tables) -> Projector:
    return Projector(with_triangles(table, mesh), mesh.safe * table.extent, jnp.zeros(()))


@kernel()
def _vertices(mesh: FaceMesh, table: Tables) -> Array:
    return move_vertices(mesh, _projector(mesh, table))


@kernel("degree")
def _face_quadrature(
    mesh: FaceMesh, sign: Array, table: Tables, degree: int, vertices: Array
) -> FaceQuadrature:
    projector: Any = _FixedOffsets(_projector(mesh, table))
    rule = face_rule(mesh, vertices, projector, degree)
    points, normals = (pad(array, len(sign)) for array in rule)
    return FaceQuadrature(table.extent, points, normals * sign[:, None, None])


def _density(loads: _Loads, points: Points, normals: Points, spacing: np.ndarray) -> Any:
    """The force on the pieces near each point of the boundary, over their area."""
    index = KDTree(loads.points)
    radius = TUNING.sensitivity_radius * np.maximum(spacing, index.query(points)[0])
    near = index.query_ball_point(points, radius)
    point = np.repeat(np.arange(len(near)), [len(row) for row in near])
    piece = np.concatenate(near)
    gap = np.linalg.norm(points[point] - loads.points[piece], axis=1) / radius[point]
    cosine = np.vecdot(normals[point], loads.normals[piece])
    share = (1 - gap**2) ** 2 * np.maximum(cosine, MIN_COSINE) ** TUNING.sensitivity_alignment
    force, area = (np.bincount(point, share * a[piece]) for a in (loads.forces, loads.areas))
    return force / area
