"""The rule on all faces for the present domain, with the checks that its plan still holds."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.chunks import chunked
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import pad
from jaxsbp.core.periodic import period_of, wrapped
from jaxsbp.core.shards import by_parts
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.patches import face_rule, move_vertices, with_triangles
from jaxsbp.cutcells.roots import Projector
from jaxsbp.cutcells.tolerances import boundary_tolerance
from jaxsbp.cutcells.validity import crossings, side
from jaxsbp.geometry.host import COINCIDENT
from jaxsbp.geometry.tables import Tables
from jaxsbp.geometry.vectors import dot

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


@kernel("degree", "devices")
def face_quadrature(
    mesh: FaceMesh,
    panels: Panels,
    tables: Tables,
    lower: Array,
    nodes: Array,
    slack: Array,
    degree: int,
    devices: Mesh | None = None,
) -> tuple[FaceQuadrature, Faults]:
    """The rule on the faces, moved onto the surfaces in `tables`.

    `nodes` may lie outside the domain by `slack` times the box's width. Each part tests as many.
    """
    shared = tables, lower, degree
    return by_parts(devices, _one_part, mesh, panels, nodes, slack, shared=shared)


def _one_part(
    mesh: FaceMesh,
    panels: Panels,
    nodes: Array,
    slack: Array,
    tables: Tables,
    lower: Array,
    degree: int,
) -> tuple[FaceQuadrature, Faults]:
    extent, tables = tables.extent, with_triangles(tables, mesh)
    fixed, lower, nodes = jax.lax.stop_gradient((tables, lower, nodes))
    rounding = ROUNDING_ULPS * np.finfo(float).eps * (jnp.abs(lower) + fixed.extent).max()
    project = Projector(tables, mesh.safe * fixed.extent, rounding)
    vertices = move_vertices(mesh, project)
    points, normals = (pad(a, len(panels.sign)) for a in face_rule(mesh, vertices, project, degree))
    quadrature = FaceQuadrature(extent, points, normals * panels.sign[:, None, None])

    moved = jax.lax.stop_gradient((quadrature, vertices))
    offsets = wrapped(nodes - lower, period_of(fixed.extent, tables.periodic))
    return quadrature, _faults(mesh, panels, fixed, rounding, *moved, offsets, slack)


def _faults(
    mesh: FaceMesh,
    panels: Panels,
    tables: Tables,
    rounding: Array,
    quadrature: FaceQuadrature,
    vertices: Array,
    offsets: Array,
    slack: Array,
) -> Faults:
    walls, movers = panels.walls, mesh.movers
    dim, width = len(tables.extent), tables.extent.max()
    zero = COINCIDENT * width + rounding
    cell_size, reach = panels.frames.width[walls.cell] * width, movers.size * width
    on_walls, vertices = quadrature.points[walls.panel], vertices[: len(reach)]

    # The walls' points, the vertices and the nodes are all located in one pass.
    each = on_walls.shape[1]
    points = jnp.concatenate([on_walls.reshape(-1, dim), vertices, offsets])
    near = boundary_tolerance(jnp.concatenate([cell_size.repeat(each), reach]), zero, dim)
    outlines = pad(walls.sides.repeat(each, axis=0), len(points))
    if mesh.joints is not None:
        outlines = jnp.zeros((len(points), mesh.joints.polyhedra), jnp.int8)
    sides = chunked(partial(side, tables), points, jnp.concatenate([near, slack * width]), outlines)
    of_walls, of_vertices, of_nodes = jnp.split(sides, [len(near) - len(reach), len(near)])

    min_area = -FOLD_TOLERANCE * zero * cell_size[:, None] ** (dim - 2) * (dim > 1)
    area = dot(quadrature.normals[walls.panel], walls.normal[:, None])
    shift = vertices - mesh.points[: len(reach)] * tables.extent
    on_wall = (movers.surface_ids[..., None] != np.array([-1, *tables.seams])).all(axis=2)
    constrained = on_wall.any(axis=1) | (mesh.knot >= 0)
    astray = ~(dot(shift, shift) <= reach**2) | (constrained & (of_vertices != 0))
    if mesh.joints is not None:
        # Nothing keeps an edge of a polyhedron from passing close to another surface's vertex. The
        # sliver between them may fold as far as a face may be off the boundary.
        min_area = -(boundary_tolerance(cell_size, zero, dim) * cell_size / each)[:, None]
        safe, tolerance = mesh.safe * tables.extent, boundary_tolerance(reach, zero, dim)
        astray |= mesh.joints.beyond_limits(tables, safe, vertices, tolerance)
    return Faults(
        panels=~((of_walls.reshape(-1, each) == 0) & (area >= min_area)).all(axis=1) & walls.live,
        vertices=astray,
        nodes=~(of_nodes >= 0) & jnp.isfinite(slack),
        crossings=crossings(tables),
    )
