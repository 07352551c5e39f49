"""The rule on all faces for the present domain, with the checks that its plan still holds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.chunks import chunked
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import pad
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.patches import face_rule, move_vertices
from jaxsbp.cutcells.roots import Projector
from jaxsbp.cutcells.validity import BOUNDARY_TOLERANCE, crossings, outside, side
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.surfaces import Surfaces

# Units in the last place by which a root steps to the side where its gradient is finite.
NUDGE = 16


class Faults(NamedTuple):
    """Boundary panels that fold or stray, vertices that go too far, and nodes left outside."""

    panels: Bool[Array, " walls"]
    vertices: Bool[Array, " movers"]
    nodes: Bool[Array, " nodes"]
    crossings: Int[Array, " 2"]


class FaceQuadrature(NamedTuple):
    """Offsets from the box's lower corner, and normals times weights, from left to right."""

    extent: Float[Array, " dim"]
    points: Float[Array, "panels points dim"]
    normals: Float[Array, "panels points dim"]


@kernel("degree")
def face_quadrature(
    mesh: FaceMesh,
    panels: Panels,
    surfaces: Surfaces,
    lower: Array,
    nodes: Array,
    slack: Array,
    degree: int,
) -> tuple[FaceQuadrature, Faults]:
    """`nodes` may lie outside the domain by `slack` times the box's width."""
    extent = surfaces.extent
    rounding = NUDGE * jnp.finfo(float).eps * (jnp.abs(lower) + extent).max()
    project = Projector(surfaces, *jax.lax.stop_gradient((mesh.safe * extent, rounding)))
    vertices = move_vertices(mesh, project)
    points, normals = (pad(a, len(panels.sign)) for a in face_rule(mesh, vertices, project, degree))
    quadrature = FaceQuadrature(extent, points, normals * panels.sign[:, None, None])
    fixed = jax.lax.stop_gradient((project, quadrature, vertices, nodes - lower))
    return quadrature, _faults(mesh, panels, *fixed, slack)


def _faults(
    mesh: FaceMesh,
    panels: Panels,
    project: Projector,
    quadrature: FaceQuadrature,
    vertices: Array,
    nodes: Array,
    slack: Array,
) -> Faults:
    surfaces, walls, movers = project.surfaces, panels.walls, mesh.movers
    dim, width = len(surfaces.extent), surfaces.extent.max()
    tolerance = BOUNDARY_TOLERANCE[dim] * width
    zero = (COINCIDENT * width + project.rounding) * width ** (dim - 2) * (dim > 1)

    def invalid_panel(panel: Array, normal: Array, outlines: Array) -> Array:
        sides = jax.vmap(lambda x: side(surfaces, x, tolerance, outlines))(quadrature.points[panel])
        return ~((sides == 0) & (quadrature.normals[panel] @ normal >= -1e-3 * zero)).all()

    def invalid_vertex(index: Array, held: Array, reach: Array) -> Array:
        moved = jnp.linalg.norm(vertices[index] - mesh.points[index] * surfaces.extent)
        off = side(surfaces, vertices[index], tolerance, jnp.zeros(len(surfaces.span_counts))) != 0
        return ~(moved <= reach * width) | (held & off)

    held = (movers.surface_ids[:, 0] >= 0) | (mesh.knot >= 0)
    return Faults(
        panels=chunked(invalid_panel, walls.panel, walls.normal, walls.sides),
        vertices=chunked(invalid_vertex, movers.index, held, mesh.reach),
        nodes=outside(surfaces, nodes, slack * width) & jnp.isfinite(slack),
        crossings=crossings(surfaces),
    )
