"""An interior point of the norm inequality (18), which takes the place of the paper's (20).

Minimise ½ Σ |y_c|² / v_c - Σ vᵢ log(mᵢ - τᵢ) over the changes y that keep every cell's moments.
At the minimum y_c = v_c Π_c F_c λ, where Π_c projects out the polynomials, and the multipliers
solve b + Hλ = v / λ with b = m_min - τ and H = Σ v_c F_c Π_c F_c.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.linalg.cg import Operator, Vector, conjugate_gradients
from jaxsbp.linalg.jacobi import Patches, applied, diagonal_patches, inverted
from jaxsbp.linalg.pattern import Pattern

# The residual of each node, over its volume. Moments are exact whatever is left of it.
TOLERANCE = 1e-10
MAX_NEWTON_STEPS = 90
# Multipliers this large mean that the bound cannot be met.
DIVERGENCE_LIMIT = 1e13
# A warm start with a larger residual than this is slower than a cold one.
MAX_WARM_RESIDUAL = 30.0
# Steps from λ = 1 without one of full length, after which it starts again from far inside.
RESTART_STEPS = 10
# The most residual that CG may leave in those steps, and in the later ones of a hard problem.
FORCING = 0.1, 0.01
# From this many stored entries in a row, inverting patches costs less than the products it saves.
WIDE_ROWS = 250
# The nodes in a patch. Each Newton step inverts them anew, for only a few dozen products.
PATCH = 16


class _State(NamedTuple):
    """`error` is that of the multipliers before the last step. `steps` is -1 at a given start."""

    multipliers: Vector
    slack: Vector
    error: Array
    steps: Array
    feasible: Array


def multipliers(
    pattern: Pattern, blocks: Float[Array, "blocks 4 4"], b: Vector, v: Vector, start: Vector
) -> tuple[Vector, Array]:
    """λ, and whether it converged. `blocks` is H."""
    product = partial(pattern.multiply, blocks)
    return _primal_dual(product, _patches(pattern, blocks), b, v, start)


def solve_linearised(pattern: Pattern, blocks: Array, shift: Vector, rhs: Vector) -> Vector:
    """x with (H + diag(shift)) x = rhs, or NaN. The derivative of λ has the shift v / λ²."""
    x, left, _ = conjugate_gradients(
        lambda x: pattern.multiply(blocks, x) + shift * x,
        partial(applied, inverted(_patches(pattern, blocks), shift)),
        rhs,
        1e-11,
    )
    return x * jnp.where(left < 1e-7, 1.0, jnp.nan)


def _patches(pattern: Pattern, blocks: Array) -> Patches:
    return diagonal_patches(pattern, blocks, PATCH if pattern.width > WIDE_ROWS else 1)


def _primal_dual(
    matrix: Operator, patches: Patches, b: Vector, v: Vector, start: Vector
) -> tuple[Vector, Array]:
    """Newton's method on s = b + Hλ and sλ = v, with s and λ kept positive."""
    diagonal = jnp.diagonal(patches, axis1=1, axis2=2).ravel()
    far = jnp.maximum(100 * jnp.abs(b / v).max(), 1)

    def step(state: _State) -> _State:
        """Measure the residual and, unless that ends the search or rejects `start`, reduce it."""
        x, slack, _, steps, feasible = state
        residual = b + matrix(x) - v / x
        # Hλ cancels, so its round-off grows with the multipliers.
        error = jnp.abs(residual / (v + 1e-4 * diagonal * x)).max()
        cold = (steps < 0) & ~(jnp.abs(residual / v).max() < MAX_WARM_RESIDUAL)
        steps = jnp.maximum(steps, 0)
        loosest = jnp.where(steps < RESTART_STEPS, FORCING[0], FORCING[1])
        idle = cold | (error <= TOLERANCE) | (steps == MAX_NEWTON_STEPS)
        dx, *_ = conjugate_gradients(
            lambda y: matrix(y) + slack / x * y,
            partial(applied, inverted(patches, slack / x)),
            -residual,
            jnp.where(idle, 1.0, jnp.clip(error, 0.1 * TOLERANCE / error, loosest)),
        )
        ds = v / x - slack - slack / x * dx
        length = 1 / jnp.maximum(jnp.maximum(-dx / x, -ds / slack).max() / 0.99, 1)
        feasible |= ~idle & (length == 1)
        # From λ = 1 an even cloud needs a fifth of the products, but a sharp tip crawls.
        again = cold | (~idle & ~feasible & (steps == RESTART_STEPS))
        fresh = jnp.where(cold, 1.0, far)
        x, slack = jnp.where(again, fresh, x + length * dx), slack + length * ds
        error = jnp.where(cold, jnp.inf, error)
        return _State(x, jnp.where(again, fresh * v, slack), error, steps + ~cold, feasible)

    def unfinished(state: _State) -> Array:
        bounded = state.multipliers.max() < DIVERGENCE_LIMIT
        return (state.error > TOLERANCE) & bounded & (state.steps <= MAX_NEWTON_STEPS)

    first = _State(start, v / start, jnp.array(jnp.inf), jnp.array(-1), jnp.array(False))
    last = jax.lax.while_loop(unfinished, step, first)
    return last.multipliers, last.error <= 100 * TOLERANCE
