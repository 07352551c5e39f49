"""The construction in 3D: identities, convergence, a shape derivative, and cost."""

import argparse
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp
from experiments.cases import box_circle, exponential_problem, fitted_order, spacing, steady_error
from tests.identities import assert_sbp, derivative_error
from tests.shapes import SOLIDS, cube

# For each degree, the points along each axis of the box.
SIZES = {1: (8, 12, 18), 2: (8, 12, 18), 3: (10, 14, 18)}


def identities(degrees: list[int]) -> None:
    for degree in degrees:
        for name in ("cube less a ball", "torus", "cut cylinder"):
            shape, volume, _ = SOLIDS[name]()
            nodes = sbp.jittered_grid(cube(shape), round((450 / volume) ** (1 / 3)), seed=0)
            ops = sbp.operators(nodes, cube(shape), degree=degree)
            error = derivative_error(ops, assert_sbp(ops), degree)
            print(f"{name}, p = {degree}: D {error:.0e}, volume {ops.mass.sum() - volume:.0e}")


def convergence(degrees: list[int]) -> None:
    for degree in degrees:
        every = (sbp.operators(*box_circle(n, dim=3)[:2], degree=degree) for n in SIZES[degree])
        h, errors = np.transpose(
            [(spacing(o), steady_error(exponential_problem(o))) for o in every]
        )
        print(f"p = {degree}: errors {errors}, order {fitted_order(h, errors):.2f}", flush=True)


def derivative(degrees: list[int]) -> None:
    nodes, domain, _ = box_circle(8, dim=3)
    plan = sbp.plan(nodes, domain, degree=degrees[0])

    def output(step: float) -> Array:
        ball = sbp.Ball(0.5 + step * jnp.array([0.3, -0.7, 0.5]), 0.25 + step)
        ops = sbp.build(plan, nodes, cube(~ball))
        problem = sbp.Advection(ops, [1, 0.5, 0.3], inflow=lambda x, t: jnp.sin(3 * x[1] + x[2]))
        return ops.integrate(sbp.solve_steady(problem) ** 2)

    difference = (output(1e-6) - output(-1e-6)) / 2e-6
    print(f"gradient over central difference, less 1: {jax.grad(output)(0.0) / difference - 1:.0e}")


def cost(degrees: list[int]) -> None:
    nodes, domain, _ = box_circle(32, dim=3)
    start = time.perf_counter()
    ops = jax.block_until_ready(sbp.operators(nodes, domain, degree=degrees[0]))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{ops}: {time.perf_counter() - start:.0f} s from cold, {memory:.1f} GiB")


def triangles(degrees: list[int]) -> None:
    """A torus of ever more triangles, on 20,000 nodes."""
    for around in (100, 200, 400):
        index = np.arange(around * (across := around * 5 // 16)).reshape(around, across)
        u, v = 2 * np.pi * np.indices(index.shape).reshape(2, -1) / np.c_[[around, across]]
        radius = 1 + 0.45 * np.cos(v)
        vertices = np.column_stack([radius * np.cos(u), radius * np.sin(u), 0.45 * np.sin(v)])
        quads = np.stack([np.roll(index, k, (0, 1)) for k in [(0, 0), (1, 0), (1, 1), (0, 1)]], 2)
        start = time.perf_counter()
        torus = sbp.Polyhedron(vertices, quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3))
        domain = sbp.Domain(torus.lower, torus.upper, torus)
        nodes = sbp.generate_nodes(domain, 20_000, seed=0)
        jax.block_until_ready(sbp.operators(nodes, domain, degree=degrees[0]))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{torus}: {time.perf_counter() - start:.0f} s, {memory:.1f} GiB", flush=True)


def main() -> None:
    studies = {
        study.__name__: study for study in (identities, convergence, derivative, cost, triangles)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--degrees", type=int, nargs="+", default=[2])
    options = parser.parse_args()
    studies[options.study](options.degrees)


if __name__ == "__main__":
    main()
