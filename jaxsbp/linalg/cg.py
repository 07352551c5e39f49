"""Preconditioned conjugate gradients, on the device.

Lineax's CG stops only when its step is small too, which the inexact Newton steps of the norm do
not need. With Lineax 0.1 the norm's solve took 1.3 to 1.5 times as long, at degree 3 on an even and
a graded cloud of 2,000 to 4,000 nodes. That test has no switch, so this loop is our own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, " nodes"]
Operator = Callable[[Vector], Vector]

# A cap for systems that are singular or nearly so. The caller sees the residual that is left.
MAX_STEPS = 6000


def conjugate_gradients(
    matrix: Operator, precondition: Operator, b: Vector, tolerance: Array | float
) -> tuple[Vector, Array, Array]:
    """x with matrix(x) = b, the relative residual in the preconditioner's norm, and the steps."""

    def step(state: tuple) -> tuple:
        x, r, direction, rz, count = state
        image = matrix(direction)
        alpha = rz / jnp.vdot(direction, image)
        r = r - alpha * image
        z = precondition(r)
        next_rz = jnp.vdot(r, z)
        return x + alpha * direction, r, z + next_rz / rz * direction, next_rz, count + 1

    z = precondition(b)
    first = jnp.vdot(b, z)
    x, _, _, rz, steps = jax.lax.while_loop(
        lambda state: (state[3] > tolerance**2 * first) & (state[4] < MAX_STEPS),
        step,
        (0 * b, b, z, first, jnp.array(0)),
    )
    return x, jnp.sqrt(rz / jnp.where(first > 0, first, 1)), steps
