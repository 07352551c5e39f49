"""Sparse LU on the host, and the matrices that probing recovers for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
    x, _ = direct_solve(assemble_scalar, banded(matrix), B, transpose)
    np.testing.assert_allclose((matrix.T if transpose else matrix) @ x, B, atol=1e-11)


def test_a_singular_matrix_gives_nan():
    matrix = banded(tridiagonal(N - 1, 1.0, 0.0, -1.0))
    assert np.isnan(direct_solve(assemble_scalar, matrix, B[1:], False)[0]).all()


def test_factors_serve_until_the_matrix_changes(monkeypatch):
    calls, factorise, cache = [], direct.factorise, FactorCache()
    monkeypatch.setattr(direct, "factorise", lambda *a: calls.append(1) or factorise(*a))
    for factor, count in ((1.0, 1), (1 + 1e-15, 1), (1 + 1e-9, 2)):
        x, _ = direct_solve(assemble_scalar, banded(factor * upwind(N)), B, False, cache)
        np.testing.assert_allclose(factor * upwind(N) @ x, B, atol=1e-11)
        assert len(calls) == count


@pytest.mark.parametrize(("count", "recovered"), [(600, True), (2100, False)])
def test_probing_recovers_a_dense_jacobian_only_if_it_is_small(count, recovered):
    jacobian = AutodiffMap(lambda t, u: u + u.mean(), jnp.zeros(()), jax.device_put(np.ones(count)))
    x, found = probed_solve(jacobian, banded(upwind(count)).pattern, np.ones(count), False, None)
    assert found == recovered
    np.testing.assert_allclose(x, 0.5 if recovered else np.nan)
