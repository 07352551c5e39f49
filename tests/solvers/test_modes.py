"""Eigenmodes against closed forms and dense solves, and the derivatives of their values."""

import jax
import numpy as np
import pytest

import jaxsbp as sbp

SQUARE = sbp.Domain([0, 0], [1, 1])


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(sbp.jittered_grid(SQUARE, 16, seed=0), SQUARE, degree=2)


def test_the_modes_of_a_square_are_orthonormal_and_the_lowest(ops):
    problem = sbp.Diffusion(ops, 1.0, source=3.0, dirichlet=1.0)
    values, modes = sbp.eigenmodes(problem, 6)
    np.testing.assert_allclose(values[:4] / np.pi**2, [2, 5, 5, 8], rtol=0.03)
    dense = np.sort(np.linalg.eigvals(-problem.matrix.to_scipy().toarray()).real)
    np.testing.assert_allclose(values, dense[:6], rtol=1e-10)
    np.testing.assert_allclose(modes * ops.mass @ modes.T, np.eye(6), atol=1e-10)
    np.testing.assert_allclose(problem.matrix @ modes.T, -modes.T * values, atol=1e-6)


def test_a_free_plate_has_three_rigid_modes_and_lames_mode(ops):
    """Lamé's mode of the unit square has ω² = 2π²μ / ρ."""
    values, modes = sbp.eigenmodes(sbp.Elasticity(ops, 2.6, 0.3, density=4.0), 8)
    assert modes.shape == (8, 256, 2) and abs(values[:3]).max() < 1e-9 < values[3]
    assert abs(values / (np.pi**2 / 2) - 1).min() < 0.003


def test_negative_values_come_first(ops):
    growing = sbp.Elliptic(ops, lambda x, u, du: du, reaction=lambda x, u: 100 * u)
    plain = sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 2).values
    np.testing.assert_allclose(sbp.eigenmodes(growing, 2).values, plain - 100, rtol=1e-9)


@pytest.mark.slow
def test_values_scale_with_their_coefficients_under_jit(ops):
    def total(young, density):
        body = sbp.Elasticity(ops, young, 0.3, density=density, displacement={"x-": 0.0})
        return sbp.eigenmodes(body, 3).values.sum()

    value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(2.0, 5.0)
    np.testing.assert_allclose(slopes, [value / 2, -value / 5], rtol=1e-9)


@pytest.mark.slow
def test_the_sum_over_a_cluster_has_its_derivative():
    """On the rectangle a by 1, the second and third values add up to 5π² (1 + 1 / a²)."""
    nodes = sbp.jittered_grid(SQUARE, 20, seed=0)
    plan = sbp.plan(nodes, SQUARE, degree=3)

    def cluster(a):
        scale = jax.numpy.array([a, 1])
        ops = sbp.build(plan, nodes * scale, sbp.Domain([0, 0], scale))
        return sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 3).values[1:].sum()

    assert jax.grad(cluster)(1.0) == pytest.approx(-10 * np.pi**2, rel=2e-3)


def test_problems_that_are_not_self_adjoint_or_not_linear_are_refused(ops):
    for problem in sbp.Diffusion(ops, 1.0, velocity=[1.0, 0.0]), sbp.Acoustics(ops):
        with pytest.raises(sbp.InputError, match="self-adjoint"):
            sbp.eigenmodes(problem, 1)
    with pytest.raises(sbp.InputError, match="linear problem"):
        sbp.eigenmodes(sbp.Elliptic(ops, lambda x, u, du: (1 + u**2) * du), 1)
