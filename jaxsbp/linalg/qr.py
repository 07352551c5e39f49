"""The thin QR factorisation of small matrices, in batches.

`jnp.linalg.qr` forms Q by `orgqr`, which a GPU runs as a loop over the batch. Here Q comes from the
same reflectors by products, in the compact WY form (Schreiber and Van Loan 1989).
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

# A larger triangle is inverted by halves. BLAS would start threads for it, inside those of XLA.
MAX_TRIANGLE = 24


@jax.custom_jvp
def thin_qr(a: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """Q and R⁻¹, with A = QR. A caller who drops Q does not pay for it."""
    packed, scales = jnp.linalg.qr(a, mode="raw")
    packed, size = packed.T, a.shape[1]
    reflectors = jnp.tril(packed, -1) + jnp.eye(len(a), size)
    overlaps, top = scales[:, None] * (reflectors.T @ reflectors), reflectors[:size].T
    mixed = solve_triangular(overlaps, scales[:, None] * top, unit_diagonal=True)
    return jnp.eye(len(a), size) - reflectors @ mixed, _inverse(packed[:size])


def _inverse(r: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the upper triangle."""
    if len(r) <= MAX_TRIANGLE:
        return solve_triangular(r, jnp.eye(len(r)))
    half = len(r) // 2
    first, last = _inverse(r[:half, :half]), _inverse(r[half:, half:])
    return jnp.block([[first, -first @ r[:half, half:] @ last], [0 * r[half:, :half], last]])


@thin_qr.defjvp
def _thin_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    q, inverse = thin_qr(*primals)
    moved, size = tangents[0] @ inverse, len(inverse)
    within = q.T @ moved
    # dR R⁻¹ is the upper triangular matrix that leaves Qᵀ dQ skew.
    upper = (within + within.T) * (jnp.triu(jnp.ones((size, size))) - jnp.eye(size) / 2)
    return (q, inverse), (moved - q @ upper, -inverse @ upper)
