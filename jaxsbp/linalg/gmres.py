"""Restarted GMRES (Saad and Schultz 1986), wholly on the device.

Lineax's GMRES stops only when its step is small too, which costs one more cycle. With Lineax 0.1,
advection and diffusion on 4,000 nodes took 1.3 to 1.4 times as long. The adjoint of a steady flow,
for which one cycle is enough, took 45 solves with the LU factors in place of 22. So this loop is
our own, on the Arnoldi process that the Krylov-Schur method needs anyway.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsbp.core.checks import nan_unless
from jaxsbp.linalg.arnoldi import arnoldi
from jaxsbp.linalg.maps import Product

# At this length, orthogonalisation costs about as much as the product with a wide stencil.
RESTART = 40
# Up to this many unknowns a full basis is cheap, and cannot stagnate.
MAX_FULL_BASIS = 256
# The relative residual to aim for, a little above the round-off of a first-order operator.
TOLERANCE = 1e-12
# An ill-conditioned system stagnates at its round-off, which is accepted up to this residual.
MAX_RESIDUAL = 1e-8
# A cycle that keeps more of the residual than this has stagnated.
STAGNATION = 0.999
# Fifty times what advection on 100,000 nodes needs.
MAX_RESTARTS = 5000


def gmres(product: Product, b: Array, restart: int | None = None) -> Array:
    """x with product(x) = b, in the shape of b. It is NaN if the iteration does not converge."""
    size = min(restart or (b.size if b.size <= MAX_FULL_BASIS else RESTART), b.size)
    scale = jnp.linalg.norm(b.ravel())

    def unfinished(state: tuple) -> Array:
        _, _, norm, previous, count = state
        return (norm > TOLERANCE * scale) & (norm < STAGNATION * previous) & (count < MAX_RESTARTS)

    def cycle(state: tuple) -> tuple:
        x, residual, norm, _, count = state
        basis = jnp.zeros((size + 1, *b.shape)).at[0].set(residual / norm)
        basis, projection = arnoldi(product, basis, jnp.zeros((size + 1, size)), 0)
        y = jnp.linalg.lstsq(projection, norm * jnp.eye(size + 1)[0])[0]
        x += jnp.tensordot(y, basis[:-1], 1)
        residual = b - product(x)
        return x, residual, jnp.linalg.norm(residual.ravel()), norm, count + 1

    x, _, norm, _, _ = jax.lax.while_loop(unfinished, cycle, (0 * b, b, scale, jnp.inf, 0))
    return nan_unless(norm <= MAX_RESIDUAL * scale, x)
