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
from jaxsbp.cutcells.tolerances import boundary_tolerance
from jaxsbp.cutcells.validity import crossings, side
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.surfaces import Surfaces

# Units in the last place by which a root steps to the side where its gradient is finite.
ROUNDING_ULPS = 16
# A face counts as folded if its area is negative by this share of `zero`, which is round-off.
FOLD_TOLERANCE = 1e-3


class Faults(NamedTuple):
    """Where the plan does not hold.

    Attributes:
        panels: The boundary's panels that are folded or off the boundary.
        vertices: Its vertices that are off it, or have moved too far.
        nodes: The nodes that lie outside the domain.
        crossings: How often outlines cross, and how often they cross or touch.
    """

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
    """The rule on the faces, moved onto `surfaces`.

    `nodes` may lie outside the domain by `slack` times the box's width.
    """
    extent = surfaces.extent
    rounding = ROUNDING_ULPS * jnp.finfo(float).eps * (jnp.abs(lower) + extent).max()
    project = Projector(surfaces, *jax.lax.stop_gradient((mesh.safe * extent, rounding)))
    vertices = move_vertices(mesh, project)
    points, normals = (pad(a, len(panels.sign)) for a in face_rule(mesh, vertices, project, degree))
    quadrature = FaceQuadrature(extent, points, normals * panels.sign[:, None, None])

    moved = jax.lax.stop_gradient((project, quadrature, vertices))
    invalid = _invalid_boundary(mesh, panels, *moved)
    fixed, offsets, gaps = jax.lax.stop_gradient((surfaces, nodes - lower, slack * extent.max()))
    inside = chunked(lambda x, gap: side(fixed, x, gap), offsets, gaps) >= 0
    return quadrature, Faults(*invalid, ~inside & jnp.isfinite(slack), crossings(fixed))


def _invalid_boundary(
    mesh: FaceMesh, panels: Panels, project: Projector, quadrature: FaceQuadrature, vertices: Array
) -> tuple[Bool[Array, " walls"], Bool[Array, " movers"]]:
    surfaces, walls, movers = project.surfaces, panels.walls, mesh.movers
    dim, width = len(surfaces.extent), surfaces.extent.max()
    zero = COINCIDENT * width + project.rounding

    def invalid_panel(panel: Array, normal: Array, outlines: Array, size: Array) -> Array:
        tolerance = boundary_tolerance(size, zero, dim)
        sides = jax.vmap(lambda x: side(surfaces, x, tolerance, outlines))(quadrature.points[panel])
        min_area = -FOLD_TOLERANCE * zero * size ** (dim - 2) * (dim > 1)
        return ~((sides == 0) & (quadrature.normals[panel] @ normal >= min_area)).all()

    def invalid_vertex(index: Array, constrained: Array, size: Array) -> Array:
        moved = jnp.linalg.norm(vertices[index] - mesh.points[index] * surfaces.extent)
        off = side(surfaces, vertices[index], boundary_tolerance(size, zero, dim)) != 0
        return ~(moved <= size) | (constrained & off)

    constrained = (movers.surface_ids[:, 0] >= 0) | (mesh.knot >= 0)
    widths = panels.frames.width[walls.cell] * width
    bad_panels = chunked(invalid_panel, walls.panel, walls.normal, walls.sides, widths)
    return bad_panels, chunked(invalid_vertex, movers.index, constrained, movers.size * width)
