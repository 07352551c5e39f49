"""Most tests are at degree 2 round one round hole, so that they share their kernels."""

import itertools
import pickle
import signal

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxsbp as sbp
from experiments import shape_recovery
from experiments.shape_recovery import GUESS, TRUTH, holed, perimeter
from tests.placement.test_optimize import NODES, weighted_volume

pytestmark = pytest.mark.filterwarnings("error::jaxsbp.AccuracyWarning")


def sized(radius):
    return holed(GUESS | {"radius": radius})


def hole_area(ops):
    return 1 - ops.mass.sum()


def off_target(ops):
    """It is least at a radius of 0.25."""
    return (hole_area(ops) - np.pi / 16) ** 2


def optimize(objective=off_target, make=sized, params=GUESS["radius"], nodes=NODES, **options):
    return sbp.optimize_shape(objective, make, params, nodes, degree=2, **options)


def test_the_search_converges_whatever_the_scale_and_resumes():
    best = optimize(lambda ops: 1e-9 * off_target(ops))
    assert best.reason == "converged"
    assert best.params == pytest.approx(0.25, abs=2e-4)
    fresh = sbp.operators(best.nodes, sized(best.params), degree=2)
    assert best.value == best.history[-1] == pytest.approx(1e-9 * float(off_target(fresh)), 1e-4, 0)
    first = optimize(steps=1)
    assert (first.reason, len(first.history)) == ("steps", 2)
    rest = optimize(params=first.params, nodes=first.nodes, tolerance=1e-12)
    assert rest.history[0] == pytest.approx(first.value, rel=1e-9)
    assert rest.params == pytest.approx(0.25, abs=1e-6)


def test_the_result_unpacks_into_four_fields_with_a_value_for_each_step():
    best = optimize(steps=30)
    nodes, _, history, interrupted = pickle.loads(pickle.dumps(best))
    assert (nodes.shape, history.shape, interrupted) == (NODES.shape, (31,), False)
    assert pickle.loads(pickle.dumps(best)).reason == "converged"
    assert sbp.Optimum(*best).value == best._replace(params=None).value == history.min()


def test_constraints_of_both_kinds_hold():
    """The hole lies as low as it may, on a line, with a given perimeter."""

    def centre(ops):
        return ops.domain.shape.parts[0].center

    best = optimize(
        lambda ops: centre(ops)[1] + hole_area(ops),
        holed,
        GUESS,
        equality=lambda ops: jnp.array([perimeter(ops) - 0.8, centre(ops) @ np.ones(2) - 0.85]),
        inequality=lambda ops: 1e6 * (centre(ops) - 0.35),
    )
    assert best.reason == "converged"
    assert best.params["radius"] == pytest.approx(0.4 / np.pi, abs=1e-6)
    assert best.params["center"] == pytest.approx([0.5, 0.35], abs=1e-6)


def test_constraints_that_cannot_be_met_are_reported():
    with pytest.warns(sbp.AccuracyWarning, match="constraints"):
        best = optimize(equality=lambda ops: hole_area(ops) - 0.1, bounds=(0.05, 0.12))
    assert best.reason == "infeasible"


@pytest.mark.parametrize("optimizer", [None, optax.sgd(1.0)])
def test_a_step_that_make_domain_refuses_is_reported(optimizer):
    def make(radius):
        if radius > 1.01 * GUESS["radius"]:
            raise sbp.InputError("The hole is too large")
        return sized(radius)

    with pytest.warns(sbp.AccuracyWarning, match="cut short.*too large"):
        best = optimize(weighted_volume, make, steps=1, optimizer=optimizer)
    assert GUESS["radius"] < best.params <= 1.01 * GUESS["radius"]


def test_nodes_that_cannot_be_carried_are_reported(monkeypatch):
    outside = np.vstack([NODES[1:], GUESS["center"]])
    monkeypatch.setattr("jaxsbp.placement.constraints.NodeConstraints.__call__", lambda *_: outside)
    with pytest.warns(sbp.AccuracyWarning, match="could not be carried"):
        optimize(weighted_volume, steps=1, optimizer=optax.sgd(1.0))


def test_an_optax_optimiser_moves_the_shape():
    best = optimize(optimizer=optax.adam(0.02), steps=3)
    assert (best.reason, len(best.history)) == ("steps", 4)
    assert best.params == pytest.approx(0.16, abs=0.005)


def test_ctrl_c_returns_the_best_shape_so_far():
    calls = itertools.count()

    def interrupted(ops):
        if next(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return off_target(ops)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        best = optimize(interrupted)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (best.interrupted, best.reason, len(best.history)) == (True, "interrupted", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": lambda ops: ops.mass}, "real scalar"),
        ({"objective": lambda ops: float(ops.mass[0])}, "jax.numpy"),
        ({"equality": 0.0}, "equality must be a function"),
        ({"inequality": lambda ops: jnp.nan * hole_area(ops)}, "inequality is nan"),
        ({"tolerance": 0.0}, "positive"),
        ({"optimizer": optax.sgd(1.0), "equality": hole_area}, "optax optimiser takes no"),
        ({"make": lambda radius: sized(float(radius))}, "cannot be differentiated"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sbp.InputError, match=message):
        optimize(**arguments)


def test_an_outside_optimiser_gets_true_values_near_and_far():
    function = sbp.shape_objective(hole_area, holed, GUESS, NODES, degree=2)
    value, gradient = function(GUESS)
    assert (value, gradient["radius"]) == pytest.approx((np.pi / 100, np.pi / 5))
    value, gradient = function(np.array([0.6, 0.55, 0.3]))
    assert (value, *gradient) == pytest.approx((0.09 * np.pi, 0, 0, 0.6 * np.pi), abs=1e-8)
    far = {"center": [0.6, 0.55], "radius": 0.3}
    assert holed(far).contains(function.nodes(far)).all()
    with pytest.raises(sbp.InputError, match="shaped like"):
        function(np.ones(2))


@pytest.mark.parametrize("method", ["L-BFGS-B", "BFGS"])
def test_an_outside_line_search_recovers_from_a_step_to_no_domain(method, caplog):
    function = sbp.shape_objective(
        lambda ops: 1e3 * (hole_area(ops) - np.pi / 400) ** 2, sized, 0.1, NODES, degree=2
    )
    found = scipy.optimize.minimize(function, [0.1], jac=True, method=method)
    assert found.x == pytest.approx([0.05], abs=1e-5)
    assert "out of reach" in caplog.text


@pytest.mark.slow
def test_a_hole_is_found_from_boundary_data():
    best = shape_recovery.recover(100, degree=2, steps=24, seed=0)
    # The spacing is 0.1, and the centre starts 0.26 away.
    assert np.linalg.norm(best.params["center"] - TRUTH["center"]) < 0.05
    assert abs(best.params["radius"] - TRUTH["radius"]) < 0.025
    assert holed(best.params).contains(best.nodes).all()


def test_bounds_hold_and_are_checked():
    def make(params):
        return holed({"center": params[:2], "radius": params[2]})

    def run(bounds, make=make):
        return sbp.optimize_shape(
            weighted_volume, make, [0.42, 0.42, 0.1], NODES, degree=2, steps=6, bounds=bounds
        )

    upper = [0.43, 0.43, 0.13]
    params = run((None, upper)).params
    assert params[2] == upper[2]
    assert ((params[:2] > 0.42) & (params[:2] <= upper[:2])).all()
    for bounds, message in (((0.2, 1), "outside their bounds"), ((0, [1, 1]), "shaped like")):
        with pytest.raises(sbp.InputError, match=message):
            run(bounds)
    with pytest.raises(sbp.InputError, match="must return a Domain"):
        run(None, lambda params: make(params).shape)
