"""RK4 against closed forms: order, snapshots, derivatives, and what it refuses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsbp.errors import InputError, SolverError
from jaxsbp.solvers import rk4
from tests.finite_differences import Own, line

jax.config.update("jax_enable_x64", True)

N = 32
OPS = line(N)
ONES = np.ones(N)
WAVE = np.exp(np.sin(2 * np.pi * np.arange(N) / N))
# u = exp(sin t).
PULSING = Own(OPS, lambda t, u: jnp.cos(t) * u)
# Periodic central differences, with eigenvalues up to ±i.
CENTRAL = Own(OPS, lambda t, u: (jnp.roll(u, 1, 0) - jnp.roll(u, -1, 0)) / 2)


def test_fourth_order():
    errors = [rk4(PULSING, ONES, 2.0, steps=n).u[0] - np.exp(np.sin(2)) for n in (40, 80)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


def test_default_step():
    solution = rk4(CENTRAL, WAVE, 200.0)
    assert 100 <= solution.steps <= 101
    assert solution.snapshots.shape == (0, N)
    assert repr(solution) == f"Solution(steps={solution.steps}, shape=(32,), snapshots=0)"


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_snapshots_in_any_order(transform):
    times = np.array([2.0, 1.2345, 1.0, 1.5, 1.2345])
    run = transform(lambda u, times: rk4(PULSING, u, 2.0, t0=1.0, steps=100, save_at=times))
    solution = run(np.full((N, 2), np.exp(np.sin(1))), times)
    np.testing.assert_array_equal(solution.times, times)
    np.testing.assert_allclose(solution.snapshots[:, 3, 1], np.exp(np.sin(times)), rtol=1e-10)
    np.testing.assert_array_equal(solution.snapshots[0], solution.u)
    assert solution.steps == 101


def test_times_on_the_grid_add_no_steps():
    assert rk4(PULSING, ONES, 0.3, steps=30, save_at=0.1 * np.arange(4)).steps == 30


def test_run_of_no_length():
    solution = rk4(PULSING, WAVE, 0.0, save_at=[0.0])
    np.testing.assert_array_equal(solution.snapshots, [WAVE])
    assert solution.steps == 0


def test_progress_bar(capsys):
    quiet = rk4(PULSING, ONES, 1.0, steps=50)
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal(rk4(PULSING, ONES, 1.0, steps=50, progress=True).u, quiet.u)
    assert "50/50" in capsys.readouterr().err


def test_derivatives():
    def loss(x):
        a, start, end, middle = x
        solution = rk4(Own(OPS, lambda t, u: a * u), start * ONES, end, steps=90, save_at=[middle])
        return solution.u[0] + solution.snapshots[0, 0]

    def exact(x):
        return x[1] * (jnp.exp(x[0] * x[2]) + jnp.exp(x[0] * x[3]))

    points = np.array([[-0.7, 2.0, 1.0, 0.37], [0.4, 1.0, 1.0, 1.0]])
    expected = jax.jit(jax.vmap(jax.grad(exact)))(points)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(points), expected, rtol=1e-7)
    np.testing.assert_allclose(jax.jvp(loss, (points[0],), (np.ones(4),))[1], expected[0].sum())


def test_reverse_mode_keeps_few_states_and_exports_for_cuda():
    ops = line(1000)

    def loss(a, u):
        problem = Own(ops, lambda t, u: a * jnp.sin(u))
        return rk4(problem, u, 1.0, steps=10_000, save_at=[0.3, 0.6]).snapshots.sum()

    slope = jax.jit(jax.grad(loss, (0, 1)))
    memory = slope.lower(1.0, ops.mass).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 300 * ops.mass.nbytes
    exported = jax.export.export(slope, platforms=["cuda"])(1.0, ops.mass)
    assert "callback" not in exported.mlir_module()


def test_step_beyond_the_stable_one():
    rk4(CENTRAL, WAVE, 28.0, steps=10)
    with pytest.raises(SolverError, match="from 10 to 15"):
        rk4(CENTRAL, WAVE, 29.0, steps=10)


@pytest.mark.xla_defaults
@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_traced_run_is_right_or_nan(scale):
    """Waves with eigenvalues up to ±i, in units that make the Jacobian far from normal."""

    def rhs(t, u):
        return CENTRAL.rhs(t, u[:, ::-1]) * jnp.array([scale, 1 / scale])

    def energy(dt):
        u = rk4(Own(OPS, rhs), np.stack([0 * WAVE, WAVE], 1), 300 * dt, steps=300).u
        return jnp.sum((u / jnp.array([scale, 1])) ** 2) / np.sum(WAVE**2)

    steps = np.array([0.1, 1.0, 2.0, 2.5, 2.9, 3.0, 4.0, 50.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(energy)))(steps)
    assert (values[:4] <= 1).all() and np.isfinite(slopes[:4]).all()
    assert np.isnan(values[4:]).all() and np.isnan(slopes[4:]).all()


def test_an_unstable_mode_is_caught_while_it_is_smaller_than_the_state():
    """The mode with dt λ = 3i grows by half in each step, from 1e-8 to about 1e-3."""
    u0 = ONES + 1e-8 * np.sin(np.pi / 2 * np.arange(N))
    assert np.isnan(jax.jit(lambda u: rk4(CENTRAL, u, 90.0, steps=30).u)(u0)).all()


def test_a_stiff_mode_that_decays_is_no_false_steady_state():
    assert abs(rk4(Own(OPS, lambda t, u: -2.5 * u), ONES, 20.0, steps=20).u).max() < 1e-3


def test_one_huge_traced_step():
    assert np.isnan(jax.jit(lambda u: rk4(CENTRAL, u, 100.0, steps=1).u)(WAVE)).all()


@pytest.mark.parametrize(
    ("rhs", "t_final", "exact"),
    [
        (lambda t, u: u + 1, 30.0, np.expm1(30)),
        (lambda t, u: jnp.where(t > 10, 1.0, 0.0) - u, 400.0, 1.0),
        (lambda t, u: 1 - 5 * u, 100.0, 0.2),
    ],
    ids=["growth", "switched on", "settles"],
)
def test_growth_from_zero_is_not_refused(rhs, t_final, exact):
    np.testing.assert_allclose(rk4(Own(OPS, rhs), 0 * ONES, t_final, steps=250).u, exact, 1e-4)


def test_default_step_follows_a_growing_radius():
    problem = Own(OPS, lambda t, u: 100 - u**2)
    np.testing.assert_allclose(rk4(problem, 0 * ONES, 10.0).u, 10, rtol=1e-8)


@pytest.mark.parametrize("width", [20.0, 0.2], ids=["sampled", "between samples"])
@pytest.mark.parametrize("where", [ONES, np.arange(N) == 5], ids=["everywhere", "at one node"])
def test_default_step_survives_a_peak_of_the_radius(where, width):
    """u = cos(t / 50) attracts at the rate 1, and for a while at up to 40."""

    def rhs(t, u):
        rate = 1 + 39 * where * jnp.exp(-(((t - 190) / width) ** 2))
        return rate * (jnp.cos(t / 50) - u) - jnp.sin(t / 50) / 50

    times = np.linspace(185, 200, 16)
    run = rk4(Own(OPS, rhs), ONES, 400.0, save_at=times)
    np.testing.assert_allclose(run.snapshots[:, 5], np.cos(times / 50), atol=1e-2)


@pytest.mark.parametrize("steps", [None, 100])
def test_blow_up(steps):
    with pytest.raises(SolverError, match=r"blew up by t = 1\."):
        rk4(Own(OPS, lambda t, u: u**2), ONES, 2.0, steps=steps)


def test_weights_that_are_not_positive():
    problem = eqx.tree_at(lambda p: p.ops.mass, PULSING, np.where(np.arange(N) == 5, -0.01, 1))
    with pytest.raises(InputError, match="nodes 5 are not positive"):
        rk4(problem, ONES, 1.0)
    assert np.isnan(eqx.filter_jit(rk4)(problem, ONES, 1.0, steps=4).u).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u0": np.ones((2, N))}, "32 nodes"),
        ({"u0": None}, "initial state"),
        ({"u0": np.nan * ONES}, "NaN"),
        ({"t_final": np.inf}, "infinity"),
        ({"t_final": [1.0, 2.0]}, "one number"),
        ({"t0": 2.0}, "before t0"),
        ({"steps": 0}, "whole number"),
        ({"steps": 2.5}, "whole number"),
        ({"save_at": [0.5, 1.1]}, "1.1, outside"),
        ({"save_at": 5}, "list of times"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        rk4(PULSING, **{"u0": ONES, "t_final": 1.0, **change})


def test_traced_run_needs_steps():
    with pytest.raises(InputError, match="Pass steps="):
        jax.grad(lambda a: rk4(Own(OPS, lambda t, u: a * u), ONES, 1.0).u[0])(1.0)
