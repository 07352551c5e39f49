"""The same construction in 1D and 3D, and on uneven clouds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import exponential_problem, steady_error
from tests.identities import assert_sbp
from tests.shapes import SOLIDS, cube


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_an_interval_with_a_gap(degree):
    domain = sbp.Domain([0], [1], ~sbp.Ball([0.5], 0.1))
    errors = np.zeros((2, 4))
    for level, seed in np.ndindex(errors.shape):
        nodes = sbp.jittered_grid(domain, 60 * 4**level, seed=seed)
        ops = sbp.operators(nodes, domain, degree=degree)
        errors[level, seed] = steady_error(exponential_problem(ops))
    assert_sbp(ops, volume=0.8, surface=4)
    coarse, fine = np.log(errors).mean(axis=1)
    assert (coarse - fine) / np.log(4) > degree + 0.6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cube less a ball", "torus", "cut cylinder"])
def test_solids(name):
    shape, volume, surface = SOLIDS[name]()
    nodes = sbp.jittered_grid(cube(shape), 12 if name == "torus" else 8, seed=0)
    assert_sbp(sbp.operators(nodes, cube(shape), degree=1), volume=volume, surface=surface)


def test_a_linear_wave_crosses_a_cube_exactly():
    shape = SOLIDS["cube less a ball"]()[0]
    nodes, a = sbp.jittered_grid(cube(shape), 8, seed=0), np.array([1.0, 0.5, -0.25])
    ops = sbp.operators(nodes, cube(shape), degree=1)
    problem = sbp.Advection(ops, a, inflow=lambda x, t: jnp.sum(x - a * t))
    u = sbp.rk4(problem, nodes.sum(axis=1), 0.2).u
    np.testing.assert_allclose(u, (nodes - 0.2 * a).sum(axis=1), atol=1e-9)


@pytest.mark.slow
def test_the_volume_follows_the_radius_of_a_ball():
    def domain(radius):
        return cube(~sbp.Ball([0.5] * 3, radius))

    nodes = sbp.jittered_grid(domain(0.25), 8, seed=0)
    plan = sbp.plan(nodes, domain(0.25), degree=1)
    slope = jax.jvp(lambda r: sbp.build(plan, nodes, domain(r)).mass.sum(), (0.25,), (1.0,))[1]
    assert slope == pytest.approx(-np.pi / 4, abs=1e-8)
