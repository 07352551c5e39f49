import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle, conic
from experiments.repair import outcome

HOLED = box_circle(4).domain
VOLUME = 1 - np.pi / 16


def mass(nodes, domain=HOLED, degree=2, **options):
    return np.asarray(sbp.operators(nodes, domain, degree=degree, **options).mass)


@pytest.mark.slow
def test_coarse_conics_are_repaired_by_short_moves():
    good, by_moving, repaired, growth, shift = np.transpose(
        [outcome(conic(seed, 37), 4) for seed in range(2)]
    )
    assert not good.all()
    assert repaired.all() and by_moving.all()
    assert np.median(growth) <= 0.1
    assert np.median(shift) < 0.25


def test_a_good_cloud_is_unchanged():
    nodes = sbp.generate_nodes(HOLED, 200, seed=0)
    assert np.array_equal(sbp.repair_nodes(nodes, HOLED, degree=2), nodes)


def test_a_bare_corner_is_mended_by_a_few_nodes():
    nodes = sbp.generate_nodes(HOLED, 36, seed=0)
    nodes = nodes[nodes.sum(axis=1) > 0.7]
    with pytest.raises(sbp.InfeasibleNormError, match="repair_nodes"):
        mass(nodes)
    mended = sbp.repair_nodes(nodes, HOLED, degree=2, add=False)
    moves = np.linalg.norm(mended - nodes, axis=1)
    assert mass(mended).min() > 0
    assert np.median(moves) == 0
    assert moves.max() < 0.4


def test_nodes_on_too_few_lines_are_moved_off_them():
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 3), np.linspace(0, 1, 9)), -1).reshape(-1, 2)
    grid = grid[HOLED.contains(grid)]
    assert mass(sbp.repair_nodes(grid, HOLED, degree=2, add=False)).min() > 0


@pytest.mark.parametrize("count", [0, 3])
def test_too_few_nodes_are_topped_up_only_if_allowed(count):
    nodes = sbp.generate_nodes(HOLED, 3, seed=0)[:count]
    mended = sbp.repair_nodes(nodes, HOLED, degree=2)
    assert len(mended) == 10
    assert mass(mended).sum() == pytest.approx(VOLUME)
    with pytest.raises(sbp.InfeasibleNormError, match="add=True"):
        sbp.repair_nodes(nodes, HOLED, degree=2, add=False)


def test_an_empty_piece_gets_nodes_of_its_own():
    domain = sbp.Domain([0, 0], [1, 0.4], ~sbp.Ball([0.6, 0.2], 0.3))
    nodes = sbp.generate_nodes(domain, 80, seed=0)
    nodes = nodes[nodes[:, 0] < 0.6]
    mended = sbp.repair_nodes(nodes, domain, degree=2)
    assert np.array_equal(mended[: len(nodes)], nodes)
    assert (mended[len(nodes) :, 0] > 0.6).all()
    assert mass(mended, domain).min() > 0
    with pytest.raises(sbp.InfeasibleNormError, match="piece of the domain"):
        sbp.repair_nodes(nodes, domain, degree=2, add=False)


def test_bounds_for_each_node_are_met():
    nodes = sbp.jittered_grid(HOLED, 5, seed=0)
    least = np.random.default_rng(0).uniform(0.6, 0.9, len(nodes)) * VOLUME / len(nodes)
    mended = sbp.repair_nodes(nodes, HOLED, degree=2, min_weight=least, add=False)
    assert (mass(mended, min_weight=least) >= least).all()
    with pytest.raises(sbp.InfeasibleNormError, match="Lower min_weight"):
        sbp.repair_nodes(nodes, HOLED, degree=2, min_weight=5 * least)


def test_bad_input_is_not_repaired():
    nodes = sbp.jittered_grid(HOLED, 8, seed=0)
    for extra, message in (([0.5, 0.5], "outside"), (nodes[0], "coincide"), ([np.nan, 0], "NaN")):
        with pytest.raises(sbp.InputError, match=message):
            sbp.repair_nodes(np.vstack([nodes, extra]), HOLED, degree=2)
    with pytest.raises(sbp.InputError, match="min_weight"):
        sbp.repair_nodes(nodes, HOLED, degree=2, min_weight=-1.0)
