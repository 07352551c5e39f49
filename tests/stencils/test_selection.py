"""Stencils on uneven clouds."""

import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import (
    annulus,
    exponential_problem,
    patched_square,
    spacing,
)
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.geometry.domain import host_geometry
from tests.identities import assert_sbp


@pytest.mark.slow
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


@pytest.mark.slow
def test_narrow_fits_keep_the_time_step_at_degree_4():
    """The radius times h is 27 here in release 0.1, whose fits were as wide as the rules."""

    def radius(seed):
        ops = sbp.operators(*annulus(12, seed)[:2], degree=4)
        return sbp.spectral_radius(exponential_problem(ops)) * spacing(ops)

    assert np.median([radius(seed) for seed in range(5)]) < 1.5 * 27


def test_the_metric_follows_a_stretched_lattice_and_leaves_an_even_one_alone():
    def metric(n):
        square = sbp.Domain([0, 0], [1, 1])
        cloud = Cloud(sbp.jittered_grid(square, n, seed=0), host_geometry(square), 2)
        return cloud.metric @ cloud.residual[:]

    assert (metric(30) == np.eye(2)).all(axis=(1, 2)).mean() > 0.9
    (across, _), (mixed, along) = np.median(metric((18, 54)), axis=0)
    assert across == pytest.approx(1, abs=0.01)
    assert abs(mixed) < 0.1
    assert 2 < along < 4


def test_nodes_on_too_few_lines_for_the_fit_are_refused():
    nodes = np.array([(x, y) for x in np.linspace(0.02, 0.98, 30) for y in (0.2, 0.5, 0.8)])
    with pytest.raises(sbp.InputError, match="too few lines"):
        sbp.plan(nodes, sbp.Domain([0, 0], [1, 1]), degree=3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("norm", "share"), [("barrier", 1 / 4), ("unconstrained", 1 / 40)])
def test_the_first_degree_rule_is_nearly_exact_on_squares(seed, norm, share):
    """It misses by a small share of what the midpoint rule on the same spacing would."""
    n, square = 20, sbp.Domain([0, 0], [1, 1])
    nodes = sbp.jittered_grid(square, n, seed=seed)
    ops = sbp.operators(nodes, square, degree=1, norm=norm)
    assert ops.integrate((nodes**2).sum(axis=1)) == pytest.approx(2 / 3, abs=share / (6 * n**2))
