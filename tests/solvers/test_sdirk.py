"""The implicit method against closed forms."""

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from tests.finite_differences import Own, line


def test_sdirk_is_of_order_four_and_damps_stiff_modes():
    problem = Own(line(6), lambda t, u: -2 * t * u**2)
    errors = [abs(sbp.sdirk(problem, np.ones(6), 1.0, steps=n).u[0] - 0.5) for n in (8, 16)]
    assert np.log2(errors[0] / errors[1]) > 3.7
    assert abs(sbp.sdirk(Own(line(6), lambda t, u: -1e8 * u), np.ones(6), 1.0, steps=1).u[0]) < 1e-6


def test_sdirk_under_jit_and_grad():
    def final(rate, t):
        return sbp.sdirk(Own(line(6), lambda t, u: -rate * u), np.ones(6), t, steps=9).u[0]

    slopes = jax.jit(jax.grad(final, (0, 1)))(2.0, 0.5)
    np.testing.assert_allclose(slopes, [-0.5 / np.e, -2 / np.e], rtol=1e-5)


def test_a_stage_without_a_solution_is_reported():
    with pytest.raises(sbp.SolverError, match="step from t = 0 did not converge"):
        sbp.sdirk(Own(line(6), lambda t, u: u**2), np.ones(6), 8.0, steps=1)
