"""Nodes that follow the boundary, for every kind of shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.geometry.domain import host_geometry
from tests.shapes import square, star

FIRST = 1e-3
TETRAHEDRON = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0]])


def depth(domain, nodes):
    geometry = host_geometry(domain)
    return geometry.depth(np.asarray(nodes) - geometry.origin)


def ellipse(x, t):
    return 1 - ((x[0] - 0.5 - 0.05 * t) / 0.25) ** 2 - ((x[1] - 0.5) / (0.15 + 0.03 * t)) ** 2


def cylinder(t):
    return square(~sbp.Ball(jnp.array([0.35 + 0.1 * t, 0.5]), 0.12 + 0.05 * t, name="wall"))


def level_set(t):
    return square(~sbp.LevelSet(ellipse, t, name="wall"))


def cavity(t):
    return square(sbp.Box([0.1, 0.1], jnp.array([0.7 + 0.1 * t, 0.9 - 0.1 * t]), name="wall"))


def airfoil(t):
    return square(~sbp.naca("2418", chord=0.5, angle=8 * t, position=(0.2, 0.5), name="wall"))


def flower(t):
    return square(~sbp.Spline(star(20, 0.1 + 0.1 * t), name="wall"))


def seam(t):
    hole = sbp.Ball(jnp.array([0.95 + 0.1 * t, 0.5]), 0.2)
    return sbp.Domain([0, 0], jnp.array([1 + 0.1 * t, 1]), ~hole, periodic=(True, False))


def interval(t):
    return sbp.Domain([0], [1], ~sbp.Ball([0.4], 0.1 + 0.05 * t))


def tetrahedron(t):
    vertices = TETRAHEDRON + 0.05 * t * np.random.default_rng(0).normal(size=(4, 3))
    solid = sbp.Polyhedron(vertices, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    return sbp.Domain([-0.2] * 3, [1.2] * 3, solid)


slow = pytest.mark.slow
KINDS = [cylinder, interval]
KINDS += [pytest.param(m, marks=slow) for m in (level_set, cavity, airfoil, seam, tetrahedron)]


@pytest.mark.parametrize("make", KINDS)
def test_nodes_stay_put_then_follow_smoothly_and_stay_inside(make):
    nodes = sbp.generate_nodes(make(0.0), 40 if make is interval else 200, seed=0)
    plan = sbp.plan(nodes, make(0.0), degree=2)

    def carried(t):
        return sbp.carry_nodes(plan, nodes, make(t))

    assert np.array_equal(carried(0.0), nodes)
    far = carried(1.0)
    assert make(1.0).contains(far).all()
    assert np.abs(far - nodes).max() > 0.01
    sbp.plan(far, make(1.0), degree=2)
    rate = jax.jvp(carried, (0.0,), (1.0,))[1]
    np.testing.assert_allclose(rate, (carried(1e-4) - carried(-1e-4)) / 2e-4, atol=1e-8)


@slow
@pytest.mark.parametrize("make", [cylinder, level_set, cavity, airfoil, flower])
def test_a_layer_keeps_its_heights_over_a_move_of_many(make):
    nodes = sbp.generate_nodes(make(0.0), 1300, layers={"wall": (FIRST, 1.4)}, seed=0)
    moved = sbp.carry_nodes(sbp.plan(nodes, make(0.0), degree=2), nodes, make(1.0))
    before = depth(make(0.0), nodes)
    change = np.abs(depth(make(1.0), moved) - before) / (FIRST + before)
    low = (before < 3 * FIRST) & (depth(square(), nodes) > 0.05)
    assert low.sum() > 50
    assert np.quantile(change[low], 0.9) < 0.05
    # The fan round a corner is strained, since it cannot keep its distance from both walls.
    assert make in (cavity, airfoil) or change[low].max() < 0.05


def test_a_disc_carries_its_nodes_as_a_similar_figure_under_jit_and_vmap():
    def disc(t):
        return square(sbp.Ball(0.5 + 0.02 * t * np.array([1, -1]), 0.4 * (1 + 0.05 * t)))

    nodes, times = sbp.generate_nodes(disc(0.0), 200, seed=0), np.array([-1.0, 1.0])
    plan = sbp.plan(nodes, disc(0.0), degree=2)
    carry = jax.jit(jax.vmap(lambda plan, t: sbp.carry_nodes(plan, nodes, disc(t)), (None, 0)))
    similar = nodes + times[:, None, None] * (0.02 * np.array([1, -1]) + 0.05 * (nodes - 0.5))
    # The moves reach 0.04, and only nodes near the wall depart from the harmonic ones.
    np.testing.assert_allclose(carry(plan, times), similar, atol=2e-3)


def test_other_shapes_and_lost_nodes_are_refused():
    nodes = sbp.generate_nodes(cylinder(0.0), 200, seed=0)
    plan = sbp.plan(nodes, cylinder(0.0), degree=2)
    with pytest.raises(sbp.InputError, match="same shapes"):
        sbp.carry_nodes(plan, nodes, square())
    with pytest.raises(sbp.InputError, match="200 nodes, not 199"):
        sbp.carry_nodes(plan, nodes[1:], cylinder(0.1))
    with pytest.raises(sbp.InputError, match="could not be carried.*shorter stages"):
        sbp.carry_nodes(plan, nodes, cylinder(8.0))
