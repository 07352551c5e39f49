"""The coarse level, and the Krylov solves that it preconditions."""

import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.core.padding import padded
from jaxsbp.linalg.coarse import coarse_level
from jaxsbp.linalg.maps import MatrixMap
from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.two_level import two_level_solve
from tests.finite_differences import banded, tridiagonal


def laplacian(count, drift=0.0):
    """-DᵀD for the backward difference D, and upwind advection."""
    backward = banded(tridiagonal(count, -1.0, 1.0, 0.0))
    return MatrixProducts(backward * -drift, ((-backward.T, backward),))


def test_the_coarse_level_solves_exactly_for_a_linear_function():
    matrix = MatrixMap(laplacian(1000, 0.1)).matrix
    real = np.arange(matrix.size) < 1000
    x = padded(np.linspace(0, 1, 1000), matrix.size)
    coarse = coarse_level(matrix, x[:, None], real)
    np.testing.assert_allclose(coarse(matrix @ (real + 2 * x)), real + 2 * x, atol=1e-6)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("drift", [0.0, 0.3], ids=["symmetric", "drifting"])
def test_several_fields_are_solved_with_a_matrix_and_its_transpose(drift, transpose):
    rng, count = np.random.default_rng(0), 900
    mass, b = rng.uniform(1, 2, count), rng.normal(size=(count, 2))
    matrix = laplacian(count, drift).scale(rows=1 / mass)
    x, steps = two_level_solve(MatrixMap(matrix), mass, np.arange(count)[:, None] / 9, b, transpose)
    np.testing.assert_allclose((matrix.T if transpose else matrix) @ x, b, atol=1e-7)
    assert (steps > 0) == (drift == 0)


@pytest.mark.slow
def test_iterations_hardly_grow_with_the_cloud():
    domain, steps = sbp.Domain([0, 0], [2, 1], ~sbp.Ball([0.6, 0.4], 0.2)), []
    for n in (40, 120):
        ops = sbp.operators(sbp.jittered_grid(domain, (2 * n, n), seed=0), domain, degree=2)
        matrix, exact = sbp.Diffusion(ops, 1.0).matrix, np.sin(5 * np.asarray(ops.nodes)).sum(1)
        x, count = two_level_solve(MatrixMap(matrix), ops.mass, ops.nodes, matrix @ exact, False)
        np.testing.assert_allclose(x, exact, atol=1e-8)
        steps.append(count)
    assert 0 < steps[1] < 1.5 * steps[0]
