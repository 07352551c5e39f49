"""Integrals of polynomials over cells and links, all from the rule on the faces."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxsbp.core.chunks import accumulated
from jaxsbp.core.compilation import kernel
from jaxsbp.core.periodic import period_of, shortest
from jaxsbp.core.polynomials import basis_size, derivatives, exponents, monomials
from jaxsbp.core.shards import by_parts
from jaxsbp.core.small import determinant
from jaxsbp.core.small import inverse as inverse_metric
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.quadrature import FaceQuadrature

# The most by which a cell may miss the divergence theorem, relative to the area of a side.
MAX_DIVERGENCE_RESIDUAL = 1e-7


class Bases(NamedTuple):
    """Each cell's monomials, in (x - anchor) · metric / width. An even cloud has no metrics.

    If the box has a `period`, x is the image that is nearest to the anchor.
    """

    anchor: Float[Array, "cells dim"]
    width: Float[Array, " cells"]
    metric: Float[Array, "cells dim dim"] | None
    period: Float[Array, "cells dim"] | None = None

    @staticmethod
    def in_box(anchor: Any, width: Any, metric: Any, extent: Any, periodic: tuple) -> "Bases":
        period = period_of(extent, periodic)
        return Bases(anchor, width, metric, period * np.ones(anchor.shape) if periodic else None)

    def of(self, cells: Array) -> "Bases":
        """Widths have no derivative, and saying so here shortens every pullback."""
        width, metric = jax.lax.stop_gradient((self.width, self.metric))
        return jax.tree.map(lambda a: a[cells], self._replace(width=width, metric=metric))

    def gaps(self, x: Float[Array, "... points dim"]) -> Float[Array, "... points dim"]:
        period = None if self.period is None else self.period[..., None, :]
        return shortest(x - self.anchor[..., None, :], period)

    def local(self, x: Float[Array, "... points dim"]) -> Float[Array, "... points dim"]:
        gaps = self.gaps(x)
        return (gaps if self.metric is None else gaps @ self.metric) * (
            1 / self.width[..., None, None]
        )

    def at(self, x: Float[Array, "... dim"], degree: int) -> Float[Array, "... basis"]:
        return monomials(self.local(x), degree)


class Integrals(NamedTuple):
    """The integrals of each cell's monomials φ that its operators need.

    Attributes:
        moments: ∫φ over the cell, to degree max(2p - 1, 2): the right side of the paper's (4).
        link_points: The centroid of each link, where the dissipation (15) takes its jump.
        link_weights: The area of each link. In a stretched cloud a link may be a flight of steps,
            and this is the area of the ramp.
        link_shrink: |nG⁻¹| for each link's unit normal n and metric G, if the cloud is stretched.
        divergence_residual: The cell's error in the divergence theorem, as it reaches Du, over the
            area of a side.
    """

    bases: Bases
    moments: Float[Array, "cells basis"]
    link_points: Float[Array, "links dim"]
    link_weights: Float[Array, " links"]
    link_shrink: Float[Array, " links"] | None
    divergence_residual: Float[Array, " cells"]


def length(vectors: Float[Array, "... dim"]) -> Float[Array, "..."]:
    """The Euclidean norm, with a finite derivative at zero."""
    square = (vectors**2).sum(axis=-1)
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


@kernel("degree", "devices")
def cell_integrals(
    panels: Panels, quadrature: FaceQuadrature, degree: int, devices: Mesh | None = None
) -> Integrals:
    """∫ ξᵅ = ∮ ξᵅ (x - anchor)·n / (|α| + d), since div(ξᵅ ξ) = (|α| + d) ξᵅ."""
    return by_parts(devices, _cell_integrals, panels, quadrature, shared=(degree,))


def _cell_integrals(panels: Panels, quadrature: FaceQuadrature, degree: int) -> Integrals:
    frames, dim = panels.frames, len(quadrature.extent)
    # The basis spans the same space at any width, so nothing depends on the width's derivative.
    box_width = jax.lax.stop_gradient(quadrature.extent.max())
    scaled = frames.anchor * quadrature.extent, frames.width * box_width
    bases = Bases.in_box(*scaled, frames.metric, quadrature.extent, frames.periodic)
    top, cells, links = max(2 * degree, 3), len(frames.width), len(panels.links.left)
    stretched = frames.metric is not None

    def one_panel(
        x: Array, normals: Array, both: Bases, sides: Array, inner: Array, link: Array
    ) -> tuple:
        values = both.at(x, top)
        outward = jnp.stack([1.0, -1.0 * inner])[:, None, None]
        flux = jnp.einsum("sqi,qk->sik", values, normals) * outward
        linked = link < links - 1
        area = length(normals) * linked
        centre = jnp.append(area @ both.gaps(x)[0], area.sum())
        if both.metric is not None:
            centre = jnp.append(centre, normals.sum(axis=0) * linked)
        return (sides, flux.reshape(2, -1)), (link, centre)

    shapes = (cells, basis_size(top, dim) * dim), (links, dim + 1 + dim * stretched)
    sides = jnp.stack([panels.left, panels.right], axis=1)
    rule = quadrature.points, quadrature.normals
    arrays = *rule, bases.of(sides), sides, panels.inner, panels.link
    flux, centre = accumulated(one_panel, shapes, [arrays])
    flux, slopes = flux.reshape(cells, -1, dim), derivatives(top, dim)
    side_area = bases.width ** (dim - 1)
    if stretched:
        # The theorem then holds in the cell's own coordinates, in which a normal is nG⁻¹.
        inverse = inverse_metric(frames.metric)
        flux, side_area = flux @ inverse, side_area * determinant(inverse)
    radial = (slopes > 0) / (exponents(top - 1, dim).sum(axis=1) + dim)[:, None, None]
    moments = jnp.einsum("cjk,ijk->ci", flux, radial)
    missed = jnp.abs(flux - jnp.einsum("ci,ijk->cjk", moments, slopes)).max(axis=2)
    # In Du, a term of degree p + k meets a Taylor coefficient of u that is smaller by a power k.
    beyond = np.maximum(exponents(2 * degree, dim).sum(axis=1) - degree, 0)
    residual = (missed[:, : len(beyond)] / TUNING.cells_per_length_scale**beyond).max(axis=1)
    area = centre[:, dim]
    centroid = centre[:, :dim] / jnp.where(area > 0, area, 1)[:, None]
    shrink = None
    if stretched:
        normal = centre[:, dim + 1 :]
        area, mapped = length(normal), (normal[:, None] @ inverse[panels.links.left])[:, 0]
        shrink = length(mapped) / jnp.where(area > 0, area, 1)
    return Integrals(
        bases=bases,
        moments=jnp.where(frames.live[:, None], moments * bases.width[:, None], 0.0),
        link_points=bases.anchor[panels.links.left] + centroid,
        link_weights=area,
        link_shrink=shrink,
        divergence_residual=jax.lax.stop_gradient(
            jnp.where(frames.live, residual / side_area, 0.0)
        ),
    )


def link_moments(
    panels: Panels, quadrature: FaceQuadrature, bases: Bases, degree: int
) -> Float[Array, "links basis*dim"]:
    """∫ φ_left n over each link, to degree 2p, for (7) and (12).

    They are large and only S needs them, so they are no part of `Integrals`.
    """

    def one_panel(x: Array, normals: Array, left: Bases, link: Array) -> tuple:
        return ((link, (left.at(x, 2 * degree).T @ normals).ravel() * (link < shape[0] - 1)),)

    dim = len(quadrature.extent)
    shape = len(panels.links.left), basis_size(2 * degree, dim) * dim
    arrays = quadrature.points, quadrature.normals, bases.of(panels.left), panels.link
    return accumulated(one_panel, [shape], [arrays])[0]
