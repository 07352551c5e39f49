"""What large clouds use, forced on a small one: two groups of cells, packed rows, and fronts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle
from jaxsbp.construction import skew
from jaxsbp.core import chunks, sizes
from jaxsbp.core.compilation import kernel
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.geometry.domain import host_geometry
from jaxsbp.solvers import ordering

NODES, DOMAIN, _ = box_circle(24)


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(NODES, DOMAIN, degree=2)


def test_two_groups_of_cells_give_the_same_operators(ops, monkeypatch, tmp_path):
    monkeypatch.setattr(sizes, "MAX_OVERALLOCATED_NODES", 0)
    monkeypatch.setattr(skew, "AT_ONCE", 0)
    grouped = sbp.operators(NODES, DOMAIN, degree=2)
    assert len(grouped.faces._trace.nodes) == 2
    sbp.save(tmp_path / "grouped.npz", grouped)

    def results(ops):
        problem = sbp.Advection(ops, lambda x: jnp.array([1 + x[1], x[0]]))
        return problem.matrix.to_scipy().toarray(), ops.interpolate(np.sin(NODES[:, 0]), NODES)

    for other in (grouped, sbp.load(tmp_path / "grouped.npz")):
        for found, wanted in zip(results(other), results(ops), strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.slow
def test_loops_over_chunks_give_the_same_derivatives(monkeypatch):
    def derivatives():
        plan = sbp.plan(NODES, DOMAIN, degree=2)

        def loss(nodes):
            ops = sbp.build(plan, nodes, DOMAIN)
            return ops.integrate(ops.derivative(jnp.sin(9 * nodes[:, 0]), 0) ** 2)

        return jax.grad(loss)(NODES), jax.jit(jax.grad(loss))(NODES)

    wanted, _ = derivatives()
    for module in (chunks, skew):
        monkeypatch.setattr(module, "AT_ONCE", 0)
    # Other sizes make every kernel anew.
    monkeypatch.setattr(sizes, "MAX_OVERALLOCATED_NODES", 0)
    monkeypatch.setattr(sizes, "MIN_PADDED_NODES", 2048)
    for found in derivatives():
        np.testing.assert_allclose(found, wanted, atol=1e-7 * abs(wanted).max())


@pytest.mark.parametrize("n", [40, 100, 150, 250])
def test_leaves_have_one_width_on_clouds_of_every_size(n):
    nodes, domain, _ = box_circle(n)
    geometry = host_geometry(domain)
    tree = grow_tree(geometry, Cloud(nodes, geometry, 4), one_node=False, cut_size=None)
    assert np.median(tree.widths) * n == pytest.approx(TUNING.leaf_width[1], rel=0.08)


def test_a_kernel_with_its_own_options_runs_inside_any_transformation():
    double = kernel()(lambda x: 2 * x)

    def outer(x):
        return double(np.array(3.0)) * double(x)

    assert outer(1.0) == jax.jit(outer)(1.0) == jax.grad(outer)(5.0) == 12
    assert jax.grad(lambda y: kernel()(lambda x: x * y)(np.array(3.0)))(1.0) == 3
    assert jax.lax.map(outer, jnp.ones(1)) == jax.vmap(outer)(jnp.ones(1)) == 12


@pytest.mark.parametrize("shape", [(), (3,)])
def test_packed_rows_step_alike(ops, monkeypatch, shape):
    problem = sbp.Advection(ops, [1.0, 0.5], inflow=lambda x, t: jnp.sin(x[1] - t))
    u0 = np.random.default_rng(0).normal(size=(len(NODES), *shape))

    def run(problem):
        return sbp.rk4(problem, u0, 0.05, steps=20, save_at=[0.02]).snapshots

    wanted = run(problem)
    monkeypatch.setattr(ordering, "PACK_ABOVE", 0)
    np.testing.assert_allclose(run(problem), wanted, atol=1e-12)
    np.testing.assert_allclose(jax.jit(run)(problem), wanted, atol=1e-12)
