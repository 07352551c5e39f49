"""What a GPU would run, as far as the lowered programs show it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle
from jaxsbp.core import chunks
from jaxsbp.core.padding import pad, trim

NODES, DOMAIN, _ = box_circle(16)


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(NODES, DOMAIN, degree=2)


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def calls(text):
    return set(re.findall(r"custom_call @([\w.]+)", text))


@pytest.mark.slow
def test_a_build_and_its_gradient_form_no_q_cell_by_cell():
    plan = sbp.plan(NODES, DOMAIN, degree=2)

    def loss(nodes):
        ops = sbp.build(plan, nodes, DOMAIN)
        return ops.integrate(ops.derivative(jnp.sin(nodes[:, 0]), 0) ** 2)

    found = " ".join(calls(for_cuda(jax.value_and_grad(loss), NODES)))
    assert "geqrf" in found
    assert not re.search("orgqr|ormqr|callback|jaxsbp|lapack", found)


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
@pytest.mark.parametrize("name", ["advection", pytest.param("euler", marks=pytest.mark.slow)])
def test_time_steps_never_leave_the_device(ops, name, dtype):
    problem, u0 = sbp.Advection(ops, [1.0, 0.5], inflow=lambda x, t: x[1] - t), NODES
    if name == "euler":
        problem, u0 = sbp.Euler(ops), sbp.Euler.state(1 + NODES[:, 0], NODES, 1.0)
    assert not calls(for_cuda(lambda u: sbp.rk4(problem, u, 0.01, steps=9, dtype=dtype).u, u0))


def test_a_krylov_solve_never_leaves_the_device(ops):
    def solve(source):
        return sbp.solve_steady(sbp.Diffusion(ops, 1.0, source=source), method="gmres")

    assert not re.search("callback|jaxsbp|lapack", " ".join(calls(for_cuda(solve, 1.0))))


def test_interior_fluxes_are_summed_with_no_scatter(ops):
    def interior(sums, u):
        return sums.interior(lambda a, b, n: n[0] * (a + b) / 2, u)

    sums, u = sbp.FluxDifferencing(ops), np.sin(NODES[:, 1])
    assert "scatter" not in for_cuda(interior, sums, u)
    np.testing.assert_allclose(
        interior(sums, u), ops.skew[0] @ u + u * (ops.skew[0] @ u**0), atol=1e-14
    )


def test_a_gpu_takes_far_larger_chunks(monkeypatch):
    def steps():
        rows = jax.ShapeDtypeStruct((19 * 2**12, 100), float)
        program = jax.make_jaxpr(lambda rows: chunks.chunked(jnp.sin, rows))(rows)
        return next(e.params["length"] for e in program.eqns if e.primitive.name == "scan")

    on_cpu = steps()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert 1 < steps() <= 8 < on_cpu


def test_a_gpu_pads_its_own_arrays(monkeypatch):
    u = jnp.arange(3.0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.transfer_guard_device_to_host("disallow"), monkeypatch.context() as patch:
        patch.setattr("jaxsbp.core.padding.padded", None)
        longer = pad(u, 5)
    np.testing.assert_array_equal(trim(longer, 4), [0, 1, 2, 0])
