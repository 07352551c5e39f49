import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from tests.shapes import square

STRIP = sbp.Domain([0, 0], [1, 1e-3])


def per_row(share, rows):
    """How many nodes lie in each of the equal bins through a thickness."""
    return np.histogram(share, rows, (0, 1))[0]


@pytest.mark.parametrize(("degree", "rows"), [(None, 4), (1, 2), (4, 8)])
def test_a_strip_gets_two_rows_for_each_degree(degree, rows):
    nodes = sbp.generate_nodes(STRIP, 240, degree=degree, seed=0)
    assert nodes.shape == (240, 2)
    assert STRIP.contains(nodes).all()
    assert per_row(nodes[:, 1] / 1e-3, rows) == pytest.approx(240 / rows, abs=3)
    assert np.diff(np.sort([0, *nodes[:, 0], 1])).max() < 1.5 * rows / 240


def test_a_curved_shell_gets_rows():
    centre = [0.5] * 3
    shell = sbp.Domain([0] * 3, [1] * 3, sbp.Ball(centre, 0.45) - sbp.Ball(centre, 0.43))
    radius = np.linalg.norm(sbp.generate_nodes(shell, 1600, seed=0) - 0.5, axis=1)
    assert per_row((radius - 0.43) / 0.02, 4) == pytest.approx(400, abs=20)


def test_a_rod_gets_rows_both_ways():
    nodes = sbp.generate_nodes(sbp.Domain([0, 0, 0], [1, 0.02, 0.005]), 480, seed=0)
    counts = np.histogram2d(nodes[:, 1] / 0.02, nodes[:, 2] / 0.005, 4, [(0, 1)] * 2)[0]
    assert counts == pytest.approx(30, abs=5)


def test_a_fin_gets_rows_only_if_a_degree_is_given():
    domain = square(sbp.Ball([0.3, 0.5], 0.28) | sbp.Box([0.3, 0.495], [0.95, 0.505]))
    plain, nodes = (sbp.generate_nodes(domain, 400, degree=p, seed=0) for p in (None, 3))
    assert (plain[:, 0] > 0.65).sum() < 30
    assert per_row((nodes[nodes[:, 0] > 0.65, 1] - 0.495) / 0.01, 6).min() >= 8


def test_a_degree_changes_nothing_where_nothing_is_thin():
    plain, given = (sbp.generate_nodes(square(), 40, degree=p, seed=0) for p in (None, 2))
    assert np.array_equal(plain, given)


def test_too_few_nodes_for_a_plate_are_counted():
    with pytest.warns(sbp.AccuracyWarning, match=r"too thin.*at least \d+ nodes"):
        assert len(sbp.generate_nodes(STRIP, 20, seed=0)) == 20
    with pytest.raises(sbp.InputError, match="8 rows") as error:
        sbp.generate_nodes(STRIP, 20, degree=4, seed=0)
    needed = int(re.findall(r"at least (\d+)", str(error.value))[0])
    assert per_row(sbp.generate_nodes(STRIP, needed, degree=4, seed=0)[:, 1] / 1e-3, 8).min() >= 8


@pytest.mark.parametrize("heights", [[0.5], [0, 1]])
def test_repair_fills_a_plate_or_says_what_it_takes(heights):
    nodes = np.stack(np.meshgrid(np.linspace(0, 1, 40), heights), -1).reshape(-1, 2) * [1, 1e-3]
    with pytest.raises(sbp.InfeasibleNormError, match="4 rows") as error:
        sbp.repair_nodes(nodes, STRIP, degree=2, add=False)
    mended = sbp.repair_nodes(nodes, STRIP, degree=2)
    assert f"takes {len(mended) - len(nodes)} more nodes" in str(error.value)
    assert np.array_equal(mended[: len(nodes)], nodes)
    assert per_row(mended[:, 1] / 1e-3, 4) == pytest.approx(40, rel=0.25)
    ops = sbp.operators(mended, STRIP, degree=2)
    assert ops.integrate(jnp.exp(mended[:, 1] / 1e-3)) == pytest.approx(1e-3 * (np.e - 1), rel=1e-3)


def test_repair_leaves_a_well_stretched_cloud():
    stretched = sbp.jittered_grid(STRIP, 12, seed=0)
    for nodes in (stretched, sbp.generate_nodes(STRIP, 160, seed=0)):
        assert np.array_equal(sbp.repair_nodes(nodes, STRIP, degree=2), nodes)
