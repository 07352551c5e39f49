"""The classical operators that the studies compare with, and their records."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.sparse.linalg import spsolve

from experiments.cases import conic_coefficients
from experiments.paper.classical import annulus_system, classical
from experiments.paper.existence import best_least_weight, conic_rule
from experiments.paper.overhang import mistaken_cells, overhang
from experiments.paper.study import Study, every

# The first weight and the second entry of D, as Mattsson and Nordström give them.
CORNERS = {
    1: (1 / 2, 1),
    2: (17 / 48, 59 / 34),
    3: (13649 / 43200, 104009 / 54596),
    4: (1498139 / 5080320, 5544277 / 5992556),
}


@pytest.mark.parametrize("p", CORNERS)
def test_the_classical_operators_sum_by_parts(p):
    (h, q), x = classical(p, 21), np.arange(21) / 20
    np.testing.assert_allclose(q + q.T, np.diag(np.eye(21)[-1] - np.eye(21)[0]), atol=1e-14)
    assert h.min() > 0
    np.testing.assert_allclose((h[0], q[0, 1] / h[0]), CORNERS[p], rtol=1e-9)
    for k in range(1, 2 * p + 1):
        rows = slice(None) if k <= p else slice(2 * p, -2 * p)
        np.testing.assert_allclose((20 * q @ x**k / h)[rows], k * x[rows] ** (k - 1), atol=1e-10)


def test_the_classical_scheme_converges():
    systems = (annulus_system(2, n) for n in (11, 21))
    coarse, fine = (np.sqrt(m @ (spsolve(a, b) - u) ** 2) for a, b, m, u in systems)
    assert np.log2(coarse / fine) > 2.7


@pytest.mark.parametrize("seed", range(8))
def test_the_rule_on_a_conic_integrates_polynomials(seed):
    (a, b), (points, weights) = conic_coefficients(seed), conic_rule(seed)

    def on_line(x):
        return 2 / 5 * x**2 * np.clip((1 - a * x**2) / b, 0, 1) ** 2.5

    wanted = quad(on_line, -1, 1, epsabs=1e-13, limit=200)[0]
    assert weights @ (points ** [2, 4]).prod(axis=1) == pytest.approx(wanted, rel=1e-6)


def test_the_best_least_weight_on_four_nodes():
    t, w = np.polynomial.legendre.leggauss(2)
    rule = np.array(list(itertools.product(t, t))), np.outer(w, w).ravel()
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=2)))
    assert best_least_weight(corners, rule, 1) == pytest.approx(1)
    # With every node to one side of the centre, some weight must be negative.
    assert best_least_weight(corners / 4 + 0.5, rule, 1) == pytest.approx(-1)


def test_the_overhang_of_a_quarter_circle():
    points, weights = overhang(np.array([0.5, -0.5]), 0.5, 1, 1)
    assert weights.sum() == pytest.approx(1 - np.pi / 4, rel=1e-3)
    assert weights @ points[:, 1] == pytest.approx(1 / 3 - 1 / 2)


def test_only_a_steep_level_set_hides_cut_cells():
    nodes = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    # The slope is at most 2 in the unit circle, which is all that the authors' test allows.
    assert not list(mistaken_cells(nodes, 1, 1, 1 / 16))
    cells = list(mistaken_cells(nodes, -3, 40, 1 / 16))
    assert cells
    for centre, half in cells:
        assert 0 < overhang(centre, half, -3, 40)[1].sum() < 2 * half**2


def test_a_study_resumes_after_a_torn_record(tmp_path):
    study, calls = Study(tmp_path, True, ["default"], math.inf), []

    def square(n):
        calls.append(n)
        return {"square": n * n}

    study.measured(square, every(n=[1, 2]))
    record = tmp_path / "square.jsonl"
    record.write_text(record.read_text()[:-3])
    assert [row["square"] for row in study.measured(square, every(n=[1, 2, 3]))] == [1, 4, 9]
    assert calls == [1, 2, 2, 3]
