"""Where the boundary was planned, and how each piece of it moves to another domain."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsbp.core.padding import AnyArray, repeated
from jaxsbp.core.part import Part
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.patches import with_triangles
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.cutcells.roots import NEWTON_STEPS
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.geometry.spans import along, foot
from jaxsbp.geometry.tables import Selected, Tables
from jaxsbp.geometry.vectors import dot, unit


class Footprint(eqx.Module):
    """The planned boundary as one disc for each of its panels. Padding has no area.

    Attributes:
        points: The centres, as offsets from `origin`.
        normals: They are of unit length, and point outwards.
        spacing: That of the nodes along the wall.
        reach: How far from the wall the nodes keep their distances from it.
        surface: The surface in `tables` on which each disc lies.
        safe: For each level set, a point at which its gradient is finite, as a fraction of the box.
    """

    origin: Float[AnyArray, " dim"]
    tables: Tables
    points: Float[AnyArray, "walls dim"]
    normals: Float[AnyArray, "walls dim"]
    area: Float[AnyArray, " walls"]
    radius: Float[AnyArray, " walls"]
    spacing: Float[AnyArray, " walls"]
    reach: Float[AnyArray, " walls"]
    surface: Int[AnyArray, " walls"]
    safe: Float[AnyArray, "fields dim"]

    def on(self, tables: Tables, rows: Int[Array, "..."] | slice = slice(None)) -> Selected:
        """The surfaces of some discs, in the tables of any domain that the plan covers."""
        tables = replace(tables, triangles=self.tables.triangles)
        return tables.select(self.surface[rows], self.safe * tables.extent)

    def heights(self, tables: Tables, rows: Array, x: Array, slopes: Array) -> Array:
        """How far points lie outside the surfaces of discs, whose levels have these slopes.

        It is exact but for a level set, since a sphere takes the mean slope on the way to x.
        """
        surfaces = self.on(tables, rows)
        gradient = surfaces.quadrics.gradient(x)
        mean = (1 + jnp.sqrt(dot(gradient, gradient) + np.finfo(float).eps)) / 2
        return (
            surfaces.level(x) / slopes / jnp.where(self.surface[rows] < tables.first_field, mean, 1)
        )


def make_footprint(
    geometry: HostGeometry,
    cloud: Cloud,
    part: Part,
    mesh: FaceMesh,
    panels: Panels,
    rule: FaceQuadrature,
    surface: Int[np.ndarray, " walls"],
) -> Footprint:
    """The whole boundary's, from each part's planned rule on the host."""
    walls = panels.walls
    x, normals = (np.asarray(array)[walls.panel] for array in (rule.points, rule.normals))
    weights = np.linalg.norm(normals, axis=2)
    area = weights.sum(axis=1)
    shares = np.where(area[:, None] > 0, weights, 1.0)
    shares /= shares.sum(axis=1, keepdims=True)
    points = np.einsum("wq,wqd->wd", shares, x)
    # This is the half length of a segment, and reaches the corners of a square.
    radius = np.sqrt(3 * np.einsum("wq,wqd->w", shares, (x - points[:, None]) ** 2))
    width = panels.frames.width[walls.cell] * geometry.width
    spacing = np.maximum(width, cloud.spacing[cloud.nearest(points)[1]])
    normals = np.where(area[:, None] > 0, unit(normals.sum(axis=1)), walls.normal)
    live, *discs = part.joined([walls.live, points, normals, area, radius, spacing, surface])
    # Padding repeats a real disc, which a part with no walls lacks.
    rows = repeated(np.flatnonzero(live), len(live))
    points, normals, area, radius, spacing, surface = (column[rows] for column in discs)
    # The fine cloud in a corner is as thick as the rest of its layer.
    layer = np.median(cloud.spacing[cloud.layered]) if cloud.layered.any() else 0.0
    return Footprint(
        np.asarray(geometry.origin),
        with_triangles(geometry.tables, mesh),
        points,
        normals,
        area * (np.arange(len(live)) < live.sum()),
        radius,
        spacing,
        np.maximum(spacing, layer),
        surface,
        mesh.safe,
    )


class WallMotion(NamedTuple):
    """How the discs move, beyond the stretch of the box.

    A disc on an outline, a polyhedron or a sphere moves with its own point of that shape. Planes
    and level sets have no such points, so a disc on one `slips`, and only its normal move counts.

    Attributes:
        normals: The outward normals after the move.
        slopes: The outward slope of each disc's level, before and after.
    """

    moves: Float[Array, "walls dim"]
    normals: Float[Array, "walls dim"]
    slips: Array
    slopes: Float[Array, "2 walls"]


def wall_motion(footprint: Footprint, tables: Tables) -> WallMotion:
    old, new = footprint.on(footprint.tables), footprint.on(tables)
    stretch = tables.extent / footprint.tables.extent
    start = _nearest(old, footprint.points)
    curvature = old.quadrics.half_curvature
    on_sphere = (footprint.surface < tables.first_field) & (curvature > 0)
    growth = curvature / jnp.where(on_sphere, new.quadrics.half_curvature, 1)
    scaled = new.quadrics.center + growth[:, None] * (start - old.quadrics.center)
    end = jnp.where(on_sphere[:, None], scaled, start * stretch)
    if old.spans is not None:
        same = along(new.spans, foot(old.spans, jax.lax.stop_gradient(start)))[0]
        end = jnp.where(old.on_span[:, None], same, end)
    if footprint.tables.triangles is not None:
        end = jnp.where(old.on_span[:, None], _on_triangles(footprint, tables, start), end)
    end = _nearest(new, end)
    before, after = old.gradient(start), new.gradient(end)
    side = jnp.where(dot(before, footprint.normals) < 0, -1.0, 1.0)
    slopes = side * jnp.sqrt(jnp.stack([dot(before, before), dot(after, after)]))
    slips = ~(on_sphere | old.on_span)
    return WallMotion(end - start * stretch, after / slopes[1, :, None], slips, slopes)


def _nearest(surfaces: Selected, x: Float[Array, "walls dim"]) -> Array:
    """The points, moved along the gradients onto their surfaces."""

    def newton(x: Array, _: None) -> tuple[Array, None]:
        gradient = surfaces.gradient(x)
        return x - (surfaces.level(x) / dot(gradient, gradient))[:, None] * gradient, None

    return jax.lax.scan(newton, x, length=NEWTON_STEPS)[0]


def _on_triangles(footprint: Footprint, tables: Tables, x: Float[Array, "walls 3"]) -> Array:
    """The points of the moved triangles that have the barycentric coordinates of x."""
    number = jnp.maximum(footprint.surface - tables.first_span, 0)
    corners = jnp.asarray(footprint.tables.triangles)[number]
    gaps = jnp.asarray(footprint.tables.vertices)[corners] - x[:, None]
    parts = jnp.cross(jnp.roll(gaps, 1, axis=1), jnp.roll(gaps, 2, axis=1))
    normal = parts.sum(axis=1, keepdims=True)
    shares = dot(parts, normal) / jnp.maximum(dot(normal, normal), np.finfo(float).tiny)
    return (shares[..., None] * jnp.asarray(tables.vertices)[corners]).sum(axis=1)
