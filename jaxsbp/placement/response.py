"""How an objective responds to moving each node, and to moving the boundary."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxsbp.construction.build import assemble_operators, stages_on
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.plan import _planned
from jaxsbp.construction.records import Plan
from jaxsbp.core.padding import pad
from jaxsbp.cutcells.mesh import FaceMesh, Tracks
from jaxsbp.cutcells.patches import face_rule, move_vertices
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.cutcells.roots import Projector
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.placement.carrying import BoundaryPoints
from jaxsbp.placement.constraints import directions, host_nodes
from jaxsbp.placement.objectives import Objective, check_start, compiled

# The density is averaged over this many spacings, since it jumps where one cell meets the next.
RADIUS = 2.0
# A vertex counts by this power of the cosine between the normals, so that sides stay apart.
ALIGNMENT = 8


class Sensitivity(NamedTuple):
    """dJ = Σ gradient·dx + Σ weights density dn, where dn is the boundary's move along `normals`.

    `gradient` has a row for each node. The other arrays have one for each of `points`.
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
    """The gradient of J = objective(ops) at each node, and its density along the boundary.

    The density is positive where J rises as the domain grows. It is for any local move of the
    boundary, whatever parameters the shape has, so `ops.domain` counts as a constant in J.
    """
    function, nodes = compiled(objective), host_nodes(nodes, host_geometry(domain))
    plan, table, stages = _planned(nodes, domain, degree, "wide", "barrier", None, None)
    vertices = _vertices(plan.mesh, table)
    quadrature, to_vertices = jax.vjp(partial(_placed, plan, table), vertices)

    def value(every: Array, quadrature: FaceQuadrature) -> tuple[Array, Operators]:
        moved = stages_on(plan, every, domain.lower, quadrature, stages.faults)
        ops = assemble_operators(plan, domain, table, moved)
        return function(ops), ops

    (found, ops), (gradient, pull) = jax.value_and_grad(value, (0, 1), has_aux=True)(
        stages.nodes, quadrature
    )
    gradient, forces = np.asarray(gradient)[: len(nodes)], np.asarray(to_vertices(pull)[0])
    check_start(ops, found, (gradient, forces))
    # The same pull-back of the volume's density, which is 1, gives each vertex its area and normal.
    outer = np.asarray(quadrature.normals) * ~np.asarray(plan.panels.inner)[:, None, None]
    areas = np.asarray(to_vertices(FaceQuadrature(0 * quadrature.extent, outer, 0 * outer))[0])
    wall, on = BoundaryPoints.of(ops), areas.any(axis=1)
    density = _density(wall, np.add(domain.lower, np.asarray(vertices))[on], areas[on], forces[on])
    return Sensitivity(float(found), gradient, wall.points, wall.normals, wall.weights, density)


class _Bulges(NamedTuple):
    """A projector under which a curved face keeps its bulge while its corners move."""

    project: Projector

    def many(self, starts: Array, tracks: Tracks) -> Array:
        fixed = jax.lax.stop_gradient(starts)
        return starts + (self.project.many(fixed, tracks) - fixed)


def _projector(mesh: FaceMesh, table: Surfaces) -> Projector:
    return Projector(table, mesh.safe * table.extent, jnp.zeros(()))


@jax.jit
def _vertices(mesh: FaceMesh, table: Surfaces) -> Array:
    return move_vertices(mesh, _projector(mesh, table))


@jax.jit
def _placed(plan: Plan, table: Surfaces, vertices: Array) -> FaceQuadrature:
    bulges: Any = _Bulges(_projector(plan.mesh, table))
    rule, sign = face_rule(plan.mesh, vertices, bulges, plan.degree), plan.panels.sign
    points, normals = (pad(array, len(sign)) for array in rule)
    return FaceQuadrature(table.extent, points, normals * sign[:, None, None])


def _density(wall: BoundaryPoints, vertices: Points, areas: Points, forces: Points) -> np.ndarray:
    """The normal force on the vertices near each point of the wall, over their area."""
    index, normals = KDTree(vertices), directions(areas)
    radius = RADIUS * np.maximum(wall.spacing, index.query(wall.points)[0])
    near = index.query_ball_point(wall.points, radius)
    point, vertex = (
        np.repeat(np.arange(len(near)), [len(row) for row in near]),
        np.concatenate(near),
    )
    gap = np.linalg.norm(wall.points[point] - vertices[vertex], axis=1) / radius[point]
    cosine = np.vecdot(wall.normals[point], normals[vertex])
    share = (1 - gap**2) ** 2 * np.maximum(cosine, 0.01) ** ALIGNMENT
    force, area = (
        np.bincount(point, share * np.vecdot(vectors, normals)[vertex])
        for vectors in (forces, areas)
    )
    return force / area
