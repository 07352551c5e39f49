"""The bound on the weights, and the margin that the nodes leave for it."""

from unittest.mock import Mock

import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import annulus, box_circle, conic
from jaxsbp.norm.feasibility import _maximise_margin
from jaxsbp.norm.plan import widen_at_large_multipliers
from tests.identities import assert_sbp


def test_large_multipliers_at_small_nodes_widen_their_stencils_first():
    v, multipliers = np.ones(100), np.full(100, 1.0)
    v[:10], multipliers[[0, 1, 50]] = 0.1, (150, 50, 40)
    planner = Mock()
    assert widen_at_large_multipliers(planner, multipliers, v, 2)
    assert list(np.flatnonzero(planner.widen_round.call_args.args[0])) == [0, 1]
    assert not widen_at_large_multipliers(planner, multipliers, np.ones(100), 2)


@pytest.mark.parametrize("norm", ["barrier", "lp"])
def test_min_weight_is_a_hard_bound(norm):
    nodes, domain, tau = box_circle(22)
    bound = tau * np.linspace(2, 6, len(nodes))
    ops = sbp.operators(nodes, domain, degree=2, norm=norm, min_weight=bound)
    assert (np.asarray(ops.mass) >= bound).all()
    with pytest.raises(sbp.InfeasibleNormError, match="min_weight"):
        sbp.operators(nodes, domain, degree=2, norm=norm, min_weight=11 * tau)


def test_default_lowers_its_bound_where_the_nodes_barely_allow_a_norm():
    # The mean of x is 1/2, so nodes that reach only 0.502 leave little weight for the rest.
    nodes = np.random.default_rng(0).uniform(size=(200, 2)) * [0.45, 1]
    nodes = np.vstack([nodes, [[0.502, 0.2], [0.502, 0.8]]])
    domain = sbp.Domain([0, 0], [1, 1])
    assert_sbp(sbp.operators(nodes, domain, degree=1), volume=1)
    with pytest.raises(sbp.InfeasibleNormError, match="repair_nodes"):
        sbp.operators(nodes[:-2], domain, degree=1)


@pytest.mark.slow
def test_the_papers_stencils_need_more_cells_on_a_thin_ellipse():
    nodes, domain, tau = conic(872, 37)
    options = {"degree": 2, "stencil": "paper", "norm": "lp", "min_weight": tau}
    with pytest.raises(sbp.InfeasibleNormError, match=r"may exist.*cut_size"):
        sbp.plan(nodes, domain, **options)
    assert sbp.operators(nodes, domain, cut_size=1 / 16, **options).mass.min() >= tau


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 21])
def test_the_linear_program_meets_its_bound_when_the_change_is_vast(seed):
    """The change y exceeds 10⁵ here. On the second cloud, the first solve misses the bound."""
    nodes, domain, tau = annulus(12, seed=seed, beta=4)
    ops = sbp.operators(nodes, domain, degree=4, stencil="paper", norm="lp", min_weight=tau)
    assert (np.asarray(ops.mass) >= tau).all()
    assert ops.mass.sum() == pytest.approx(3 * np.pi / 4, rel=1e-8)


@pytest.mark.parametrize("last", [0.51, 0.6, 0.9])
def test_the_margin_on_an_interval_matches_its_closed_form(last):
    """With m = t/n + excess, the mean of x reaches ½ at best with all excess on the last node."""
    x, v = np.linspace(0, last, 20)[:, None], np.full(20, 1 / 20)
    mass = np.linalg.lstsq(np.vstack([np.ones(20), x.T]), [1, 0.5])[0]
    margin = (last - 0.5) / (last - x.mean())
    assert -_maximise_margin(x, mass, v, 1, np.inf).fun == pytest.approx(margin)
    for enough in (0.1, 0.4, 0.8):
        found = -_maximise_margin(x, mass, v, 1, enough).fun
        assert min(found, enough) == pytest.approx(min(margin, enough))


@pytest.mark.parametrize("order", [1, 3, 5])
def test_the_margin_does_not_depend_on_the_sample_that_its_program_starts_from(order, monkeypatch):
    x, v = np.random.default_rng(order).random((600, 2)) ** 1.3, np.full(600, 1 / 600)
    mass = v * (1 + 3 * np.cos(3 * x[:, 0]) * x[:, 1])
    whole = _maximise_margin(x, mass, v, order, np.inf)
    monkeypatch.setattr("jaxsbp.norm.feasibility.NODES_AT_ONCE", 16)
    assert _maximise_margin(x, mass, v, order, np.inf).fun == pytest.approx(whole.fun, abs=1e-7)
