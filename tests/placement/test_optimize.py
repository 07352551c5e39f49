"""Nearly every test is at degree 2 round one round hole, so that they share their kernels."""

import itertools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.spatial import KDTree

import jaxsbp as sbp
from experiments import gradients, node_accuracy, shape_recovery, time_step
from experiments.cases import box_circle
from experiments.shape_recovery import GUESS, holed

DOMAIN = holed(GUESS)
NODES = sbp.generate_nodes(DOMAIN, 100, seed=0)


def huddle(ops):
    """Least where all nodes lie at the centre of the hole."""
    return ((ops.nodes - GUESS["center"]) ** 2).sum()


def weighted_volume(ops):
    return ops.integrate(1 + ops.nodes[:, 0] * ops.nodes[:, 1])


def optimize(objective=huddle, nodes=NODES, steps=3, **options):
    return sbp.optimize_nodes(objective, nodes, DOMAIN, degree=2, steps=steps, **options)


def fresh(objective, nodes, domain=DOMAIN):
    return float(objective(sbp.operators(nodes, domain, degree=2)))


@pytest.mark.slow
def test_a_curved_front_is_resolved_better():
    front = node_accuracy.curved()
    best, _, gain, _ = node_accuracy.Run(node_accuracy.curved, steps=14).gains(seed=0)
    assert gain > 1.8
    assert len(best.history) == 15
    assert front.fresh_error(best.nodes) == pytest.approx(best.history.min(), rel=1e-6)


def test_the_estimate_is_close_to_the_error():
    def exact(x):
        return jnp.sin(5 * x[1] - 2 * x[0])

    def solve(ops):
        return sbp.solve_steady(sbp.Advection(ops, [1.0, 0.4], inflow=lambda x, t: exact(x)))

    estimate = sbp.error_estimator(solve, NODES, DOMAIN, degree=1)
    error = fresh(lambda ops: ops.l2_error(solve(ops), exact), NODES)
    assert fresh(estimate, NODES) == pytest.approx(error, rel=0.2)


@pytest.mark.slow
def test_the_time_step_grows():
    step, error = time_step.gains(box_circle(12), degree=2, steps=6)
    assert step > 1.2
    assert error < 2


@pytest.mark.slow
def test_a_wild_optimiser_leaves_nodes_inside_apart_and_with_a_norm():
    pinned, nodes = [0, 7, -1], sbp.generate_nodes(DOMAIN, 24, seed=0)
    best = optimize(nodes=nodes, optimizer=optax.sgd(100.0), pinned=pinned, steps=3)
    assert best.history.min() < 0.9 * best.history[0]
    assert np.array_equal(best.nodes[pinned], nodes[pinned])
    assert DOMAIN.contains(best.nodes).all()
    assert KDTree(best.nodes).query(best.nodes, 2)[0][:, 1].min() > 1e-3
    assert fresh(lambda ops: np.min(np.asarray(ops.mass)), best.nodes) > 0


def test_the_default_respects_a_mask_and_is_silent_unless_asked(capsys):
    pinned = NODES[:, 0] < 0.5
    best = optimize(pinned=pinned, steps=7)
    assert np.array_equal((best.nodes == NODES).all(axis=1), pinned)
    assert capsys.readouterr().err == ""
    optimize(steps=1, progress=True)
    assert "1/1" in capsys.readouterr().err


@pytest.mark.slow
def test_steps_into_nan_are_shortened():
    wall = huddle(sbp.operators(NODES, DOMAIN, degree=2)) - 0.5
    best = optimize(lambda ops: jnp.sqrt(huddle(ops) - wall), optimizer=optax.adam(0.02))
    assert np.isfinite(best.history).all()
    assert best.history.min() < best.history[0]


def test_a_search_that_can_take_no_step_says_why():
    def only_here(ops):
        return huddle(ops) * jnp.where((ops.nodes == NODES).all(), 1, jnp.nan)

    with pytest.warns(sbp.AccuracyWarning, match="last 1 of 1 steps.*not finite"):
        best = optimize(only_here, steps=1)
    assert np.array_equal(best.nodes, NODES)


def test_an_error_in_the_objective_ends_the_search(monkeypatch):
    calls = itertools.count()

    def objective(ops):
        if next(calls):
            raise sbp.InputError("The user's own message")
        return huddle(ops)

    # Without jit the objective runs for every design, as it does when a plan changes its sizes.
    monkeypatch.setattr("jaxsbp.placement.objectives.kernel", lambda: lambda function: function)
    with pytest.raises(sbp.InputError, match="own message"):
        optimize(objective, steps=1)


def test_ctrl_c_returns_the_best_so_far():
    calls = itertools.count()

    def interrupted(ops):
        jax.debug.callback(lambda: signal.raise_signal(signal.SIGINT) if next(calls) == 2 else None)
        return huddle(ops)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        best = optimize(interrupted, steps=50, optimizer=optax.adam(1e-3))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert best.interrupted
    assert 1 < len(best.history) < 6
    assert fresh(huddle, best.nodes) == pytest.approx(best.history.min())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": lambda ops: ops.mass}, "real scalar"),
        ({"objective": lambda ops: None}, "real scalar"),
        ({"objective": lambda ops: float(ops.mass[0])}, "jax.numpy"),
        ({"objective": lambda ops: jnp.nan * huddle(ops)}, "is nan"),
        ({"objective": lambda ops: jnp.sqrt(0 * huddle(ops))}, "gradient"),
        ({"objective": 1.0}, "function of the operators"),
        ({"nodes": np.vstack([NODES, GUESS["center"]])}, "outside"),
        ({"nodes": NODES[:1]}, "nodes"),
        ({"nodes": np.vstack([NODES, *[NODES[0]] * 5])}, "coincide"),
        ({"pinned": [100]}, "pinned"),
        ({"pinned": [True, False]}, "pinned"),
        ({"optimizer": optax.adam}, "optax"),
        ({"steps": -1}, "steps"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sbp.InputError, match=message):
        optimize(**arguments)


def test_the_density_of_an_integral_is_its_integrand():
    found = sbp.sensitivity(weighted_volume, NODES, DOMAIN, degree=2)
    error = np.abs(found.density / (1 + found.points.prod(axis=1)) - 1)
    assert np.median(error) < 0.01
    # At the box's corners the average is one-sided, and so only of first order.
    assert error[np.abs(found.points - 0.5).min(axis=1) < 0.3].max() < 0.03
    assert np.abs(found.gradient).max() < 1e-9


def test_the_density_of_a_perimeter_is_the_curvature():
    found = sbp.sensitivity(shape_recovery.perimeter, NODES, DOMAIN, degree=2)
    hole = np.linalg.norm(found.points - GUESS["center"], axis=1) < 0.11
    np.testing.assert_allclose(found.density[hole], -1 / GUESS["radius"], rtol=0.1)


def test_the_density_counts_the_nodes_that_follow_the_boundary():
    found = sbp.sensitivity(huddle, NODES, DOMAIN, degree=2)
    np.testing.assert_allclose(found.gradient, 2 * (NODES - GUESS["center"]), atol=1e-12)
    plan = sbp.plan(NODES, DOMAIN, degree=2)

    def carried(radius):
        return sbp.carry_nodes(plan, NODES, holed(GUESS | {"radius": radius}))

    rate = (found.gradient * jax.jvp(carried, (0.1,), (1.0,))[1]).sum()
    hole = np.linalg.norm(found.points - GUESS["center"], axis=1) < 0.11
    assert -found.weights[hole] @ found.density[hole] == pytest.approx(float(rate), rel=1e-3)


@pytest.mark.slow
def test_the_density_is_hadamards():
    assert gradients.hadamard_error(500, seed=0) < 5e-3
