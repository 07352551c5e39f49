"""Preconditioned conjugate gradients, on the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.linalg.jacobi import Patches, applied

Vector = Float[Array, " nodes"]
Operator = Callable[[Vector], Vector]

CG_STEPS = 6000


def conjugate_gradients(
    matrix: Operator, inverses: Patches, b: Vector, tolerance: Array | float
) -> tuple[Vector, Array]:
    """x with matrix(x) = b by preconditioned CG, and the relative residual that is left."""

    def step(state: tuple) -> tuple:
        x, r, direction, size, count = state
        image = matrix(direction)
        length = size / (direction @ image)
        r = r - length * image
        z = applied(inverses, r)
        new_size = r @ z
        turned = z + new_size / size * direction
        return x + length * direction, r, turned, new_size, count + 1

    z = applied(inverses, b)
    first = b @ z
    x, _, _, size, _ = jax.lax.while_loop(
        lambda state: (state[3] > tolerance**2 * first) & (state[4] < CG_STEPS),
        step,
        (0 * b, b, z, first, jnp.array(0)),
    )
    return x, jnp.sqrt(size / jnp.where(first > 0, first, 1))
