"""Diffusion against closed forms and identities, and implicit time stepping."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle, spacing
from experiments.flows import manufactured, poisson_error
from jaxsbp.linalg import direct

SIDES = "x-", "x+", "y-", "y+"
INSULATED = dict.fromkeys((*SIDES, "body"), 0.0)


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(*box_circle(22)[:2], degree=2)


def quadratic(x):
    return 1 + x[0] - 2 * x[0] * x[-1] + x[-1] ** 2


def tensor(x):
    return (1 + x[0]) * jnp.eye(len(x)) + 0.5 * x[-1]


@pytest.mark.xla_defaults
@pytest.mark.parametrize(("velocity", "method"), [(None, "gmres"), ([3.0, -1.0], "direct")])
def test_a_quadratic_is_exact(ops, velocity, method):
    u = sbp.solve_steady(manufactured(ops, quadratic, tensor, velocity), method=method)
    np.testing.assert_allclose(u, jax.vmap(quadratic)(ops.nodes), atol=1e-8)


@pytest.mark.parametrize(("dim", "n"), [(1, 40), (3, 8)])
@pytest.mark.slow
def test_a_linear_field_is_exact_in_other_dimensions(dim, n):
    ops = sbp.operators(*box_circle(n, dim=dim)[:2], degree=1)
    k = np.eye(dim) + 0.5
    fluxes = {"x-": -k[0].sum()}
    u = sbp.solve_steady(sbp.Diffusion(ops, k, dirichlet=lambda x, t: x.sum(), neumann=fluxes))
    np.testing.assert_allclose(u, np.asarray(ops.nodes).sum(axis=1), atol=1e-8)


@pytest.mark.slow
def test_poisson_converges(ops):
    coarse = sbp.operators(*box_circle(11)[:2], degree=2)
    ratio = poisson_error(coarse) / poisson_error(ops)
    assert np.log(ratio) / np.log(spacing(coarse) / spacing(ops)) > 2.7


def test_the_matrix_is_symmetric_and_definite(ops):
    problem = sbp.Diffusion(ops, tensor, neumann={"body": 0.0})
    matrix = problem.matrix.to_scipy().toarray()
    stiffness = -np.asarray(ops.mass)[:, None] * matrix
    np.testing.assert_allclose(stiffness, stiffness.T, atol=1e-10)
    assert np.linalg.eigvalsh(stiffness)[0] > 0
    np.testing.assert_allclose(problem.matrix.diagonal(), matrix.diagonal())
    np.testing.assert_allclose(problem.matrix.T @ ops.mass, matrix.T @ ops.mass, atol=1e-9)


@pytest.mark.slow
def test_the_steps_of_a_descent_share_one_factorisation(monkeypatch):
    calls, factorise = [], direct.factorise
    monkeypatch.setattr(direct, "factorise", lambda *a: calls.append(1) or factorise(*a))
    domain = sbp.Domain([0, 0], [1, 1])
    nodes = sbp.jittered_grid(domain, 12, seed=0)
    plan = sbp.plan(nodes, domain, degree=2)

    def heat(k):
        """It is exactly 1 / (12 k)."""
        ops = sbp.build(plan, nodes, domain)
        slab = sbp.Diffusion(ops, k, source=1.0, neumann={"y-": 0.0, "y+": 0.0})
        return ops.integrate(sbp.solve_steady(slab))

    for k in (1.0, 1.01, 1.02):
        np.testing.assert_allclose(jax.value_and_grad(heat)(k), (1 / 12 / k, -1 / 12 / k**2), 1e-9)
    assert len(calls) == 1


def test_heat_loses_energy_and_keeps_its_total_with_one_factorisation(ops, monkeypatch):
    calls, factorise = [], direct.factorise
    monkeypatch.setattr(direct, "factorise", lambda *a: calls.append(1) or factorise(*a))
    u0 = np.random.default_rng(0).normal(size=len(ops.mass))
    problem = sbp.Diffusion(ops, 1.0, neumann=INSULATED)
    states = np.asarray(sbp.sdirk(problem, u0, 1.0, steps=8, save_at=np.arange(9) / 8).snapshots)
    assert (np.diff(states**2 @ ops.mass) < 0).all()
    np.testing.assert_allclose(states @ ops.mass, ops.integrate(u0), atol=1e-10)
    assert len(calls) == 1


@pytest.mark.slow
def test_both_steppers_follow_moving_data_on_several_fields(ops):
    def exact(x, t):
        return jnp.array([x @ x + 4 * t, t * x[0]])

    problem = sbp.Diffusion(ops, 1.0, source=lambda x, t: jnp.array([0, x[0]]), dirichlet=exact)
    at = jax.vmap(exact, (0, None))
    for run, t in ((sbp.rk4, 1e-3), (lambda *a: sbp.sdirk(*a, steps=2), 1.0)):
        np.testing.assert_allclose(
            run(problem, at(ops.nodes, 0.0), t).u, at(ops.nodes, t), atol=1e-8
        )


def test_all_neumann_data_must_balance(ops):
    def problem(source):
        return sbp.Diffusion(
            ops, 1.0, source=source, neumann=dict.fromkeys(SIDES, 1) | {"body": -0.5}
        )

    exact = ((np.asarray(ops.nodes) - 0.5) ** 2).sum(axis=1)
    exact -= ops.integrate(exact) / ops.mass.sum()
    np.testing.assert_allclose(sbp.solve_steady(problem(-4.0)), exact, atol=1e-8)
    with pytest.raises(sbp.InputError, match="do not add up"):
        sbp.solve_steady(problem(-3.9))
    traced = jax.jit(lambda source: sbp.solve_steady(problem(source)))
    np.testing.assert_allclose(traced(-4.0), exact, atol=1e-8)
    assert np.isnan(traced(-3.9)).all()


@pytest.mark.slow
def test_the_torsion_of_an_ellipse_and_its_shape_derivative():
    def ellipse(axes):
        return sbp.Domain([-1, -1], [1, 1], sbp.LevelSet(lambda x, a: 1 - (x / a) @ (x / a), axes))

    axes = jnp.array([0.9, 0.55])
    nodes = sbp.jittered_grid(ellipse(axes), 20, seed=0)
    plan = sbp.plan(nodes, ellipse(axes), degree=2)

    def torsion(axes):
        ops = sbp.build(plan, nodes, ellipse(axes))
        return 2 * ops.integrate(sbp.solve_steady(sbp.Diffusion(ops, 1.0, source=2.0)))

    exact = jax.value_and_grad(lambda a: np.pi * a.prod() ** 3 / (a @ a))(axes)
    for found, wanted in zip(jax.value_and_grad(torsion)(axes), exact, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusivity": -1.0}, "negative"),
        ({"diffusivity": lambda x: x[0] - 0.5}, r"negative at \(0\.[0-4]"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "negative"),
        ({"diffusivity": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"diffusivity": [1, 1]}, "tensor"),
        ({"neumann": {"lid": 0.0}}, "No boundary is named 'lid'"),
        ({"neumann": 0.0}, "must map"),
        ({"dirichlet": {"x-": 0.0}}, "no condition"),
        ({"dirichlet": INSULATED, "neumann": {"body": 1.0}}, "'body' has more than one"),
        ({"neumann": INSULATED, "velocity": [1, 0]}, "With a velocity"),
        ({"dirichlet": lambda x, t: jnp.log(x[0] - 0.5)}, "dirichlet is"),
    ],
)
def test_bad_input(ops, arguments, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.solve_steady(sbp.Diffusion(ops, **{"diffusivity": 1.0} | arguments))
