"""Spectral radii against closed forms and dense eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsbp.errors import SolverError
from jaxsbp.linalg import krylov_schur
from jaxsbp.solvers import spectral_radius
from tests.finite_differences import Affine, Own, affine, central_difference, line, tridiagonal

jax.config.update("jax_enable_x64", True)


def dense(ops, matrix):
    return Own(ops, jax.tree_util.Partial(apply, matrix))


def apply(matrix, t, u):
    return matrix @ u


@pytest.mark.parametrize("n", [2, 7, 48, 49, 500])
@pytest.mark.parametrize("diagonals", [(-1.0, 0.0, 1.0), (1.0, -2.0, 1.0), (-1.01, -0.3, 1.0)])
def test_tridiagonal_closed_form(n, diagonals):
    below, on, above = diagonals
    values = on + 2 * np.sqrt(below * above + 0j) * np.cos(np.pi / (n + 1)) * np.array([-1, 1])
    radius = spectral_radius(affine(tridiagonal(n, *diagonals)))
    np.testing.assert_allclose(radius, abs(values).max(), rtol=1e-9)


def test_non_normal_matrices_with_crowded_rims():
    ops = line(200)
    for seed in range(6):
        matrix = np.random.default_rng(seed).standard_normal((200, 200))
        matrix += 2 * np.triu(matrix)
        radius = spectral_radius(dense(ops, matrix))
        np.testing.assert_allclose(radius, abs(np.linalg.eigvals(matrix)).max(), rtol=1e-8)
        assert radius == spectral_radius(dense(ops, matrix))


def test_zero_jacobian():
    assert spectral_radius(Own(line(7), lambda t, u: 1 + 0 * u)) == 0


def test_derivative_by_the_state_and_a_closed_over_value():
    ops = line(60)

    def radius(a, u):
        return spectral_radius(Own(ops, lambda t, u: -a * u**2), u)

    u = np.linspace(0, 1, 120).reshape(60, 2)
    value, (by_a, by_u) = jax.jit(jax.value_and_grad(radius, (0, 1)))(3.0, u)
    np.testing.assert_allclose([value, by_a], [6, 2], rtol=1e-9)
    np.testing.assert_allclose(by_u, 6.0 * (u == 1), atol=1e-8)


@pytest.mark.slow
def test_derivative_of_a_complex_pair():
    base = affine(tridiagonal(100, -1.05, -0.1, 1.0))
    bump = np.random.default_rng(0).uniform(size=100)

    def radius(s):
        return spectral_radius(Affine(base.ops, base.matrix.scale(1 + s * bump), base.source))

    points = np.array([0.01, 0.2])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(radius)))(points)
    np.testing.assert_allclose(values, [radius(s) for s in points], rtol=1e-9)
    np.testing.assert_allclose(slopes, [central_difference(radius, s) for s in points], rtol=1e-5)
    np.testing.assert_allclose(jax.jvp(radius, (0.2,), (1.0,))[1], slopes[1], rtol=1e-7)


def test_derivative_of_a_multiple_eigenvalue():
    ops = line(64)

    def radius(a):
        return spectral_radius(Own(ops, lambda t, u: a * (jnp.roll(u, 1) - jnp.roll(u, -1))))

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(radius))(3.0), (6, 2), rtol=1e-9)


def test_no_convergence(monkeypatch):
    monkeypatch.setattr(krylov_schur, "MAX_RESTARTS", 1)
    base = affine(tridiagonal(500, -1.0, 0.0, 1.0))

    def radius(s):
        return spectral_radius(Affine(base.ops, s * base.matrix, base.source))

    with pytest.raises(SolverError, match="did not converge"):
        radius(1.0)
    assert np.isnan(jax.jit(jax.value_and_grad(radius))(1.0)).all()
