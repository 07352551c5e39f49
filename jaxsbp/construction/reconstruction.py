"""A field as a polynomial in each cell: its values, and its distance from a function."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsbp.chunks import chunked
from jaxsbp.construction.geometry import Placed
from jaxsbp.construction.integrals import Bases
from jaxsbp.construction.traces import Trace
from jaxsbp.planning.locator import Locator
from jaxsbp.planning.panels import Panels
from jaxsbp.polynomials import gauss


class Reconstruction(eqx.Module):
    """`trace` holds each cell's fit, in its `row`, and the fit is trusted within `radius`."""

    origin: Float[Array, " dim"]
    bases: Bases
    radius: Float[Array, " cells"]
    trace: Trace
    row: Int[Array, " cells"]
    panels: Panels
    placed: Placed
    degree: int = eqx.field(static=True)

    def coefficients(self, u: Float[Array, "nodes fields"]) -> Float[Array, "cells basis fields"]:
        return self.trace.coefficients(u)[self.row]


@jax.jit
def values_at(cells: Reconstruction, locator: Locator, u: Array, points: Array) -> Array:
    """The values at points (n, d), and NaN at those that are far from every cell."""
    x = points - cells.origin
    cell = chunked(locator, jax.lax.stop_gradient(x / cells.placed.extent))
    bases, fields = cells.bases.of(cell), u.reshape(len(u), -1)
    values = (bases.at(x[:, None], cells.degree) @ cells.coefficients(fields)[cell])[:, 0]
    near = ((x - bases.anchor) ** 2).sum(axis=1) <= cells.radius[cell] ** 2
    return (values * jnp.where(near, 1.0, jnp.nan)[:, None]).reshape(len(x), *u.shape[1:])


def squared_error(cells: Reconstruction, u: Array, exact: Callable[[Array], Array]) -> Array:
    """∫ |u - exact|², over the cones that join each cell's anchor to its faces."""
    points, weights, values = _cones(cells, u.reshape(len(u), -1), cells.degree + 2)
    wanted = jax.vmap(exact)(points).reshape(len(points), -1)
    return _weighted_square(weights, values, wanted)


@jax.jit
def _weighted_square(weights: Array, values: Array, wanted: Array) -> Array:
    return weights @ ((values - wanted) ** 2).sum(axis=1)


@partial(jax.jit, static_argnames="count")
def _cones(cells: Reconstruction, u: Array, count: int) -> tuple[Array, Array, Array]:
    panels, placed, (t, radial) = cells.panels, cells.placed, gauss(count)
    dim, sides = len(cells.origin), jnp.stack([panels.left, panels.right], axis=1)

    def one_panel(x: Array, normals: Array, signs: Array, both: Bases, fits: Array) -> tuple:
        rays = x - both.anchor[:, None]
        heights = (rays * normals).sum(axis=2) * signs[:, None]
        points = both.anchor[:, None] + (rays[:, :, None] * t[:, None]).reshape(2, -1, dim)
        weights = (heights[..., None] * (radial * t ** (dim - 1))).reshape(2, -1)
        return points, weights, both.at(points, cells.degree) @ fits

    # Padding repeats a real panel, so that the user's function is asked only inside the domain.
    x = jnp.where(panels.sign[:, None, None] == 0, cells.bases.anchor[0], placed.points)
    signs = jnp.stack([jnp.ones(len(x)), -1.0 * panels.inner], axis=1)
    fits = cells.coefficients(u)[sides]
    points, weights, values = chunked(
        one_panel, x, placed.normals, signs, cells.bases.of(sides), fits
    )
    return cells.origin + points.reshape(-1, dim), weights.ravel(), values.reshape(-1, u.shape[1])
