"""Restarted and preconditioned GMRES, wholly on the device."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.padding import pad, trim
from jaxsbp.core.shards import replicate
from jaxsbp.linalg.jacobi import PATCH, applied, diagonal_patches, inverted
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.solvers.arnoldi import JacobianMap, MatrixMap, extend
from jaxsbp.solvers.system import per_node

# At this length, orthogonalisation costs about as much as the product with a wide stencil.
RESTART = 40
# Up to this many unknowns a full basis is cheap, and cannot stall.
FULL_BASIS = 256
# The relative residual to aim for, a little above the round-off of a first-order operator.
TARGET = 1e-12
# An ill-conditioned system stalls at its round-off, which is accepted up to this residual.
ACCEPTED = 1e-8
# A restart that keeps more of the residual than this has stalled.
STALLED = 0.999
# Fifty times what advection on 100,000 nodes needs.
MOST_RESTARTS = 5000
# Moves the patches away from singular, which those of a skew operator, or of padding, can be.
SHIFT = 1e-3
# This share of what a row loses by being cut off goes on its diagonal, so that waves leave a patch
# and are not reflected. It saves four fifths of the iterations.
ABSORPTION = 0.2


def gmres(jacobian: JacobianMap, mass: Any, b: Any, transpose: bool) -> Float[Array, "nodes ..."]:
    """x with Jx = b, or Jᵀx = b. It is NaN if the iteration does not converge."""
    rows = jacobian.rows
    return trim(_scaled_solve(jacobian, pad(mass, rows), pad(b, rows), transpose), len(b))


@eqx.filter_jit
def _scaled_solve(jacobian: JacobianMap, mass: Array, b: Array, transpose: bool) -> Array:
    """Solve with D^-½ M J D^-½, which is definite if MJ is, so that restarts make progress."""
    mass = diagonal = jnp.where(mass == 0, 1.0, jnp.abs(mass))
    matrix = jacobian.matrix if isinstance(jacobian, MatrixMap) else None
    if isinstance(matrix, SparseMatrix):
        # Row norms serve as Jacobi's diagonal, which is zero for a skew operator.
        squares = eqx.tree_at(lambda a: a.blocks, matrix, replace_fn=jnp.square)
        norms = jnp.sqrt(squares @ jnp.ones(len(b)))
        diagonal = mass * jnp.where(norms == 0, 1.0, norms)
    elif matrix is not None:
        norms = abs(matrix.diagonal())
        diagonal = mass * jnp.where(norms == 0, 1.0, norms)
    right = diagonal**-0.5
    left = mass * right
    if transpose:
        left, right = right, left
    if isinstance(matrix, SparseMatrix):
        matrix = (matrix.T if transpose else matrix).scale(left, right)
        return per_node(right, b) * _with_patches(matrix, per_node(left, b) * b)
    product, left, right = jacobian.product(transpose), per_node(left, b), per_node(right, b)
    return right * iterate(lambda v: left * product(right * v), left * b)


def _with_patches(matrix: SparseMatrix, b: Array) -> Array:
    """In the inner order, with block Jacobi from the right. The matrix's rows are about 1 long."""
    pattern = matrix.pattern
    patches = diagonal_patches(pattern, matrix.blocks, min(PATCH, len(b)))
    sign = jnp.where(jnp.einsum("pii->", patches) > 0, 1.0, -1.0)
    outside = pattern.multiply(abs(matrix.blocks), jnp.ones(len(b))) - abs(patches).sum(2).ravel()
    inverses = inverted(patches, sign * (SHIFT + ABSORPTION * outside))
    y = iterate(lambda v: pattern.multiply(matrix.blocks, applied(inverses, v)), b[pattern.order])
    return replicate(applied(inverses, y), pattern.devices)[pattern.rank]


def iterate(matrix: Callable[[Array], Array], field: Array, restart: int | None = None) -> Array:
    """x with matrix(x) = field, or NaN."""

    def product(v: Array) -> Array:
        return matrix(v.reshape(field.shape)).ravel()

    b = field.ravel()
    size = min(restart or (len(b) if len(b) <= FULL_BASIS else RESTART), len(b))
    scale = jnp.linalg.norm(b)

    def going(state: tuple) -> Array:
        _, _, length, previous, count = state
        return (length > TARGET * scale) & (length < STALLED * previous) & (count < MOST_RESTARTS)

    def cycle(state: tuple) -> tuple:
        x, residual, length, _, count = state
        basis = jnp.zeros((size + 1, len(b))).at[0].set(residual / length)
        basis, projection = extend(product, basis, jnp.zeros((size + 1, size)), 0)
        x += jnp.linalg.lstsq(projection, length * jnp.eye(size + 1)[0])[0] @ basis[:-1]
        residual = b - product(x)
        return x, residual, jnp.linalg.norm(residual), length, count + 1

    x, _, length, _, _ = jax.lax.while_loop(going, cycle, (0 * b, b, scale, jnp.inf, 0))
    return nan_unless(length <= ACCEPTED * scale, x.reshape(field.shape))
