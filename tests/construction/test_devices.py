"""GPUs, as far as can be shown without one, and several devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle

ROOT = Path(__file__).parents[2]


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


def launch(devices, *arguments):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-m", "experiments.shards", "-n", "14", *arguments]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, cwd=ROOT)


def report(process):
    output = process.communicate(timeout=280)[0]
    assert process.returncode == 0
    result = json.loads(output.splitlines()[-1])
    assert max(result["errors"].values()) < 1e-10
    return result


@pytest.mark.slow
def test_four_devices_match_one_and_exchange_only_halos():
    result = report(launch(4, "--traffic", "22", "44"))
    assert result["devices"] == 4
    (few, little), (many, much) = result["traffic"]
    assert 0 < much / little < 1.3 * (many / few) ** 0.5
