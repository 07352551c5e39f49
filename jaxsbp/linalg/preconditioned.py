"""GMRES with a preconditioner from the right: block Jacobi, or the factors of a nearby matrix."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jaxtyping import Array, Float

from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced, pad, trim
from jaxsbp.linalg.direct import Assembler, FactorCache, direct_solve
from jaxsbp.linalg.fields import per_node
from jaxsbp.linalg.gmres import MAX_RESIDUAL, gmres
from jaxsbp.linalg.jacobi import PATCH, applied, diagonal_patches, inverted
from jaxsbp.linalg.maps import AutodiffMap, LinearMap, MatrixMap
from jaxsbp.linalg.sparse import SparseMatrix

# Moves the patches away from singular, which those of a skew operator, or of padding, can be.
SHIFT = 1e-3
# This share of what a row has outside its patch goes on its diagonal, so that waves leave a patch
# and are not reflected. It saves four fifths of the iterations.
ABSORPTION = 0.2
# The relative residual for a step of Newton's method, whose next step makes up for it.
FORCING_TERM = 1e-3
# That for an adjoint, a little above what round-off allows on a graded cloud.
ADJOINT_TOLERANCE = 1e-11
# The iterations that the factors of an earlier matrix get, and that new ones get.
MAX_STEPS_WITH_OLD_FACTORS = 20
MAX_STEPS_WITH_NEW_FACTORS = 300
# A traced cycle cannot stop early, so it is short.
TRACED_RESTART = 20


def jacobi_gmres(a: LinearMap, mass: Any, b: Any, transpose: bool) -> Float[Array, "nodes ..."]:
    """x with Ax = b or Aᵀx = b, or NaN, with no work on the host. M = diag(mass) scales A."""
    return trim(_scaled_solve(a, pad(mass, a.rows), pad(b, a.rows), transpose), len(b))


@kernel("transpose", iterative=True)
def _scaled_solve(a: LinearMap, mass: Array, b: Array, transpose: bool) -> Array:
    """Solve with D^-½ M A D^-½, which is definite if MA is, so that restarts make progress."""
    mass = jnp.where(mass == 0, 1.0, jnp.abs(mass))
    matrix, sizes = a.matrix if isinstance(a, MatrixMap) else None, jnp.ones(())
    if isinstance(matrix, SparseMatrix):
        # Row norms serve as Jacobi's diagonal, which is zero for a skew operator.
        sizes = jnp.sqrt(SparseMatrix(matrix.pattern, matrix.blocks**2, len(b)) @ jnp.ones(len(b)))
    right = (mass * jnp.where(sizes == 0, 1.0, sizes)) ** -0.5
    left, right = (right, mass * right) if transpose else (mass * right, right)
    if isinstance(matrix, SparseMatrix):
        matrix = (matrix.T if transpose else matrix).scale(left, right)
        return per_node(right, b) * _block_jacobi_solve(matrix, per_node(left, b) * b)
    product, left, right = a.product(transpose), per_node(left, b), per_node(right, b)
    return right * gmres(lambda v: left * product(right * v), left * b)


def _block_jacobi_solve(matrix: SparseMatrix, b: Array) -> Array:
    """GMRES in the inner order, for a matrix whose rows have norms near 1."""
    pattern = matrix.pattern
    patches = diagonal_patches(pattern, matrix.blocks, min(PATCH, len(b)))
    sign = jnp.where(jnp.einsum("pii->", patches) > 0, 1.0, -1.0)
    outside = pattern.multiply(abs(matrix.blocks), jnp.ones(len(b))) - abs(patches).sum(2).ravel()
    inverses = inverted(patches, sign * (SHIFT + ABSORPTION * outside))
    y = gmres(
        lambda v: pattern.multiply(matrix.blocks, applied(inverses, v)), pattern.to_inner_order(b)
    )
    return pattern.to_user_order(applied(inverses, y))


def lu_gmres(
    a: AutodiffMap, assemble: Assembler, data: Any, b: Any, transpose: bool, cache: FactorCache
) -> Any:
    """x with Ax = b or Aᵀx = b, or NaN, by the factors of assemble(data), which is near A."""
    if not is_traced(a, data, b):
        cache.refresh(assemble, data)
        apply = a.transposed if transpose else a
        return cached_lu_gmres(apply, np.asarray(b), cache, MAX_STEPS_WITH_NEW_FACTORS, transpose)

    def precondition(v: Any) -> Any:
        return direct_solve(assemble, data, v.reshape(-1, 1), transpose, cache)[0].reshape(v.shape)

    product = a.product(transpose)
    return precondition(gmres(lambda v: product(precondition(v)), b, TRACED_RESTART))


def cached_lu_gmres(
    a: Callable,
    b: np.ndarray,
    cache: FactorCache,
    steps: int = MAX_STEPS_WITH_OLD_FACTORS,
    transpose: bool = False,
) -> np.ndarray:
    """x with a(x) ≈ b, or NaN, by the cache's factors and SciPy's GMRES.

    It is an inexact Newton step, or with `transpose` an adjoint, which no further step corrects.
    """
    if (factors := cache.factors) is None:
        return np.full(b.shape, np.nan)

    def precondition(v: np.ndarray) -> np.ndarray:
        return factors.solve(v.reshape(-1, 1), transpose).reshape(b.shape)

    product = scipy.sparse.linalg.LinearOperator(
        (b.size, b.size), lambda v: np.array(a(precondition(v))).ravel(), dtype=float
    )
    aim, allowed = (ADJOINT_TOLERANCE, MAX_RESIDUAL) if transpose else (FORCING_TERM, 0.0)
    y, failed = scipy.sparse.linalg.gmres(product, b.ravel(), rtol=aim, restart=steps, maxiter=1)
    if failed and not np.linalg.norm(product @ y - b.ravel()) <= allowed * np.linalg.norm(b):
        return np.full(b.shape, np.nan)
    return precondition(y)
