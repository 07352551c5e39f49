"""A second cloud of similar size, a moved shape or a second outline compiles nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from tests.compilations import compilations

PROBLEMS = {
    "advection": lambda ops: sbp.Advection(ops, [1, 1], inflow=lambda x, t: jnp.sin(4 * x[1])),
    "swirl": lambda ops: sbp.Advection(ops, lambda x: jnp.stack([1 + x[1], x[0]]), source=1.0),
    "diffusion": lambda ops: sbp.Diffusion(ops, 2.0, source=1.0, neumann={"hole": 0.5}),
}


def holed(radius):
    return sbp.Domain([0, 0], [1, 1], ~sbp.Ball([0.5, 0.5], radius, name="hole"))


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("gradient", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_another_cloud_round_a_moved_shape_compiles_nothing(name, gradient):
    def run(radius, side):
        nodes = sbp.jittered_grid(holed(radius), side, seed=side)
        plan = sbp.plan(nodes, holed(radius), degree=2)

        def total(nodes, domain):
            ops = sbp.build(plan, nodes, domain)
            return ops.integrate(sbp.solve_steady(PROBLEMS[name](ops)))

        return (jax.grad(total, (0, 1)) if gradient else total)(nodes, holed(radius))

    run(0.25, 20)
    with compilations() as names:
        result = run(0.21, 21)
    # JAX itself adds up the cotangents of the weights, which have the cloud's own size.
    assert set(names) <= ({"jit(add)"} if gradient else set())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


@pytest.mark.slow
def test_the_gradient_takes_up_the_programs_of_the_plan():
    nodes = sbp.jittered_grid(holed(0.25), 20, seed=0)
    plan = sbp.plan(nodes, holed(0.25), degree=1)
    with compilations() as names:
        slope = jax.grad(lambda r: sbp.build(plan, nodes, holed(r)).mass.sum())(0.25)
    np.testing.assert_allclose(slope, -2 * np.pi * 0.25, rtol=1e-8)
    stages = "face_quadrature", "cell_integrals", "fit_cells", "_solve_barrier", "_weights"
    assert not {f"jit({stage})" for stage in stages} & set(names)


@pytest.mark.slow
def test_a_gas_round_another_airfoil_compiles_nothing():
    def rate(spans):
        domain = sbp.Domain([-1, -1], [2, 1], ~sbp.naca("0012", spans=spans, name="wing"))
        ops = sbp.operators(sbp.generate_nodes(domain, 400, seed=0), domain, degree=1)
        stream = sbp.Euler.state(1.0, [0.3, 0.0], 1.0)
        problem = sbp.Euler(ops, walls=("wing",), farfield=stream)
        return sbp.rk4(problem, np.tile(stream, (400, 1)), 1e-4, steps=2).u

    rate(20)
    with compilations() as names:
        assert np.isfinite(rate(23)).all()
    assert not names
