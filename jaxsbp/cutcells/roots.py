"""The projection of points onto surfaces, differentiated implicitly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.mesh import Tracks
from jaxsbp.geometry.surfaces import Surfaces

# A point starts within a node spacing of its surface, where Newton's method converges at once.
NEWTON_STEPS = 8
# Halvings of an edge towards a kink. A secant's error, its length squared, is then accurate enough.
KINK_HALVINGS = int(-math.log2(TUNING.boundary_accuracy[1]) / 2)


class Projector(NamedTuple):
    """`safe` are regular points of the fields, and `rounding` is the round-off in a position."""

    surfaces: Surfaces
    safe: Float[Array, "fields dim"]
    rounding: Float[Array, ""]

    def __call__(
        self,
        start: Float[Array, " dim"],
        surface_ids: Int[Array, " slots"],
        directions: Float[Array, "slots dim"],
        size: Float[Array, ""],
    ) -> Float[Array, " dim"]:
        """start + s @ directions, for the steps s at which the listed levels vanish."""
        slots = jnp.eye(len(surface_ids))
        # Newton's slopes are differences, since a gradient may be NaN. Their step is the geometric
        # mean of the local length and the round-off in an offset.
        width = jax.lax.stop_gradient(self.surfaces.extent.max())
        probe = jnp.sqrt(jnp.finfo(float).eps * size) * width + self.rounding

        def residual(steps: Array) -> Array:
            x = start + steps @ directions
            levels = jax.vmap(self.surfaces.level, (0, None, None))(surface_ids, x, self.safe)
            return jnp.where(surface_ids >= 0, levels, steps)

        def solve(f: Callable[[Array], Array], steps: Array) -> Array:
            def newton(_: int, steps: Array) -> Array:
                values = jax.vmap(f)(steps + probe * jnp.vstack([0 * slots[0], slots]))
                return steps - _solve((values[1:] - values[0]) / probe, values[0])

            steps = jax.lax.fori_loop(0, NEWTON_STEPS, newton, steps)
            if not self.surfaces.fields:
                return steps
            # Where the gradient is finite on one side only, the root is put just on that side.
            shifts = self.rounding * jnp.array([[1.0], [-1.0]])
            slopes = jax.vmap(jax.grad(lambda s: f(s).sum()))(steps + shifts)
            return steps + jnp.isfinite(slopes).all(axis=1) @ shifts

        def solve_linear(f: Callable[[Array], Array], b: Array) -> Array:
            return _solve(jax.vmap(f)(slots), b)

        return start + jax.lax.custom_root(residual, 0 * slots[0], solve, solve_linear) @ directions

    def many(self, starts: Float[Array, "items ... dim"], constraints: Tracks) -> Array:
        """Project each item's points as that item's constraints say."""
        rows = starts.reshape(len(starts), -1, starts.shape[-1])
        project = jax.vmap(jax.vmap(self.__call__, (0, None, None, None)))
        moved = project(rows, constraints.surface_ids, constraints.directions, constraints.size)
        return moved.reshape(starts.shape)

    def kinks(self, tips: Array, neighbours: Array, branches: Tracks) -> Float[Array, "kinks 2"]:
        """Where two branches cross: the meeting of secants, drawn ever closer to it."""

        def secants(tips: Array, outer: Array) -> tuple[Array, Array]:
            starts = jnp.stack([outer, (outer + jnp.repeat(tips, 2, axis=0)) / 2], axis=1)
            points = self.many(starts, branches)
            inner = points[:, 1].reshape(-1, 2, 2)
            normal = (points[:, 1] - points[:, 0]).reshape(-1, 2, 2)[..., ::-1] * jnp.array([1, -1])
            gaps = (normal * (inner - tips[:, None])).sum(axis=2)
            return tips + jax.vmap(_solve)(normal.swapaxes(1, 2), gaps), points[:, 1]

        # Only the last step is differentiated, since its result does not depend on the others.
        fixed = jax.lax.stop_gradient
        start = fixed((tips, neighbours))
        close = jax.lax.fori_loop(0, KINK_HALVINGS, lambda _, x: fixed(secants(*x)), start)
        return secants(*close)[0]


def _solve(columns: Float[Array, "n n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """x with x @ columns = b, by Cramer's rule, which for n <= 3 beats a batched factorisation."""
    if len(b) == 1:
        return b / columns[0]
    if len(b) == 2:
        cofactors = columns[::-1, ::-1] * jnp.array([[1, -1], [-1, 1]])
    else:
        cofactors = jnp.cross(jnp.roll(columns, -1, axis=0), jnp.roll(columns, -2, axis=0))
    return (cofactors * b).sum(axis=1) / (cofactors[0] * columns[0]).sum()
