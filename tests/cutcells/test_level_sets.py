"""Level sets with integer parameters, steep sides, sharp kinks, or no value beyond the box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from tests.shapes import square

POINTS = np.random.default_rng(0).uniform(size=(50, 2))


def distance(x):
    return jnp.linalg.norm(x - 0.5) - 0.25


def planned(shape):
    nodes = sbp.jittered_grid(square(shape), 16, seed=0)
    return sbp.plan(nodes, square(shape), degree=1), nodes


def measures_and_slopes(make, value):
    plan, nodes = planned(make(value))

    def measures(value):
        ops = sbp.build(plan, nodes, square(make(value)))
        return jnp.stack([ops.mass.sum(), ops.boundary.weights.sum()])

    return jax.jvp(measures, (value,), (1.0,))


@pytest.mark.parametrize(
    ("fn", "params"),
    [
        (lambda x, k: x[k] - 0.5, [1]),
        (lambda x, n: sum(k * x[k] for k in range(n)) - 0.5, [np.int64(2)]),
        (lambda x, axes: x[axes] @ jnp.array([1, 0]) - 0.5, [[1, 0]]),
        (lambda x, flip: x[1] - 0.5 if flip else x[0], [True]),
        (lambda x, p: 2 * x[p["axis"]] - p["height"], [{"axis": 1, "height": 1}]),
    ],
)
def test_integers_serve_as_indices_counts_and_switches(fn, params):
    contains = square(sbp.LevelSet(fn, *params)).contains(POINTS)
    assert np.array_equal(contains, POINTS[:, 1] > 0.5)


@pytest.mark.slow
def test_a_whole_exponent_is_constant_and_other_integers_are_differentiable():
    def hole(x, radius, scale, n):
        return ((scale * x - 1) ** n).sum() - (scale * radius) ** n

    assert [a.dtype for a in jax.tree.leaves(sbp.LevelSet(hole, 0.25, 2, 2))] == [float] * 2
    _, slopes = measures_and_slopes(lambda radius: sbp.LevelSet(hole, radius, 2, 2), 0.25)
    np.testing.assert_allclose(slopes, [-np.pi / 2, 2 * np.pi], atol=1e-7)


def test_a_level_set_needs_no_value_beyond_the_box():
    shape = sbp.LevelSet(lambda x: x[1] - 0.5 + 0.3 * (1 - x[0]) ** 2.5 + 0.1 * x[0] ** 2.5)
    ops = sbp.build(*planned(shape), square(shape))
    assert ops.mass.sum() == pytest.approx(0.5 + 0.4 / 3.5, abs=1e-9)


def test_samples_may_be_zero_along_the_box():
    for values in ([[0, 0], [1, 1]], np.indices((4, 4))[0]):
        assert square(sbp.SampledLevelSet(values, [0, 0], [1, 1])).contains(POINTS).all()


@pytest.mark.slow
def test_a_steep_level_set_is_placed_in_one_round(monkeypatch):
    monkeypatch.setattr("jaxsbp.cutcells.plan.MAX_ROUNDS", 1)
    shape = sbp.LevelSet(lambda x: jnp.tanh(1e4 * distance(x)))
    ops = sbp.build(*planned(shape), square(shape))
    assert ops.mass.sum() == pytest.approx(1 - np.pi / 16, abs=1e-12)


@pytest.mark.parametrize("squash", [lambda d: jnp.tanh(1e6 * d), lambda d: jnp.maximum(d, 0)])
def test_a_level_set_with_no_slope_is_refused(squash):
    with pytest.raises(sbp.InputError, match="too steep, or is flat"):
        planned(sbp.LevelSet(lambda x: squash(distance(x))))


def wedge(x, shift, slope):
    y = x - jnp.array([0.3 + shift, 0.47])
    return jnp.maximum(jnp.abs(y[1]) - slope * y[0], y[0] - 0.45)


@pytest.mark.slow
def test_kinks_at_both_ends_of_an_edge_follow_the_shape():
    _, slopes = measures_and_slopes(lambda shift: sbp.LevelSet(wedge, shift, 0.1), 0.0)
    np.testing.assert_allclose(slopes, 0, atol=1e-6)


def cusp(x):
    y = x - jnp.array([0.2, 0.47])
    return y[1] ** 2 - 3 * y[0] ** 3 * (0.6 - y[0])


@pytest.mark.parametrize(
    ("shape", "place"),
    [
        (sbp.LevelSet(wedge, 0.0, 0.02), "0.300"),
        pytest.param(sbp.LevelSet(cusp), "0.200", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_tip_that_cannot_follow_the_shape_is_reported(shape, place):
    with pytest.warns(sbp.AccuracyWarning, match=rf"kink or cusp at \({place}.*\(1 in all\)"):
        planned(shape)
