"""Accuracy and stability of the advection scheme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import annulus, box_circle, exponential_problem, spacing, steady_error


@pytest.fixture(scope="module")
def ops():
    nodes, domain, _ = box_circle(22)
    return sbp.operators(nodes, domain, degree=2)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_steady_convergence(degree):
    def measure(n):
        errors, spacings = [], []
        for seed in range(3):
            ops = sbp.operators(*box_circle(n, seed)[:2], degree=degree)
            errors.append(steady_error(exponential_problem(ops)))
            spacings.append(spacing(ops))
        return np.log([errors, spacings]).mean(axis=1)

    change = measure(10) - measure(40)
    assert change[0] / change[1] > degree + 0.7


def test_the_scheme_is_the_stated_formula(ops):
    def velocity(x):
        return jnp.array([1 + x[0] * x[1], jnp.sin(3 * x[0]) - x[1]])

    def inflow(x, t):
        return jnp.cos(x[0] + t)

    matrices, rule, x = ops.to_scipy(), ops.boundary, np.asarray(ops.nodes)
    u, a = np.random.default_rng(0).normal(size=len(x)), np.asarray(jax.vmap(velocity)(x))
    normal = (jax.vmap(velocity)(rule.points) * rule.normals).sum(axis=1)
    speed = np.linalg.norm(a, axis=1)
    penalty = abs(normal) * (matrices.R @ u) / 2 + np.minimum(normal, 0) * inflow(
        rule.points.T, 0.3
    )
    expected = matrices.M @ ((x[:, 1] - 1) * u / 2 + 0.3 * x[:, 0]) - rule.lift(penalty)
    expected -= 0.5 * ops.faces.lift(ops.faces.local_mean(speed) * ops.faces.jump(u))
    expected -= 0.5 * ops.misfit.apply(speed * ops.mass**0.5, u)
    for k in range(2):
        q = matrices.S[k] + matrices.E[k] / 2
        expected -= (a[:, k] * (q @ u) - q.T @ (a[:, k] * u)) / 2
    problem = sbp.Advection(
        ops, velocity, inflow=inflow, source=lambda x, t: t * x[0], dissipation=0.5
    )
    np.testing.assert_allclose(ops.mass * problem.rhs(0.3, u), expected, atol=1e-13)


def test_a_spreading_flow_carries_a_profile_exactly(ops):
    # u = x exp(-t) solves du/dt + x du/dx = 0, and a u is within the operators' degree.
    x = np.asarray(ops.nodes)[:, 0]
    problem = sbp.Advection(
        ops, lambda x: jnp.array([x[0], 0.0]), inflow=lambda x, t: x[0] * jnp.exp(-t)
    )
    np.testing.assert_allclose(sbp.rk4(problem, x, 0.5, steps=400).u, x * np.exp(-0.5), atol=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_the_vortex_keeps_its_energy_and_dissipation_takes_it(degree):
    nodes, domain, _ = annulus(7)
    ops = sbp.operators(nodes, domain, degree=degree)
    pulse = np.exp(-4 * ((nodes - [0.75, 0]) ** 2).sum(axis=1))

    def rate(u, dissipation):
        problem = sbp.Advection(
            ops, lambda x: jnp.array([-x[1], x[0]]) / (2 * x @ x), dissipation=dissipation
        )
        return float(ops.integrate(u * np.asarray(problem.rhs(0.0, u))))

    for u in (pulse, np.random.default_rng(0).normal(size=len(nodes))):
        assert abs(rate(u, 0.0)) < 1e-10
        assert rate(u, 0.25) < -1e-9


def test_the_direct_method_and_gmres_agree(ops):
    """So the choice that "auto" makes by size does not show in the result."""
    problem = sbp.Advection(ops, [1.0, 0.5], inflow=1.0, source=np.sin(5 * ops.nodes[:, 0]))
    direct, gmres = (sbp.solve_steady(problem, method=m) for m in ("direct", "gmres"))
    np.testing.assert_allclose(gmres, direct, atol=1e-10)


def test_many_fields_advance_like_one(ops):
    u = np.random.default_rng(0).normal(size=(len(ops.nodes), 3))
    together = sbp.Advection(ops, [1, -1], inflow=[1.0, 2.0, 3.0], source=0.5).rhs(0.0, u)
    alone = sbp.Advection(ops, [1, -1], inflow=2.0, source=0.5).rhs(0.0, u[:, 1])
    np.testing.assert_allclose(together[:, 1], alone, atol=1e-11)


@pytest.mark.xla_defaults
def test_unstable_runs_are_refused(ops):
    problem, u = sbp.Advection(ops, [1, 1]), np.ones(len(ops.nodes))
    with pytest.raises(sbp.SolverError):
        sbp.rk4(problem, u, 1.0, steps=int(sbp.spectral_radius(problem) / 4))
    loose = sbp.operators(ops.nodes, ops.domain, degree=2, stencil="paper", norm="unconstrained")
    assert loose.mass.min() < 0
    with pytest.raises(sbp.InputError, match="positive"):
        sbp.rk4(sbp.Advection(loose, [1, 1]), u, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity": [1, 2, 3]}, "2 components"),
        ({"velocity": [1, np.nan]}, "NaN"),
        ({"velocity": lambda x: jnp.sqrt(x - 0.5)}, "velocity is"),
        ({"inflow": lambda x: x[0]}, r"f\(x, t\)"),
        ({"source": lambda x, t: jnp.log(x[0] - 0.5)}, "source is nan"),
        ({"inflow": [1, 2]}, "shape"),
        ({"dissipation": -1}, "zero or more"),
    ],
)
def test_bad_data(ops, options, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.Advection(ops, **{"velocity": [1, 1], **options}).rhs(0.0, ops.mass)


def test_data_that_read_a_changed_value_are_not_served_from_a_cache(ops):
    def source(x, t):
        return rate

    for rate in (1.0, 2.0):
        u = sbp.rk4(sbp.Advection(ops, [0, 0], source=source), 0 * ops.mass, 1.0, steps=2).u
        np.testing.assert_allclose(u, rate)
