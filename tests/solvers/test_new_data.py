"""A new function compiles little or nothing, and still gives its own results."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.solvers import runge_kutta
from tests.finite_differences import Own

SQUARE = sbp.Domain([0, 0], [1, 1])
ONES = np.ones(144)


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(sbp.jittered_grid(SQUARE, 12, seed=0), SQUARE, degree=2)


def carried(ops, k):
    """The steps are exact for u = 1 + k (x - t)."""
    return sbp.Advection(ops, [1.0, 0.0], inflow=lambda x, t: 1 + k * (x[0] - t))


def test_other_numbers_compile_nothing_and_another_formula_or_cloud_no_step(ops, compiled):
    def check(problem, k):
        x = np.asarray(problem.ops.nodes)[:, 0]
        run = sbp.rk4(problem, 1 + k * x, 0.1, save_at=[0.05])
        np.testing.assert_allclose(run.snapshots[0], 1 + k * (x - 0.05), atol=1e-10)

    check(carried(ops, 1.0), 1.0)
    compiled.clear()
    check(carried(ops, 2.0), 2.0)
    sbp.spectral_radius(carried(ops, 3.0))
    assert compiled == []
    check(sbp.Advection(ops, [1.0, 0.0], inflow=lambda x, t: 1 + (x[0] - t)), 1.0)
    check(carried(sbp.operators(sbp.jittered_grid(SQUARE, 13, seed=0), SQUARE, degree=2), 2.0), 2.0)
    assert not [name for name in compiled if "steps" in name or "expand" in name]


@pytest.mark.parametrize(
    "make",
    [
        lambda ops, k: sbp.Burgers(ops, [1.0, 0.0], inflow=1.0, source=lambda x, t: k),
        lambda ops, k: sbp.Advection(
            ops,
            lambda x, t: jnp.array([k * t, 1.0]),
            inflow=lambda x, t: 1 + k * t,
            source=lambda x, t: k,
        ),
    ],
    ids=["nonlinear", "unsteady"],
)
@pytest.mark.slow
def test_functions_inside_a_kernel_share_it_too(ops, make, compiled):
    for k in (1.0, 2.0):
        compiled.clear()
        u = np.asarray(sbp.rk4(make(ops, k), ONES, 1e-3, steps=2).u)
        assert np.median(u) == pytest.approx(1 + 1e-3 * k, abs=1e-6)
    assert compiled == []


@pytest.mark.slow
def test_implicit_steps_compile_nothing_for_other_numbers(ops, compiled):
    for k in (1.0, 2.0):
        compiled.clear()
        sbp.sdirk(carried(ops, k), ONES, 0.1, steps=1)
    assert compiled == []


@pytest.mark.parametrize("equation", ["advection", "diffusion"])
@pytest.mark.slow
def test_tables_of_loads_give_the_steps_of_rhs(ops, equation, monkeypatch):
    """Each chunk of four steps takes two tables, and the run starts far from t = 0."""
    monkeypatch.setattr(runge_kutta, "MAX_TABLE_STEPS", 3)

    def wave(x, t):
        return jnp.sin(x[1] - 40 * t)

    problem = sbp.Advection(ops, [1.0, 0.5], inflow=wave, source=wave)
    if equation == "diffusion":
        problem = sbp.Diffusion(ops, 0.01, dirichlet=wave, source=wave)
    found, wanted = (
        sbp.rk4(p, np.outer(ONES, [1, 2]), 100.1, t0=100.0, steps=16, save_at=[100.033])
        for p in (problem, Own(ops, lambda t, u: problem.rhs(t, u)))
    )
    np.testing.assert_allclose(found.u, wanted.u, atol=1e-10)
    np.testing.assert_allclose(found.snapshots, wanted.snapshots, atol=1e-10)


def test_each_run_reads_a_function_anew(ops):
    values = [1.0]
    problem = sbp.Advection(ops, [1.0, 0.0], inflow=lambda x, t: values[0] + 0 * t)
    for values[0] in (1.0, 2.0):
        np.testing.assert_allclose(sbp.rk4(problem, values[0] * ONES, 0.1).u, values[0])


def test_a_load_that_ignores_the_time_has_no_kernel_of_its_own(ops, compiled):
    for inflow in (lambda x, t: x[0] * x[1], lambda x, t: x[0] * x[1] * x[1]):
        compiled.clear()
        sbp.rk4(sbp.Advection(ops, [1.0, 0.0], inflow=inflow), ONES, 0.1)
    assert compiled == []


def test_a_function_that_needs_a_concrete_time_is_explained(ops):
    problem = sbp.Advection(ops, [1.0, 0.0], inflow=lambda x, t: math.cos(t))
    np.testing.assert_allclose(sbp.solve_steady(problem), 1)
    with pytest.raises(sbp.InputError, match="cannot be traced in time"):
        sbp.rk4(problem, ONES, 0.1)


def test_a_spacing_with_other_numbers_compiles_nothing(compiled):
    def share_on_the_left(k):
        nodes = sbp.generate_nodes(SQUARE, 50, spacing=lambda x: 1 + k * (x[0] - 0.5), seed=0)
        return (nodes[:, 0] < 0.5).mean()

    assert share_on_the_left(1.5) > 0.6
    compiled.clear()
    assert share_on_the_left(-1.5) < 0.4
    assert compiled == []
