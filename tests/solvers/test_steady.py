"""Steady solves on finite-difference problems."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from jaxsbp.errors import InputError, SolverError
from jaxsbp.linalg import direct
from jaxsbp.solvers import linear, solve_steady
from jaxsbp.solvers.system import as_system
from tests.finite_differences import (
    Affine,
    Own,
    affine,
    central_difference,
    line,
    tridiagonal,
    upwind,
)


@pytest.mark.parametrize("method", ["auto", "direct", "gmres"])
@pytest.mark.parametrize("fields", [(), (2,)])
def test_linear_problem(method, fields):
    problem = affine(upwind(300), *fields)
    u = solve_steady(problem, np.ones((300, *fields)), method=method)
    np.testing.assert_allclose(
        u, scipy.sparse.linalg.spsolve(upwind(300), -problem.source), atol=1e-9
    )


@pytest.mark.parametrize("diagonal", [0.0, -1e-7])
def test_small_pivots(diagonal):
    matrix = tridiagonal(40, 1.0, diagonal, -1.0)
    problem = affine(matrix)
    np.testing.assert_allclose(matrix @ solve_steady(problem), -problem.source, atol=1e-12)


@pytest.mark.parametrize("method", ["direct", "gmres"])
def test_another_size_compiles_nothing(method, caplog):
    solve_steady(affine(upwind(300)), method=method)
    problem = affine(upwind(317))
    with jax.log_compiles():
        solve_steady(problem, method=method)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("method", ["direct", "gmres"])
@pytest.mark.slow
def test_derivatives_of_a_linear_problem(method):
    base = affine(upwind(40))

    def loss(s):
        problem = Affine(base.ops, base.matrix.add_diagonal(-s), s * base.source)
        return jnp.sum(solve_steady(problem, method=method) ** 3)

    points = np.array([0.5, 0.8])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(points)
    np.testing.assert_allclose(values, [loss(s) for s in points], rtol=1e-10)
    np.testing.assert_allclose(slopes, [central_difference(loss, s) for s in points], rtol=1e-7)


def test_right_hand_sides_share_their_factors(monkeypatch):
    base, calls, factorise = affine(upwind(12)), [], direct.factorise
    monkeypatch.setattr(direct, "factorise", lambda *a: calls.append(1) or factorise(*a))
    slopes = jax.jit(jax.jacfwd(lambda b: solve_steady(Affine(base.ops, base.matrix, b))))
    np.testing.assert_allclose(slopes(base.source), -np.linalg.inv(upwind(12).toarray()))
    assert len(calls) == 1


def test_closed_over_values_to_second_order():
    ops = line(6)

    def root(a):
        return solve_steady(Own(ops, lambda t, u: a - jnp.exp(u)))[0]

    np.testing.assert_allclose(jax.jvp(root, (3.0,), (1.0,)), (np.log(3), 1 / 3), rtol=1e-13)
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(root)))(3.0), -1 / 9, rtol=1e-13)


def test_line_search_tames_a_far_start():
    u = solve_steady(Own(line(6), lambda t, u: jnp.arctan(2 - u)), np.full(6, 30.0))
    np.testing.assert_allclose(u, 2, rtol=1e-14)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_continuation_passes_a_singular_start_and_a_false_minimum(start):
    """Plain Newton cycles between 0 and 1 on the second, and its line search ends at √(2/3)."""
    ops = line(6)
    u = solve_steady(Own(ops, lambda t, u: 8 - (u - start) ** 3), np.full(6, start))
    np.testing.assert_allclose(u, start + 2, rtol=1e-13)
    u = solve_steady(Own(ops, lambda t, u: 2 * u - u**3 - 2), np.full(6, start))
    np.testing.assert_allclose(u, np.roots([1, 0, -2, 2]).real.min(), rtol=1e-13)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_solution_of_zero(start):
    u = solve_steady(Own(line(6), lambda t, u: -u - u**3), np.full(6, start))
    np.testing.assert_allclose(u, 0, atol=1e-15)


def coupled(ops, shift, a):
    """Two nonlinear fields, each node tied to one `shift` away, with the solution (x, 1 - x)."""

    def terms(u):
        return jnp.pad(u, ((shift, 0), (0, 0)))[:-shift, ::-1] * jnp.array([1, a]) - 3 * u - u**3

    return Own(ops, lambda t, u: terms(u) - terms(jnp.hstack([ops.nodes, 1 - ops.nodes])))


@pytest.mark.parametrize(("shift", "method"), [(1, "direct"), (8, "direct"), (500, "auto")])
def test_jacobian_by_probing(shift, method):
    ops = line(1100)
    u = solve_steady(coupled(ops, shift, 0.5), np.zeros((1100, 2)), method=method)
    np.testing.assert_allclose(u, np.hstack([ops.nodes, 1 - ops.nodes]), atol=1e-12)


def test_probing_under_jit_and_grad():
    def loss(a, ops):
        inner = coupled(ops, 8, a)
        problem = Own(ops, lambda t, u: inner.rhs(t, u) + a)
        return jnp.sum(solve_steady(problem, jnp.zeros((1100, 2)), method="direct") ** 2)

    both = partial(jax.jit(jax.value_and_grad(loss)), ops=line(1100))
    np.testing.assert_allclose(both(0.5)[1], central_difference(lambda a: both(a)[0], 0.5), 1e-7)


def test_a_jacobian_that_probing_cannot_recover():
    with pytest.raises(SolverError, match='method="gmres"'):
        solve_steady(coupled(line(1100), 500, 0.5), np.zeros((1100, 2)), method="direct")


def test_auto_avoids_factors_that_do_not_fit(monkeypatch):
    system, u, _ = as_system(affine(upwind(300)), None)
    assert linear.LinearSolver.choose("auto", system, u).method == "auto"
    monkeypatch.setattr(linear, "MAX_FILL", 1000)
    assert linear.LinearSolver.choose("auto", system, u).method == "gmres"


def test_gmres_and_its_gradient_export_for_cuda():
    def loss(problem):
        return jnp.sum(solve_steady(problem, method="gmres") ** 2)

    slope = jax.jit(jax.value_and_grad(lambda b, p: loss(Affine(p.ops, p.matrix, b))))
    problem = affine(upwind(300))
    exported = jax.export.export(jax.jit(lambda b: slope(b, problem)), platforms=["cuda"])
    assert "callback" not in exported(problem.source).mlir_module()


@pytest.mark.parametrize("method", ["direct", "gmres"])
def test_singular_problem(method):
    matrix = tridiagonal(30, 0.3, -0.6, 0.3).tolil()
    matrix[0, 0] = matrix[-1, -1] = -0.3
    base = affine(matrix)
    with pytest.raises(SolverError, match="boundary conditions"):
        solve_steady(base, method=method)

    def loss(s):
        return solve_steady(Affine(base.ops, base.matrix, s * base.source), method=method).sum()

    assert np.isnan(jax.jit(jax.value_and_grad(loss))(1.0)).all()


@pytest.mark.slow
def test_no_steady_state():
    ops = line(6)

    def root(a):
        return solve_steady(Own(ops, lambda t, u: a - u**2), np.full(6, 0.7))[0]

    with pytest.raises(SolverError, match="Newton"):
        root(-1.0)
    both = jax.jit(jax.vmap(jax.value_and_grad(root)))(np.array([-1.0, 4.0]))
    np.testing.assert_allclose(both, [[np.nan, 2], [np.nan, 0.25]], rtol=1e-13)


def test_bad_input():
    problem = affine(upwind(12))
    with pytest.raises(InputError, match="12 nodes"):
        solve_steady(problem, np.zeros(11))
    with pytest.raises(InputError, match="NaN"):
        solve_steady(problem, np.full(12, np.nan))
    with pytest.raises(InputError, match="method"):
        solve_steady(problem, method="lu")
    with pytest.raises(InputError, match=r"\.rhs"):
        solve_steady(problem.ops)
    with pytest.raises(InputError, match="must agree"):
        solve_steady(Own(problem.ops, lambda t, u: u[:, None]))
    with pytest.raises(InputError, match="at nodes 0, 1"):
        solve_steady(Own(problem.ops, lambda t, u: 1 / u))
    with pytest.raises(InputError, match="build failed"):
        solve_steady(eqx.tree_at(lambda p: p.ops.mass, problem, np.full(12, np.nan)))
    with jax.enable_x64(False), pytest.raises(InputError, match="double precision"):
        solve_steady(problem)
