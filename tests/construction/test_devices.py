"""GPUs, as far as can be shown without one."""

import jax
import numpy as np

import jaxsbp as sbp
from experiments.cases import box_circle


def test_build_both_solvers_and_their_gradient_export_for_cuda():
    nodes, domain, _ = box_circle(14)
    plan = sbp.plan(nodes, domain, degree=2)

    def output(nodes, domain):
        ops = sbp.build(plan, nodes, domain)
        problem = sbp.Advection(ops, [1.0, 0.5], inflow=lambda x, t: x[1] - t)
        steady = sbp.solve_steady(problem, method="gmres")
        return ops.integrate(sbp.rk4(problem, steady, 0.1, steps=10).u ** 2)

    function = jax.jit(jax.value_and_grad(output, argnums=(0, 1)))
    module = jax.export.export(function, platforms=["cuda"])(nodes, domain).mlir_module()
    assert "cusolver" in module
    assert "callback" not in module


def test_a_large_batch_agrees_with_numpy():
    """Some JAX releases reduce a batch of more than 16,384 rows wrongly."""
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(20000, 17, 6)), rng.normal(size=(20000, 6))
    result = jax.jit(jax.vmap(lambda m, v: ((m @ v) ** 2).sum()))(matrices, vectors)
    np.testing.assert_allclose(
        result, (np.einsum("nij,nj->ni", matrices, vectors) ** 2).sum(axis=1)
    )
