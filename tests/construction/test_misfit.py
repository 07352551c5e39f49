"""Rough fields that jumps do not see, and the fluxes of diffusion."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special

import jaxsbp as sbp
from experiments.cases import exponential_problem, steady_error
from experiments.rough import disc_eigenvalue_error, eccentric_flux, paired, poisson_error

SQUARE = sbp.Domain([0, 0], [1, 1])
NODES = sbp.jittered_grid(SQUARE, 18, seed=0)


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(NODES, SQUARE, degree=2)


@pytest.fixture(scope="module")
def pairs():
    return sbp.operators(paired(NODES, 1e-6, 0.0), SQUARE, degree=2)


def test_the_misfit_is_symmetric_semidefinite_and_blind_to_polynomials(ops):
    saved = sbp.load(Path(__file__).parents[1] / "data" / "operators_v1.npz")
    for each in (ops, saved):
        rng, (x, y) = np.random.default_rng(0), np.asarray(each.nodes).T
        g, u = rng.uniform(1, 2, (2, len(x)))
        matrix = each.misfit.matrix(g).to_scipy().toarray()
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-13)
        np.testing.assert_allclose(matrix @ u, each.misfit.apply(g, u), atol=1e-12)
        np.testing.assert_allclose(matrix @ (1 + x - 2 * y) ** each.degree, 0, atol=1e-11)
        free = scipy.special.comb(each.degree + 2, 2, exact=True)
        values = scipy.linalg.eigvalsh(matrix)
        assert abs(values[:free]).max() < 1e-12 < values[free]


def test_false_slow_modes_are_gone():
    assert disc_eigenvalue_error(500, degree=3, seed=0) < 0.1


def test_nodes_that_nearly_coincide_do_no_harm(ops, pairs):
    for error in (lambda ops: steady_error(exponential_problem(ops, None)), poisson_error):
        assert error(pairs) < 2 * error(ops)


@pytest.mark.parametrize("equation", ["burgers", "euler"])
def test_flows_damp_the_difference_within_a_pair(pairs, equation):
    """The entropy of a small change that no cell's fit sees falls on the scale of the spacing."""
    change = np.zeros(len(pairs.mass))
    change[[9 * 20, len(NODES) + 20]] = 1e-4, -1e-4
    if equation == "burgers":
        problem, u = sbp.Burgers(pairs, [1, 0], inflow=1.0), np.ones(len(change))
    else:
        problem, u = sbp.Euler(pairs), sbp.Euler.state(np.ones(len(change)), [0.0, 0.0], 1.0)
        change = np.outer(change, [1, 0, 0, 0])
    rate = pairs.integrate(change * problem.rhs(0.0, u + change)) / pairs.integrate(change**2).sum()
    assert rate.sum() < -1


def test_the_papers_recipe_has_no_misfit(tmp_path):
    ops = sbp.operators(NODES, SQUARE, degree=2, stencil="paper", norm="lp")
    sbp.save(tmp_path / "paper.npz", ops)
    wall, matrices = ops.boundary, ops.to_scipy()
    edge = wall.matrix(abs(wall.normals[:, 0]) / 2).to_scipy()
    wanted = -(matrices.S[0] + edge + matrices.A / 4).toarray()
    for each in (ops, sbp.load(tmp_path / "paper.npz")):
        found = matrices.M @ sbp.Advection(each, [1, 0], speed=1).matrix.to_scipy()
        np.testing.assert_allclose(found.toarray(), wanted, atol=1e-12)


def test_saved_operators_damp_alike(pairs, tmp_path):
    sbp.save(tmp_path / "pairs.npz", pairs)
    errors = [
        steady_error(exponential_problem(o)) for o in (pairs, sbp.load(tmp_path / "pairs.npz"))
    ]
    np.testing.assert_allclose(*errors, rtol=1e-8)


@pytest.mark.slow
def test_the_flux_and_its_shape_derivative_match_the_eccentric_annulus():
    errors = eccentric_flux(500, degree=2, seed=0)
    assert errors.flux < 5e-3
    assert errors.slope < 5e-2
    assert errors.balance < 1e-11


@pytest.mark.parametrize("velocity", [None, [1.0, -0.5]])
def test_fluxes_are_exact_for_a_quadratic_and_balance_any_source(ops, velocity):
    def exact(x, t):
        return jnp.array([x[0] ** 2 + x[0] * x[1], 1.0])

    k, wall = np.array([[2.0, 0.5], [0.5, 1.0]]), ops.boundary
    problem = sbp.Diffusion(ops, k, velocity=velocity, dirichlet=exact, neumann={"y+": 0.7})
    u = jax.vmap(exact, (0, None))(ops.nodes, 0.0)
    np.testing.assert_allclose(problem.flux(u, "x+"), [5.5, 0], atol=1e-10)
    np.testing.assert_allclose(problem.flux(u, "y+"), 0.7)

    u = np.random.default_rng(0).normal(size=u.shape)
    held = jax.vmap(exact, (0, None))(wall.points, 0.0)
    carried = jnp.where(wall.on("y+")[:, None], wall.interpolate(u), held)
    total = sum(problem.flux(u, name) for name in wall.names)
    total -= wall.weights * (wall.normals @ np.array(velocity or [0, 0])) @ carried
    np.testing.assert_allclose(ops.integrate(problem.rhs(0.0, u)), total, atol=1e-10)
