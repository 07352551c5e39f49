"""The Arnoldi process, which GMRES and the Krylov-Schur method share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.linalg.maps import Product

# A new direction this much shorter than the product that it came from is round-off.
BREAKDOWN = 1e-13


def arnoldi(
    product: Product,
    basis: Float[Array, "m+1 ..."],
    projection: Float[Array, "m+1 m"],
    first: Array | int,
) -> tuple[Float[Array, "m+1 ..."], Float[Array, "m+1 m"]]:
    """The `basis` V and the `projection` H of A Vₘ = Vₘ₊₁ H, continued from vector `first`.

    The vectors after that one must be zero. Once the space is invariant, the rest stay zero.
    """
    shape = basis.shape

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, projection = state
        w = product(basis[j].reshape(shape[1:])).ravel()
        noise = BREAKDOWN * jnp.linalg.norm(w)
        column = jnp.zeros(len(basis))
        # Classical Gram-Schmidt is orthogonal to round-off when it is done twice.
        for _ in range(2):
            overlap = basis @ w
            w, column = w - overlap @ basis, column + overlap
        length = jnp.linalg.norm(w)
        invariant = length <= noise
        column = column.at[j + 1].set(jnp.where(invariant, 0.0, length))
        w = w / jnp.where(invariant, jnp.inf, length)
        return basis.at[j + 1].set(w), projection.at[:, j].set(column)

    start = basis.reshape(len(basis), -1), projection
    basis, projection = jax.lax.fori_loop(first, projection.shape[1], step, start)
    return basis.reshape(shape), projection
