"""A problem is its `rhs`: neither wrong optional members nor changed data mislead a solver."""

import copy
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.core.fingerprints import fingerprint
from jaxsbp.solvers import ordering
from tests.finite_differences import Own, affine, line, upwind

SQUARE = sbp.Domain([0, 0], [1, 1])
INSULATED = dict.fromkeys(("x-", "x+", "y-", "y+"), 0.0)


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(sbp.jittered_grid(SQUARE, 12, seed=0), SQUARE, degree=2)


class Gust(sbp.Problem):
    """Linear, with a matrix that is constant but for a while that no sample need meet."""

    base: sbp.Advection
    linear = True

    def rhs(self, t, u):
        return self.jacobian(t, u) @ u

    def jacobian(self, t, u):
        return self.base.matrix.add_diagonal(-100 * jnp.maximum(0.01 - (t - 0.3) ** 2, 0))

    def load(self, t):
        return 0 * self.ops.mass


def test_a_matrix_that_depends_on_time_is_not_frozen(ops, monkeypatch):
    monkeypatch.setattr(ordering, "PACK_ABOVE", 0)
    problem, u0 = Gust(ops, sbp.Advection(ops, [0, 0])), np.ones(len(ops.mass))
    np.testing.assert_allclose(sbp.rk4(problem, u0, 0.5, steps=50).u, np.exp(-0.4 / 3), rtol=1e-8)


class Cubic(sbp.Advection):
    def rhs(self, t, u):
        return super().rhs(t, u) - u**3 / 2


class Delegating(eqx.Module):
    """The same, with the members of another problem."""

    inner: sbp.Advection

    def rhs(self, t, u):
        return self.inner.rhs(t, u) - u**3 / 2

    def __getattr__(self, name):
        return getattr(self.inner, name)


class Mistaken(sbp.Problem):
    """The same, with members of its own that are wrong."""

    inner: sbp.Advection
    linear = True

    def rhs(self, t, u):
        return self.inner.rhs(t, u) - u**3 / 2

    def jacobian(self, t, u):
        return self.inner.matrix


@pytest.mark.parametrize("kind", ["inherited", "delegated", "mistaken"])
def test_members_that_do_not_match_rhs_are_dropped(ops, kind):
    """With the source s and the inflow (2s)^(1/3), the steady state is that constant."""

    def mean(s):
        data = {"inflow": (2 * s) ** (1 / 3), "source": s}
        inner = sbp.Advection(ops, [1.0, 0.5], **data)
        problem = {
            "inherited": lambda: Cubic(ops, [1.0, 0.5], **data),
            "delegated": lambda: Delegating(inner),
            "mistaken": lambda: Mistaken(ops, inner),
        }[kind]()
        return ops.integrate(sbp.solve_steady(problem))

    np.testing.assert_allclose(mean(4.0), 2, rtol=1e-10)
    np.testing.assert_allclose(jax.value_and_grad(mean)(4.0), (2, 1 / 6), rtol=1e-8)


def test_the_spectral_radius_is_that_of_rhs():
    class Doubled(type(affine(upwind(12)))):
        def rhs(self, t, u):
            return 2 * super().rhs(t, u)

        def jacobian(self, t, u):
            return self.matrix

    base = affine(upwind(12))
    doubled = sbp.spectral_radius(Doubled(base.ops, base.matrix, base.source))
    np.testing.assert_allclose(doubled, 2 * abs(np.linalg.eigvals(upwind(12).toarray())).max())


def test_an_inherited_steady_state_is_dropped(ops):
    class Reacting(sbp.Diffusion):
        def rhs(self, t, u):
            return super().rhs(t, u) - 2 * u

    u = sbp.solve_steady(Reacting(ops, 1.0, source=3.0, neumann=INSULATED))
    np.testing.assert_allclose(u, 1.5, rtol=1e-9)


@pytest.mark.slow
def test_an_inherited_steady_state_serves_where_it_still_holds(ops):
    class Heated(sbp.Diffusion):
        def rhs(self, t, u):
            return super().rhs(t, u) + ops.nodes[:, 0] - 0.5

    wanted = sbp.Diffusion(ops, 1.0, source=lambda x, t: x[0] - 0.5, neumann=INSULATED)
    u = sbp.solve_steady(Heated(ops, 1.0, neumann=INSULATED))
    np.testing.assert_allclose(u, sbp.solve_steady(wanted), atol=1e-12)


def test_a_steady_state_that_is_not_steady_is_dropped_or_nan():
    class Hasty(Own):
        def steady_state(self, solve):
            return jnp.ones(6)

    def first(a):
        return sbp.solve_steady(Hasty(line(6), lambda t, u: a - u))[0]

    assert first(3.0) == pytest.approx(3)
    assert np.isnan(jax.jit(first)(3.0))
    assert jax.jit(first)(1.0) == 1


@pytest.mark.slow
def test_a_gradient_by_a_problem_reaches_its_data(ops):
    """u = g + s x / a, whose integral is g + s / 2a."""
    problem = sbp.Advection(ops, [2.0, 0.0], inflow=1.0, source=3.0)
    slope = eqx.filter_grad(lambda p: ops.integrate(sbp.solve_steady(p)))(problem)
    found = slope.inflow, slope.source, slope.velocity[0], slope.dissipation
    np.testing.assert_allclose(found, [1, 1 / 4, -3 / 8, 0], atol=1e-10)


class Wave(eqx.Module):
    height: jax.Array

    def __call__(self, x, t=0.0):
        return self.height * (2 + jnp.sin(x[1] - t))


@pytest.mark.parametrize(
    ("make", "name", "old", "new"),
    [
        (lambda ops, v: sbp.Advection(ops, [1, 1], inflow=v), "inflow", 1.0, 2.0),
        (lambda ops, v: sbp.Advection(ops, [1, 1], inflow=v), "inflow", 1.0, lambda x, t: x[0]),
        (lambda ops, v: sbp.Advection(ops, v, inflow=1.0), "velocity", [1, 1], np.array([-1, 2])),
        (lambda ops, v: sbp.Advection(ops, [1, 1], dissipation=v), "dissipation", 0.25, 1.0),
        (lambda ops, v: sbp.Diffusion(ops, v, dirichlet=1.0), "diffusivity", 1.0, 3.0),
        (lambda ops, v: sbp.Diffusion(ops, 1, neumann=v), "neumann", {"x-": 1.0}, {"y+": 2.0}),
        (lambda ops, v: sbp.Burgers(ops, v, inflow=1.0), "direction", [1, 1], np.array([1, -1])),
    ],
)
@pytest.mark.slow
def test_a_replaced_datum_is_wholly_applied(ops, make, name, old, new):
    u = np.random.default_rng(0).normal(size=len(ops.mass))
    changed = eqx.tree_at(lambda p: getattr(p, name), make(ops, old), new)
    wanted = make(ops, new).rhs(0.3, u)
    np.testing.assert_allclose(changed.rhs(0.3, u), wanted, atol=1e-10)
    traced = eqx.filter_jit(lambda p: p.rhs(0.3, u))(changed)
    np.testing.assert_allclose(traced, wanted, atol=1e-12 * abs(wanted).max())


def test_the_arrays_of_a_function_are_data_too(ops):
    def make(height):
        return sbp.Diffusion(ops, Wave(jnp.array(height)), dirichlet=Wave(jnp.array(height)))

    where = lambda p: (p.diffusivity.height, p.dirichlet.height)  # noqa: E731
    changed = eqx.tree_at(where, make(1.0), (jnp.array(2.0),) * 2)
    np.testing.assert_allclose(changed.rhs(0.3, ops.mass), make(2.0).rhs(0.3, ops.mass), atol=1e-9)


def test_a_problem_can_be_copied_and_pickled(ops):
    problem = sbp.Diffusion(ops, Wave(jnp.array(1.0)), dirichlet=Wave(jnp.array(2.0)))
    for other in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        np.testing.assert_array_equal(other.rhs(0.3, ops.mass), problem.rhs(0.3, ops.mass))


@pytest.mark.parametrize("held_in", ["number", "array", "tracer"])
def test_a_coefficient_keeps_the_values_that_it_read(ops, held_in):
    problems, buffer = [], np.zeros(2)
    for a in (1.0, 2.0):
        buffer[:] = a
        if held_in == "tracer":
            problems.append(jax.jit(lambda a: sbp.Advection(ops, lambda x: a * x))(a))
        else:
            velocity = {"number": lambda x: a * x, "array": lambda x: buffer * x}  # noqa: B023
            problems.append(sbp.Advection(ops, velocity[held_in]))
    first, second = (jax.jit(lambda p: p.rhs(0.0, ops.nodes[:, 0]))(p) for p in problems)
    np.testing.assert_allclose(first, -ops.nodes[:, 0], atol=1e-10)
    np.testing.assert_allclose(second, 2 * first, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda ops, v: sbp.Advection(ops, [1, 1], dissipation=v), "dissipation must"),
        (lambda ops, v: sbp.Diffusion(ops, v), "negative"),
        (lambda ops, v: sbp.Burgers(ops, [1, 1], dissipation=v), "dissipation must"),
    ],
)
@pytest.mark.slow
def test_bad_traced_data_give_nan_and_check_says_why(ops, make, message):
    @jax.jit
    def rate(value):
        problem = make(ops, value)
        return problem.rhs(0.0, ops.nodes[:, 0]).sum(), problem

    (value, problem), slope = jax.value_and_grad(rate, has_aux=True)(-1.0)
    assert np.isnan([value, slope]).all()
    with pytest.raises(sbp.InputError, match=message):
        problem.check()


def test_fingerprints_read_what_an_inner_jit_closes_over():
    def shifted(shift):
        inner = jax.jit(lambda x: x + shift)
        return fingerprint(lambda x: inner(x), np.zeros(2))

    assert shifted(jnp.ones(2)) == shifted(jnp.ones(2)) != shifted(jnp.zeros(2))


def test_a_problem_that_reads_a_changed_value_gets_a_new_kernel():
    rates = [1.0]
    problem = Own(line(6), lambda t, u: rates[0] + 0 * u)
    for rates[0] in (1.0, 2.0):
        np.testing.assert_allclose(sbp.rk4(problem, np.zeros(6), 1.0, steps=2).u, rates[0])


SHARDED_SOLVE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import jaxsbp as sbp

domain = sbp.Domain([0, 0], [1, 1])
ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=1, devices=jax.devices())
print(abs(jax.jit(sbp.solve_steady)(sbp.Advection(ops, [1.0, 0.5], inflow=2.0)) - 2).max())
"""


@pytest.mark.slow
def test_a_jitted_direct_solve_runs_in_shards_on_one_core():
    command = [sys.executable, "-c", SHARDED_SOLVE]
    output = subprocess.run(command, capture_output=True, text=True, timeout=280, check=True)
    assert float(output.stdout) < 1e-10
