"""Time steps in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle
from jaxsbp.core import cache
from jaxsbp.solvers import ordering

STREAM = np.array([1.3, 0.39, 0.13, 2.6])


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(*box_circle(16)[:2], degree=2)


class Reacting(sbp.Problem):
    transport: sbp.Advection

    def rhs(self, t, u):
        return self.transport.rhs(t, u) + 1.3**3 - u**3


# Each has the steady state 1.3, or else `STREAM`, and a time for 20 stable steps.
PROBLEMS = {
    "advection": lambda ops: (sbp.Advection(ops, [1.0, 0.5], inflow=1.3), 0.1),
    "unsteady": lambda ops: (sbp.Advection(ops, lambda x, t: 1 + t * x, inflow=1.3), 0.1),
    "diffusion": lambda ops: (sbp.Diffusion(ops, 1.0, dirichlet=1.3), 1e-4),
    "burgers": lambda ops: (sbp.Burgers(ops, [1.0, 0.5], inflow=1.3), 0.1),
    "euler": lambda ops: (sbp.Euler(ops, farfield=STREAM), 0.05),
    "own": lambda ops: (Reacting(ops, sbp.Advection(ops, [1.0, 0.5], inflow=1.3)), 0.1),
}
QUICK = "advection", "burgers"


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in PROBLEMS]
)
def test_single_follows_double_and_keeps_a_constant_state(ops, name):
    (problem, time), x = PROBLEMS[name](ops), np.asarray(ops.nodes)
    constant = np.multiply.outer(np.ones(len(x)), STREAM if name == "euler" else 1.3)
    u0 = (constant.T * (1 + 0.2 * np.exp(-30 * ((x - 0.2) ** 2).sum(axis=1)))).T
    run = sbp.rk4(problem, u0, time, steps=20, save_at=[time / 2], dtype=jnp.float32)
    assert run.u.dtype == run.snapshots.dtype == np.float32
    wanted = sbp.rk4(problem, u0, time, steps=20).u
    assert abs(wanted - u0).max() > 1e-3
    np.testing.assert_allclose(run.u, wanted, atol=1e-5)
    kept = sbp.rk4(problem, constant, time, steps=20, dtype=jnp.float32).u
    np.testing.assert_allclose(kept, constant, rtol=2 * np.finfo(np.float32).eps)


def test_a_run_with_the_cache_of_configure(ops, monkeypatch, tmp_path):
    """A nodal source makes kernels that no other test has compiled."""
    monkeypatch.setattr(cache, "_folder", tmp_path)
    problem, u0 = sbp.Burgers(ops, [1.0, 0.5], inflow=1.3, source=np.zeros(len(ops.mass))), 1.3
    run = sbp.rk4(problem, np.full(len(ops.mass), u0), 0.1, steps=20, dtype=jnp.float32)
    np.testing.assert_allclose(run.u, u0, rtol=1e-6)


def test_packed_rows_and_a_load_that_depends_on_time(ops, monkeypatch):
    monkeypatch.setattr(ordering, "PACK_ABOVE", 0)
    problem = sbp.Advection(ops, [1.0, 0.0], inflow=lambda x, t: (x[0] - t) ** 2)
    x = np.asarray(ops.nodes[:, 0])
    run = sbp.rk4(problem, x**2, 0.5, steps=200, dtype=np.float32)
    np.testing.assert_allclose(run.u, (x - 0.5) ** 2, atol=1e-5)


@pytest.mark.slow
def test_a_traced_run_has_derivatives(ops):
    def total(speed):
        problem = sbp.Advection(ops, jnp.array([speed, 0.0]), inflow=lambda x, t: x[0] - speed * t)
        return ops.integrate(sbp.rk4(problem, ops.nodes[:, 0], 0.1, steps=20, dtype="float32").u)

    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.0), -0.1 * ops.mass.sum(), rtol=1e-4)


def test_other_types_and_states_out_of_range_are_refused(ops):
    problem, u0 = sbp.Advection(ops, [1.0, 0.5]), np.ones(len(ops.mass))
    for dtype in (jnp.float16, int, "single precision"):
        with pytest.raises(sbp.InputError, match="dtype must be"):
            sbp.rk4(problem, u0, 0.1, dtype=dtype)
    for size in (1e-40, 1e40):
        with pytest.raises(sbp.InputError, match="range of float32"):
            sbp.rk4(problem, size * u0, 0.1, dtype=jnp.float32)
