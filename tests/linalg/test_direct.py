"""Sparse LU on the host, and the matrices that probing recovers for it."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsbp.linalg import direct
from jaxsbp.linalg.direct import FactorCache, assemble_scalar, direct_solve
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.linalg.probing import probed_solve
from tests.finite_differences import banded, tridiagonal, upwind

N = 900
B = np.random.default_rng(0).normal(size=(N, 2))


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("diagonal", [-2.1, 0.0], ids=["dominant", "needs pivots"])
def test_a_matrix_and_its_transpose_are_solved(diagonal, transpose):
    matrix = tridiagonal(N, 1.0, diagonal, -1.0)
    x, _ = direct_solve(assemble_scalar, (banded(matrix), None), B, transpose)
    np.testing.assert_allclose((matrix.T if transpose else matrix) @ x, B, atol=1e-11)


def test_a_singular_matrix_gives_nan():
    matrix = banded(tridiagonal(N - 1, 1.0, 0.0, -1.0))
    assert np.isnan(direct_solve(assemble_scalar, (matrix, None), B[1:], False)[0]).all()


@pytest.fixture
def factorisations(monkeypatch):
    made, factorise = [], direct.factorise
    monkeypatch.setattr(direct, "factorise", lambda *a: made.append(factorise(*a)) or made[-1])
    return made


def solve(matrix, cache=None, transpose=False, weights=None):
    return direct_solve(assemble_scalar, (banded(matrix), weights), B, transpose, cache)[0]


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("diagonal", "cholesky"), [(2.1, True), (-2.1, True), (0.7, False)])
def test_cholesky_serves_a_matrix_that_is_definite_in_the_norm(
    diagonal, cholesky, transpose, factorisations
):
    weights = 1 + B[:, 0] ** 2
    matrix = scipy.sparse.diags_array(1 / weights) @ tridiagonal(N, 1.0, diagonal, 1.0)
    x = solve(matrix, None, transpose, weights)
    np.testing.assert_allclose((matrix.T if transpose else matrix) @ x, B, atol=1e-10)
    dissection = factorisations[0].dissection
    assert bool(dissection and dissection.symmetric) == cholesky


@pytest.mark.parametrize("transpose", [False, True])
def test_factors_serve_nearby_matrices_and_their_ordering_serves_all(transpose, factorisations):
    cache = FactorCache()
    solve(tridiagonal(N, 1.0, -3.0, 0.5), cache)
    for diagonal, count in ((-3.0, 1), (-3 - 1e-15, 1), (-3.001, 1), (-3.02, 1), (-6.0, 2)):
        matrix = tridiagonal(N, 1.0, diagonal, 0.5)
        x = solve(matrix, cache, transpose)
        np.testing.assert_allclose((matrix.T if transpose else matrix) @ x, B, atol=3e-14, rtol=0)
        assert len(factorisations) == count
    assert factorisations[0].dissection is factorisations[1].dissection


def test_a_matrix_that_is_solved_often_gets_its_own_factors(factorisations):
    cache = FactorCache()
    for diagonal in (-3.0, *[-3.001] * direct.MAX_BORROWED_SOLVES):
        solve(tridiagonal(N, 1.0, diagonal, 0.5), cache)
    assert len(factorisations) == 2


def test_nearby_factors_do_not_hide_a_singular_matrix():
    singular, cache = tridiagonal(N, 1.0, -2.0, 1.0).tolil(), FactorCache()
    singular[0, 0] = singular[-1, -1] = -1.0
    assert np.isfinite(solve(singular.tocsr() - 1e-6 * scipy.sparse.eye_array(N), cache)).all()
    data, consistent = (banded(singular.tocsr()), None), singular @ B
    assert np.isnan(direct_solve(assemble_scalar, data, consistent, False, cache)[0]).all()


def test_factors_pass_between_the_caches_of_an_owner_and_end_with_it(factorisations):
    owner = np.zeros(1)
    for _ in range(2):
        solve(upwind(N), FactorCache(owner, lasting=True))
    factors = weakref.ref(factorisations.pop().factors)
    assert not factorisations
    del owner
    assert factors() is None


@pytest.mark.parametrize(("count", "recovered"), [(600, True), (2100, False)])
def test_probing_recovers_a_dense_jacobian_only_if_it_is_small(count, recovered):
    jacobian = AutodiffMap(lambda t, u: u + u.mean(), jnp.zeros(()), jax.device_put(np.ones(count)))
    x, found = probed_solve(jacobian, banded(upwind(count)).pattern, np.ones(count), False, None)
    assert found == recovered
    np.testing.assert_allclose(x, 0.5 if recovered else np.nan)
