"""The Krylov methods against their defining relations and dense results."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsbp.core.padding import padded
from jaxsbp.linalg.arnoldi import arnoldi
from jaxsbp.linalg.cg import conjugate_gradients
from jaxsbp.linalg.gmres import gmres
from jaxsbp.linalg.jacobi import applied, diagonal_patches, inverted
from jaxsbp.linalg.krylov_schur import krylov_schur
from jaxsbp.linalg.maps import MatrixMap
from jaxsbp.linalg.preconditioned import jacobi_gmres
from tests.finite_differences import banded, tridiagonal, upwind

N = 512
B = np.random.default_rng(0).normal(size=N)


def test_the_arnoldi_basis_is_orthonormal_and_ends_with_its_space():
    """A matrix with three distinct eigenvalues has Krylov spaces of dimension three."""
    values = 1.0 + np.arange(N) % 3
    start = jnp.zeros((6, N)).at[0].set(B / np.linalg.norm(B))
    basis, projection = arnoldi(lambda v: values * v, start, jnp.zeros((6, 5)), 0)
    np.testing.assert_allclose(basis @ basis.T, np.diag([1, 1, 1, 0, 0, 0]), atol=1e-14)
    np.testing.assert_allclose(values * basis[:-1], projection.T @ basis, atol=1e-14)


@pytest.mark.parametrize("size", [1, 64])
def test_conjugate_gradients_reach_their_tolerance(size):
    dense = tridiagonal(N, -1.0, 2.01, -1.0)
    matrix = banded(dense)
    inverses = inverted(diagonal_patches(matrix.pattern, matrix.blocks, size), jnp.zeros(N))
    x, residual, _ = conjugate_gradients(
        matrix.__matmul__, partial(applied, inverses), jnp.asarray(B), 1e-12
    )
    assert residual <= 1e-12
    np.testing.assert_allclose(dense @ x, B, atol=1e-10)


@pytest.mark.parametrize("transpose", [False, True])
def test_gmres_solves_a_matrix_and_its_transpose(transpose):
    x = jacobi_gmres(MatrixMap(banded(upwind(N))), 1 + B**2, B, transpose)
    np.testing.assert_allclose((upwind(N).T if transpose else upwind(N)) @ x, B, atol=1e-9)


def test_gmres_gives_zero_for_zero_and_nan_without_a_solution():
    def centred(v):
        return v - v.mean()

    assert not gmres(centred, jnp.zeros(N)).any()
    assert np.isnan(gmres(centred, jnp.asarray(B + 1))).all()


def test_krylov_schur_finds_an_eigenpair_of_largest_modulus():
    dense = tridiagonal(100, -1.05, -0.1, 1.0)
    matrix = MatrixMap(banded(dense))
    value, vector, converged = krylov_schur(matrix, padded(B[:100], matrix.rows), 1e-10)
    assert converged
    assert abs(value) == pytest.approx(abs(np.linalg.eigvals(dense.toarray())).max(), rel=1e-9)
    np.testing.assert_allclose(dense @ vector[:100], value * vector[:100], atol=1e-9)
