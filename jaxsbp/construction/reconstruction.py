"""A field as a polynomial in each cell: its values, and its distance from a function."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.construction.traces import Trace
from jaxsbp.core.chunks import chunked
from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import devices_in, spread
from jaxsbp.core.periodic import period_of, wrapped
from jaxsbp.core.polynomials import gauss
from jaxsbp.core.shards import by_parts, replicate
from jaxsbp.cutcells.integrals import Bases, length
from jaxsbp.cutcells.locator import Locator
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.quadrature import FaceQuadrature

# A ray that meets a face from behind by less than this cosine only grazes it, within round-off.
GRAZING = 1e-10


class Reconstruction(eqx.Module):
    """`trace` holds each cell's fit, in its `row`, and the fit is trusted within `radius`.

    A fit takes the first nodes of its cell's row in `stencils`. It is `tapered` unless those are
    the paper's.
    """

    origin: Float[Array, " dim"]
    bases: Bases
    radius: Float[Array, " cells"]
    trace: Trace
    stencils: tuple[Int[Array, "rows stencil"], ...]
    row: Int[Array, " cells"]
    panels: Panels
    quadrature: FaceQuadrature
    degree: int = eqx.field(static=True)
    tapered: bool = eqx.field(static=True)

    def coefficients(self, u: Float[Array, "nodes fields"]) -> Float[Array, "cells basis fields"]:
        return self.trace.coefficients(u)[self.row]


@kernel()
def values_at(cells: Reconstruction, locator: Locator, u: Array, points: Array) -> Array:
    """The values at points (n, d), and NaN at those that are far from every cell."""
    fields, numbering = u.reshape(len(u), -1), cells.trace.numbering
    arrays = cells, spread(numbering, fields)
    values = by_parts(devices_in(numbering), _values_in_part, *arrays, shared=(locator, points))
    return replicate(values.sum(axis=0), devices_in(numbering)).reshape(len(points), *u.shape[1:])


def _values_in_part(
    cells: Reconstruction, u: Array, locator: Locator, points: Array
) -> Float[Array, "1 points fields"]:
    """Zero at the points of other parts."""
    frames, extent = cells.panels.frames, cells.quadrature.extent
    x = wrapped(points - cells.origin, period_of(extent, frames.periodic))
    cell, own = chunked(locator, jax.lax.stop_gradient(x / extent)), jnp.ones(len(x), bool)
    if frames.number is not None:
        number, cell = cell, jnp.searchsorted(frames.number, cell)
        own = (frames.number[cell] == number) & frames.live[cell]
    bases = cells.bases.of(cell)
    values = (bases.at(x[:, None], cells.degree) @ cells.coefficients(u)[cell])[:, 0]
    near = (bases.local(x[:, None]) ** 2).sum(axis=(1, 2)) <= (
        cells.radius[cell] / bases.width
    ) ** 2
    return jnp.where(own[:, None], values * jnp.where(near | ~own, 1.0, jnp.nan)[:, None], 0.0)[
        None
    ]


class Cones(NamedTuple):
    """A rule on the cones that join each cell's anchor to its faces, on both sides of each panel.

    The cones of a cell that is not star-shaped have weights of both signs, and may leave the
    domain. `direct` marks the others. `samples` are their points followed by the nodes of the
    remaining cells' stencils, and each point that is not needed repeats one that is.
    """

    offsets: Float[Array, "panels 2 points dim"]
    weights: Float[Array, "panels 2 points"]
    direct: Bool[Array, "panels 2"]
    samples: Float[Array, "samples dim"]


def l2_distance(
    cells: Reconstruction, nodes: Array, u: Array, exact: Callable[[Array], Array]
) -> Array:
    """√∫ |u - exact|². Where the rule may leave the domain, the fit of `exact` stands in for it."""
    cones = _cones(cells, nodes)
    wanted = jax.vmap(exact)(cones.samples).reshape(len(cones.samples), -1)
    return _distance(cells, cones, u.reshape(len(u), -1), wanted)


@kernel()
def _distance(cells: Reconstruction, cones: Cones, u: Array, wanted: Array) -> Array:
    numbering = cells.trace.numbering
    arrays = cells, cones, spread(numbering, u), wanted
    square = by_parts(devices_in(numbering), _squared_distance, *arrays).sum()
    return jnp.where(square <= 0, 0.0, jnp.sqrt(jnp.where(square <= 0, 1.0, square)))


def _squared_distance(cells: Reconstruction, cones: Cones, u: Array, wanted: Array) -> Array:
    sides = jnp.stack([cells.panels.left, cells.panels.right], axis=1)
    at_points, at_nodes = wanted[: -len(u)], wanted[-len(u) :]
    direct = cones.direct[..., None, None]
    fits = jnp.where(direct, cells.coefficients(u)[sides], cells.coefficients(u - at_nodes)[sides])

    def one_panel(offsets: Array, weights: Array, both: Bases, fits: Array, known: Array) -> Array:
        return (weights[..., None] * (both.at(offsets, cells.degree) @ fits - known) ** 2).sum()

    known = jnp.where(direct, at_points.reshape(*cones.weights.shape, -1), 0.0)
    arrays = cones.offsets, cones.weights, cells.bases.of(sides), fits, known
    return chunked(one_panel, *arrays).sum(keepdims=True)


@kernel()
def _cones(cells: Reconstruction, nodes: Array) -> Cones:
    numbering = cells.trace.numbering
    return by_parts(devices_in(numbering), _cones_of_part, cells, spread(numbering, nodes))


def _cones_of_part(cells: Reconstruction, nodes: Array) -> Cones:
    panels, quadrature, (t, radial) = cells.panels, cells.quadrature, gauss(cells.degree + 2)
    dim, sides = len(cells.origin), jnp.stack([panels.left, panels.right], axis=1)
    signs = jnp.stack([jnp.ones(len(sides)), -1.0 * panels.inner], axis=1)
    real = (panels.sign != 0)[:, None] & (signs != 0) & panels.frames.live[sides]
    anchors, normals = cells.bases.anchor[sides][:, :, None], quadrature.normals[:, None]
    rays = jnp.where(
        real[..., None, None], cells.bases.of(sides).gaps(quadrature.points[:, None]), 0.0
    )
    heights = (rays * normals).sum(axis=3) * signs[..., None]
    offsets = anchors + (rays[:, :, :, None] * t[:, None]).reshape(*sides.shape, -1, dim)
    weights = (heights[..., None] * (radial * t ** (dim - 1))).reshape(*sides.shape, -1)

    behind = (heights < -GRAZING * length(rays) * length(normals)).any(axis=2)
    folded = jnp.zeros(len(cells.row), bool).at[sides].max(behind)
    direct = real & ~folded[sides]
    rows = jnp.zeros(sum(map(len, cells.trace.nodes)), bool).at[cells.row].max(folded)
    fitted = jnp.zeros(len(nodes), bool)
    for at in cells.trace.nodes:
        fitted, rows = fitted.at[at].max(rows[: len(at), None]), rows[len(at) :]
    needed = jnp.concatenate([direct.repeat(weights.shape[2]), fitted])
    samples = jnp.concatenate([cells.origin + offsets.reshape(-1, dim), nodes])
    samples = jnp.where(needed[:, None], samples, samples[needed.argmax()])
    return Cones(offsets, weights, direct, samples)
