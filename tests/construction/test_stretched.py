"""Operators and equations on stretched clouds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.layers import RING, SQUARE, cylinder, flat_wall, graded_rows, ring_rows
from tests.identities import assert_sbp

slow = pytest.mark.slow
THIN = np.array([1, 1e-3])


def wave(x, t=0.0):
    return jnp.sin(2 * x[0] - x[1])


def wave_errors(ops):
    """The greatest errors of the wave in advection and in Poisson's equation."""
    carried = sbp.Advection(ops, [1.0, 2.0], inflow=wave)
    diffused = sbp.Diffusion(ops, 1.0, dirichlet=wave, source=lambda x, t: 5 * wave(x))
    exact = np.sin(np.asarray(ops.nodes) @ [2, -1])
    return [abs(sbp.solve_steady(problem) - exact).max() for problem in (carried, diffused)]


def assert_energy_cannot_grow(problem):
    mass = np.asarray(problem.ops.mass)
    rate = mass[:, None] * problem.matrix.to_scipy().toarray()
    scale = abs(np.diag(rate)) ** -0.5
    assert np.linalg.eigvalsh(scale[:, None] * (rate + rate.T) * scale).max() < 1e-9


def rows_of(first, growth, count):
    return np.append(0, first * np.cumsum(growth ** np.arange(count)))


@pytest.fixture(scope="module")
def layered():
    return sbp.operators(graded_rows((10, 50), 3e-5, 0), SQUARE, degree=2)


@pytest.mark.parametrize("degree", [2, *(pytest.param(p, marks=slow) for p in (1, 3, 4))])
def test_a_thin_box_is_the_square_in_other_units(degree):
    nodes = np.asarray(sbp.jittered_grid(SQUARE, 20, seed=degree))

    def results(extent):
        ops = sbp.operators(nodes * extent, sbp.Domain([0, 0], extent), degree=degree)
        data = {"velocity": extent * [1, 2], "dirichlet": lambda x, t: wave(x / extent)}
        mixed = sbp.Diffusion(ops, 0.1 * np.diag(extent**2), **data)
        burgers = sbp.Burgers(ops, extent * [1, 2]).rhs(0.0, np.sin(9 * nodes.sum(axis=1)))
        return ops.mass / extent.prod(), sbp.solve_steady(mixed), burgers

    for thin, square in zip(results(THIN), results(np.ones(2)), strict=True):
        np.testing.assert_allclose(thin, square, rtol=1e-6, atol=1e-8)


def test_a_layer_along_an_axis_keeps_the_identities_and_the_energy_estimate(layered):
    assert_sbp(layered, volume=1, surface=4)
    assert max(wave_errors(layered)) < 0.02
    assert_energy_cannot_grow(flat_wall().problem(layered))
    assert_energy_cannot_grow(sbp.Advection(layered, [1.0, -0.3]))


def test_a_flow_along_a_layer_has_the_time_step_of_the_long_spacing(layered):
    even = sbp.operators(sbp.jittered_grid(SQUARE, (10, 10), seed=0), SQUARE, degree=2)
    radii = [sbp.spectral_radius(sbp.Advection(ops, [1.0, 0.0])) for ops in (layered, even)]
    assert radii[0] < 5 * radii[1]


def test_a_field_is_interpolated_within_a_layer(layered):
    points = graded_rows((7, 23), 3e-5, 1)
    x, y = np.asarray(layered.nodes).T
    np.testing.assert_allclose(layered.interpolate(x * y, points), points.prod(axis=1), rtol=1e-6)


@slow
def test_euler_keeps_a_uniform_flow_and_its_entropy_on_a_layer(layered):
    state = sbp.Euler.state(np.ones(len(layered.mass)), [0.5, 0.0], 1.0)
    problem = sbp.Euler(layered, farfield=state[0], walls=["y-"])
    assert abs(layered.mass[:, None] * problem.rhs(0.0, state)).max() < 1e-12
    closed = sbp.Euler(layered)
    state *= 1 + 0.02 * np.random.default_rng(0).normal(size=state.shape)
    assert layered.integrate(jax.jvp(closed.entropy, (state,), (closed.rhs(0.0, state),))[1]) < 0


@slow
def test_a_curved_layer_keeps_the_identities_and_follows_its_wall():
    nodes = ring_rows((60, 24), 5e-3, 0)
    plan = sbp.plan(nodes, RING, degree=2)
    ops = sbp.build(plan, nodes, RING)
    assert_sbp(ops, volume=3 * np.pi, surface=6 * np.pi, tolerance=1e-8)
    assert_energy_cannot_grow(cylinder().problem(ops))

    def second_moment(radius):
        shape = sbp.Ball([0, 0], 2) & ~sbp.Ball([0, 0], radius, name="wall")
        moved = sbp.build(plan, radius * nodes, sbp.Domain([-2, -2], [2, 2], shape))
        return moved.integrate((moved.nodes**2).sum(axis=1))

    assert jax.grad(second_moment)(1.0) == pytest.approx(-2 * np.pi, rel=1e-7)


@slow
@pytest.mark.parametrize("layer", [flat_wall(), cylinder()], ids=["flat", "cylinder"])
def test_a_boundary_layer_converges_and_beats_an_even_cloud(layer):
    coarse, fine = (layer.error(layer.cloud(n, 0), 2) for n in (24, 44))
    assert np.log(coarse / fine) / np.log(44 / 24) > 2.5
    even = sbp.generate_nodes(layer.domain, len(layer.cloud(44, 0)), seed=0)
    assert layer.error(even, 2) > 10 * fine


@slow
def test_exact_rows_that_end_abruptly_below_a_coarse_grid():
    """Such are the meshes whose layer stops before its rows have grown to the outer spacing."""
    heights = np.append(rows_of(1e-5, 1.2, 36), np.linspace(0.07, 1, 20))
    nodes = np.stack(np.meshgrid(np.linspace(0, 1, 21), heights), axis=-1).reshape(-1, 2)
    ops = sbp.operators(nodes, SQUARE, degree=2)
    assert_sbp(ops, volume=1, surface=4)
    assert max(wave_errors(ops)) < 0.01


@slow
@pytest.mark.parametrize(("degree", "growth"), [(2, 1.3), (2, 1.5), (3, 1.3), (4, 1.2)])
def test_a_layer_of_exact_rows_resolves_a_boundary_layer(degree, growth):
    """In all but the first, the wall is within a stencil's radius of every row."""
    nodes = sbp.generate_nodes(SQUARE, 500, layers={"y-": (2e-4, growth)}, seed=0)
    ops = sbp.operators(nodes, SQUARE, degree=degree)
    suction = sbp.Diffusion(
        ops, 1e-3, velocity=[0, -1], dirichlet=lambda x, t: jnp.exp(-1e3 * x[1])
    )
    assert abs(sbp.solve_steady(suction) - np.exp(-1e3 * nodes[:, 1])).max() < 0.04


@slow
def test_a_layer_in_three_dimensions():
    cube = sbp.Domain([0] * 3, [1] * 3)
    nodes = np.array(sbp.jittered_grid(cube, (7, 7, 36), seed=0))
    nodes[:, 2] = 5e-4 * np.expm1(nodes[:, 2] * np.log1p(2e3))
    ops = sbp.operators(nodes, cube, degree=2)
    assert_sbp(ops, volume=1, surface=6)
    exact = np.exp(-nodes[:, 2] / 5e-3)
    assert abs(5e-3 * ops.derivative(exact, 2) + exact).max() < 0.05
