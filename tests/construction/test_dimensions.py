"""The same construction in 1D and 3D, and on uneven clouds."""

from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import annulus, exponential_problem, patched_square, spacing, steady_error
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.geometry.domain import host_geometry
from jaxsbp.norm.plan import widen_at_large_multipliers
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


def test_the_volume_follows_the_radius_of_a_ball():
    def domain(radius):
        return cube(~sbp.Ball([0.5] * 3, radius))

    nodes = sbp.jittered_grid(domain(0.25), 8, seed=0)
    plan = sbp.plan(nodes, domain(0.25), degree=1)
    slope = jax.jvp(lambda r: sbp.build(plan, nodes, domain(r)).mass.sum(), (0.25,), (1.0,))[1]
    assert slope == pytest.approx(-np.pi / 4, abs=1e-8)


@pytest.mark.parametrize("case", [annulus(9, beta=4), patched_square(12)], ids=["ring", "patch"])
@pytest.mark.parametrize("degree", [1, 2])
def test_uneven_clouds_keep_their_time_step(case, degree):
    ops = sbp.operators(case.nodes, case.domain, degree=degree)
    assert_sbp(ops)
    assert sbp.spectral_radius(exponential_problem(ops)) * spacing(ops) < 200


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_fit_to_nodes_in_line_does_not_set_the_time_step(seed):
    ops = sbp.operators(*annulus(9, seed, beta=4)[:2], degree=1)
    assert sbp.spectral_radius(exponential_problem(ops)) * spacing(ops) < 50


def test_large_multipliers_at_small_nodes_widen_their_stencils_first():
    v, multipliers = np.ones(100), np.full(100, 1.0)
    v[:10], multipliers[[0, 1, 50]] = 0.1, (150, 50, 40)
    selection = Mock(dim=2, first=3, tapered=True, holding=np.flatnonzero)
    assert widen_at_large_multipliers(selection, multipliers, v)
    assert list(selection.widen.call_args.args[0]) == [0, 1]
    assert not widen_at_large_multipliers(selection, multipliers, np.ones(100))


def test_the_metric_follows_a_stretched_lattice_and_leaves_an_even_one_alone():
    def metric(n):
        square = sbp.Domain([0, 0], [1, 1])
        return Cloud(sbp.jittered_grid(square, n, seed=0), host_geometry(square), 2).metric

    assert (metric(30) == np.eye(2)).all(axis=(1, 2)).mean() > 0.9
    (across, _), (mixed, along) = np.median(metric((18, 54)), axis=0)
    assert across == pytest.approx(1, abs=0.01)
    assert abs(mixed) < 0.1
    assert 2 < along < 4


def test_nodes_on_too_few_lines_for_the_fit_are_refused():
    nodes = np.array([(x, y) for x in np.linspace(0.02, 0.98, 30) for y in (0.2, 0.5, 0.8)])
    with pytest.raises(sbp.InputError, match="too few lines"):
        sbp.plan(nodes, sbp.Domain([0, 0], [1, 1]), degree=3)
