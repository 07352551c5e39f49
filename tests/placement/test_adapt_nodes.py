"""Clouds that adapt themselves, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments import adaptation
from jaxsbp.solvers.steady import steady_adjoint

LINE = sbp.Domain([0], [1])
NODES = sbp.jittered_grid(LINE, 30, seed=0)


def layer(x):
    return jnp.expm1(50 * x[0]) / jnp.expm1(50.0)


def boundary_layer(ops):
    return sbp.Diffusion(ops, 0.02, velocity=[1.0], dirichlet={"x-": 0.0, "x+": 1.0})


def adapt(make_problem=boundary_layer, **options):
    return sbp.adapt_nodes(make_problem, NODES, LINE, degree=2, **options)


def test_a_tolerance_is_met_with_a_true_estimate():
    found = adapt(tolerance=1e-5)
    error = sbp.operators(found.nodes, LINE, degree=2).l2_error(found.u, layer)
    assert found.estimate == found.history[-1] < 1e-5
    assert 0.5 < found.estimate / error < 2
    assert found.counts[-1] == len(found.nodes) < 300


def test_too_few_nodes_for_a_tolerance_are_reported():
    with pytest.warns(sbp.AccuracyWarning, match="short of the tolerance 1e-12.*40 nodes"):
        found = adapt(tolerance=1e-12, count=40)
    assert len(found.nodes) == 40
    assert found.estimate == found.history.min() < found.history[0] / 10


def test_a_smaller_count_is_met_too():
    assert len(adapt(count=20).nodes) == 20


def test_a_round_that_fails_is_reported_and_the_best_cloud_kept():
    def make_problem(ops):
        if ops.degree == 2 and not np.array_equal(ops.nodes, NODES):
            raise sbp.SolverError("No luck")
        return boundary_layer(ops)

    with pytest.warns(sbp.AccuracyWarning, match="round on 30 nodes failed: No luck"):
        assert np.array_equal(adapt(make_problem).nodes, NODES)


def test_the_adjoint_of_a_problem_with_only_fluxes_gives_the_goal():
    ops = sbp.operators(NODES, LINE, degree=2)
    source = NODES[:, 0] - 0.5
    problem = sbp.Diffusion(ops, 1.0, source=source, neumann={"x-": 0.0, "x+": 0.0})
    u, slope = sbp.solve_steady(problem), ops.mass * np.exp(NODES[:, 0])
    assert -steady_adjoint(problem, u, slope) @ source == pytest.approx(float(slope @ u))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"make_problem": None}, "make_problem must be a function"),
        ({"make_problem": lambda ops: ops}, "has .ops and .rhs"),
        ({"goal": lambda problem, u: u}, "goal must return a real scalar"),
        ({"goal": lambda problem, u: jnp.nan * u[0]}, "no finite estimate"),
        ({"tolerance": -1.0}, "positive"),
        ({"count": 2.5}, "count"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sbp.InputError, match=message):
        adapt(**options)


@pytest.mark.slow
def test_a_goal_draws_the_nodes_to_what_it_depends_on():
    """Two like sources lie across a stream, and the goal sees only one of them."""
    square = sbp.Domain([0, 0], [1, 1])

    def bump(y, centre):
        return jnp.exp(-(((y - centre) / 0.1) ** 2))

    def source(x, t):
        return bump(x[0], 0.4) * (bump(x[1], 0.25) + bump(x[1], 0.75))

    def goal(problem, u):
        return problem.ops.integrate(u * bump(problem.ops.nodes[:, 1], 0.25))

    nodes = sbp.generate_nodes(square, 300, seed=0)
    found = sbp.adapt_nodes(
        lambda ops: sbp.Advection(ops, [1.0, 0.0], source=source),
        nodes,
        square,
        degree=2,
        goal=goal,
    )
    assert (found.nodes[:, 1] < 0.5).mean() > 0.6


@pytest.mark.slow
def test_a_corner_is_refined_and_its_error_estimated():
    case = adaptation.corner()
    nodes = sbp.generate_nodes(case.domain, 400, seed=0)
    found = sbp.adapt_nodes(case.make_problem, nodes, case.domain, degree=2)
    error = case.error(found.nodes)
    assert case.error(nodes) > 8 * error
    assert 0.5 < found.estimate / error < 2


def test_the_error_estimator_serves_in_one_dimension():
    estimate = sbp.error_estimator(lambda ops: ops.nodes[:, 0] ** 3, NODES, LINE, degree=2)
    ops = sbp.operators(NODES, LINE, degree=2)
    error = ops.l2_error(NODES[:, 0] ** 3, lambda x: x[0] ** 3)
    assert float(estimate(ops)) == pytest.approx(float(error), rel=1e-6)
