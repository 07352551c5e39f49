"""The projection of points onto surfaces, differentiated implicitly."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.padding import AnyArray
from jaxsbp.core.tuning import TUNING
from jaxsbp.geometry.tables import Selected, Tables
from jaxsbp.geometry.vectors import dot

# A point starts within a node spacing of its surface, where Newton's method converges at once.
NEWTON_STEPS = 8
# Halvings of an edge towards a kink. A secant's error, its length squared, is then accurate enough.
KINK_HALVINGS = int(-math.log2(TUNING.boundary_accuracy[1]) / 2)


class Tracks(eqx.Module):
    """Item `index` moves along `directions` until it lies on its surfaces, of which -1 is none.

    `size` is the local length, over the box's width. A vertex may move that far on one plan.
    """

    index: Int[AnyArray, " items"]
    surface_ids: Int[AnyArray, "items slots"]
    directions: Float[AnyArray, "items slots dim"]
    size: Float[AnyArray, " items"]


class Projector(NamedTuple):
    """`safe` are regular points of the fields, and `rounding` is the round-off in a position."""

    tables: Tables
    safe: Float[Array, "fields dim"]
    rounding: Float[Array, ""]

    def many(self, starts: Float[Array, "items ... dim"], constraints: Tracks) -> Array:
        """Project each item's points as that item's constraints say."""
        ids, size = constraints.surface_ids[:, None], constraints.size[:, None, None]
        # Newton's slopes are differences, since a gradient may be NaN. Their step is the geometric
        # mean of the local length and the round-off in an offset.
        width = jax.lax.stop_gradient(self.tables.extent).max()
        probe = jnp.sqrt(np.finfo(float).eps * size) * width + self.rounding
        search = _Search(constraints.directions[:, None], ids >= 0, probe, self.rounding)
        rows = starts.reshape(len(starts), -1, starts.shape[-1])
        return _root(self.tables.select(ids, self.safe), rows, search).reshape(starts.shape)

    def kinks(self, tips: Array, neighbours: Array, branches: Tracks) -> Float[Array, "kinks 2"]:
        """Where two branches cross: the meeting of secants, drawn ever closer to it."""

        def secants(tips: Array, outer: Array) -> tuple[Array, Array]:
            starts = jnp.stack([outer, (outer + jnp.repeat(tips, 2, axis=0)) / 2], axis=1)
            points = self.many(starts, branches)
            inner = points[:, 1].reshape(-1, 2, 2)
            normal = (points[:, 1] - points[:, 0]).reshape(-1, 2, 2)[..., ::-1] * jnp.array([1, -1])
            gaps = (normal * (inner - tips[:, None])).sum(axis=2)
            return tips + _solve(normal, gaps), points[:, 1]

        # Only the last step is differentiated, since its result does not depend on the others.
        fixed = jax.lax.stop_gradient
        start = fixed((tips, neighbours))
        close = jax.lax.fori_loop(0, KINK_HALVINGS, lambda _, x: fixed(secants(*x)), start)
        return secants(*close)[0]


class _Search(NamedTuple):
    """A point moves along one direction for each of its slots that is `used`."""

    directions: Float[Array, "items 1 slots dim"]
    used: Bool[Array, "items 1 slots"]
    probe: Float[Array, "items 1 1"]
    rounding: Float[Array, ""]

    def correction(self, slopes: Array, levels: Array) -> Float[Array, "items points dim"]:
        """Newton's step, from the slope of each level along each direction."""
        slopes = jnp.where(self.used[..., None], slopes, np.eye(levels.shape[-1]))
        steps = _solve(slopes, jnp.where(self.used, levels, 0))
        return dot(steps[..., None, :], self.directions.mT)


@jax.custom_jvp
def _root(surfaces: Selected, start: Float[Array, "items points dim"], search: _Search) -> Array:
    """start + s @ directions, for the steps s at which the levels vanish."""
    offsets = jnp.moveaxis(search.probe[..., None] * search.directions, 2, 0)
    offsets = jax.lax.pad(offsets, 0.0, [(1, 0, 0)] + [(0, 0, 0)] * 3)

    def newton(x: Array, _: None) -> tuple[Array, None]:
        levels = surfaces.level((x + offsets)[..., None, :])
        slopes = jnp.moveaxis((levels[1:] - levels[0]) / search.probe, 0, -1)
        return x - search.correction(slopes, levels[0]), None

    x = jax.lax.scan(newton, start, length=NEWTON_STEPS)[0]
    if not surfaces.fields:
        return x
    # Where the gradient is finite on one side only, the root is put just on that side.
    shifts = np.reshape([1.0, -1.0], (2, 1, 1, 1)) * search.rounding * search.directions.sum(axis=2)
    gradients = surfaces.implicit_gradient((x + shifts)[..., None, :])
    return x + (jnp.isfinite(gradients).all(axis=(3, 4))[..., None] * shifts).sum(axis=0)


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The levels stay zero. The rule calls `_root` itself, so it holds for higher derivatives."""
    (surfaces, _, search), (change, shift, _) = primals, tangents
    x = _root(*primals)
    gradient, rate = surfaces.derivatives(x[:, :, None], change)
    slopes = dot(gradient[..., None, :], search.directions[:, :, None])
    return x, shift - search.correction(slopes, rate + dot(gradient, shift[:, :, None]))


def _solve(matrix: Float[Array, "... n n"], b: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """x with matrix @ x = b, by Cramer's rule, which for n <= 3 beats a batched factorisation."""
    if b.shape[-1] == 1:
        return b / matrix[..., 0]
    if b.shape[-1] == 2:
        cofactors = matrix[..., ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
    else:
        cofactors = jnp.cross(jnp.roll(matrix, -1, axis=-2), jnp.roll(matrix, -2, axis=-2))
    determinant = dot(cofactors[..., :1, :], matrix[..., :1, :])
    return dot(cofactors.mT, b[..., None, :]) / determinant
