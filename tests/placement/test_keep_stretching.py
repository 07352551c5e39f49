"""Nodes that move keep their wall layers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.geometry.domain import host_geometry
from jaxsbp.placement.following import Follower
from jaxsbp.placement.parameters import Parametrisation
from jaxsbp.placement.stretch import Stretch
from tests.shapes import square

FIRST, LAYER = 1e-3, {"wall": (1e-3, 1.4)}


def depth(domain, nodes):
    geometry = host_geometry(domain)
    return geometry.depth(nodes - geometry.origin)


def cylinder(t):
    return square(~sbp.Ball([0.35 + 0.2 * t, 0.5], 0.12 + 0.05 * t, name="wall"))


def cavity(t):
    return square(sbp.Box([0.1, 0.1], [0.7 + 0.2 * t, 0.9 - 0.2 * t], name="wall"))


def wedge(t):
    corners = np.array([[0.25, 0.4], [0.7, 0.45 + 0.05 * t], [0.25, 0.5]]) + [0, 0.1 * t]
    return square(~sbp.Polygon(corners, name="wall"))


@pytest.mark.slow
@pytest.mark.parametrize(("make", "count"), [(cylinder, 800), (cavity, 1300), (wedge, 1300)])
def test_rows_follow_a_wall_that_moves_a_hundred_first_heights(make, count):
    nodes = sbp.generate_nodes(make(0), count, layers=LAYER, seed=0)
    before, stretch = depth(make(0), nodes), Stretch.of(host_geometry(make(0)), nodes)
    follower = Follower(Parametrisation(make, 0.0), nodes, 1)
    nodes = follower.walk(follower.start, np.ones(1)).nodes
    change = np.abs(depth(make(1), nodes) - before) / (FIRST + before)
    # The fan round a tip turns with both of its walls, and so is strained a little.
    change = change[(before < 10 * FIRST) & stretch.layered]
    assert len(change) > 100
    assert np.quantile(change, 0.9) < 0.15
    assert make is wedge or change.max() < 0.01


@pytest.mark.slow
def test_a_shape_search_keeps_its_layer():
    def objective(ops):
        return (ops.mass.sum() - (1 - np.pi * 0.17**2)) ** 2

    nodes = sbp.generate_nodes(cylinder(0), 500, layers={"wall": (3e-3, 1.4)}, seed=0)
    best = sbp.optimize_shape(objective, cylinder, 0.0, nodes, degree=2, steps=6)
    t = best.params
    before = np.hypot(*(nodes - [0.35, 0.5]).T) - 0.12
    after = np.hypot(*(best.nodes - [0.35 + 0.2 * t, 0.5]).T) - (0.12 + 0.05 * t)
    assert best.params > 0.15
    low = before < 0.015
    assert after[low] == pytest.approx(before[low], rel=0.01, abs=1e-5)


@pytest.mark.slow
def test_a_node_search_keeps_its_layer():
    nodes = sbp.generate_nodes(square(), 400, layers={"y-": (1e-4, 1.5)}, seed=0)
    best = sbp.optimize_nodes(lambda ops: (ops.mass**2).sum(), nodes, square(), degree=2, steps=7)
    low = nodes[:, 1] < 3e-3
    assert best.history.min() < best.history[0]
    assert (np.abs(best.nodes - nodes).max(axis=1) < 1e-4 + 0.5 * nodes[:, 1])[low].all()


def test_repair_keeps_a_layer():
    nodes = sbp.generate_nodes(square(), 400, layers={"y-": (1e-4, 1.5)}, seed=0)
    nodes = nodes[nodes.sum(axis=1) < 1.3]
    with pytest.raises(sbp.InfeasibleNormError):
        sbp.plan(nodes, square(), degree=2)
    mended, low = sbp.repair_nodes(nodes, square(), degree=2), nodes[:, 1] < 3e-3
    moves = np.abs(mended[: len(nodes)] - nodes).max(axis=1)
    assert (moves < 1e-4 + 0.5 * nodes[:, 1])[low].all()


def test_a_stretched_box_is_repaired_as_the_square_is():
    strip, nodes = sbp.Domain([0, 0], [1, 1e-3]), sbp.jittered_grid(square(), 12, seed=0)
    nodes = nodes[nodes[:, 0] < 0.7] * [1, 1e-3]
    with pytest.raises(sbp.InfeasibleNormError):
        sbp.plan(nodes, strip, degree=2)
    mended = sbp.repair_nodes(nodes, strip, degree=2, add=False)
    assert sbp.operators(mended, strip, degree=2).mass.min() > 0
    assert np.median(np.abs(mended - nodes) / [1, 1e-3]) < 0.01


@pytest.mark.slow
def test_the_error_estimate_sees_into_a_layer():
    def exact(x):
        return jnp.exp(-x[1] / 2e-3) * jnp.cos(3 * x[0])

    def solve(ops):
        return jax.vmap(exact)(ops.nodes)

    nodes = sbp.generate_nodes(square(), 300, layers={"y-": (5e-4, 1.5)}, seed=0)
    ops = sbp.operators(nodes, square(), degree=2)
    estimate = sbp.error_estimator(solve, nodes, square(), degree=2)
    assert estimate(ops) == pytest.approx(ops.l2_error(solve(ops), exact), rel=0.25)
