"""What the benchmark measures here and in the release. It runs this file as a script on each.

So the cases use only public names that the release has too, and nothing else of `experiments`.
"""

import json
import sys
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp

SEEDS = 3


def operators(count: int, degree: int, seed: int = 0) -> sbp.Operators:
    domain = sbp.Domain([0, 0], [1, 1], ~sbp.Ball([0.5, 0.5], 0.25, name="body"))
    nodes = sbp.jittered_grid(domain, round((count / (1 - np.pi / 16)) ** 0.5), seed=seed)
    return sbp.operators(nodes, domain, degree=degree)


def best(task: Callable[[], Any], rounds: int) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(task()), number=1, repeat=rounds + 1))


def exact(x: Any, t: Any = 0.0) -> Any:
    return jnp.exp(x.sum())


def sparsity() -> dict[str, float]:
    """Medians over the seeds, for steady advection."""

    def measured(ops: sbp.Operators) -> tuple[float, float, float]:
        problem = sbp.Advection(ops, [1.0, 1.0], inflow=exact, source=lambda x, t: 2 * exact(x))
        derivative = (
            ops.skew[0] + ops.boundary.matrix(ops.boundary.normals[:, 0]) * 0.5
        ).to_scipy()
        error = sbp.solve_steady(problem) - np.exp(np.sum(ops.nodes, axis=1))
        norm = float(ops.integrate(error**2)) ** 0.5
        return derivative.nnz / len(error), norm, float(sbp.spectral_radius(problem))

    found = {}
    for p in (1, 2, 3, 4):
        medians = np.median([measured(operators(20_000, p, seed)) for seed in range(SEEDS)], axis=0)
        names = "non-zeros in a row of D", "steady error", "spectral radius"
        found |= {f"{name}, p = {p}": value for name, value in zip(names, medians, strict=True)}
    return found


def advection() -> dict[str, float]:
    def seconds(ops: sbp.Operators) -> float:
        problem = sbp.Advection(ops, [1.0, 1.0])
        pulse = np.exp(-50 * np.sum((np.asarray(ops.nodes) - 0.2) ** 2, axis=1))
        return best(lambda: sbp.rk4(problem, pulse, 1.0).u, 2)

    return {
        f"seconds of advection to t = 1, p = {p}": seconds(operators(23_000, p)) for p in (2, 3)
    }


def equations() -> dict[str, float]:
    ops = operators(10_000, 2)
    x, y = np.asarray(ops.nodes).T
    euler = sbp.Euler(ops, farfield=sbp.Euler.state(1.0, [0.3, 0.0], 1.0), walls="body")
    u = sbp.Euler.state(1 + np.sin(3 * x) / 10, np.stack([0.3 + y / 10, x / 10], 1), 1 + y**2 / 10)
    rate, passed = jax.jit(lambda u: euler.rhs(0.0, u)), jax.jit(lambda euler, u: euler.rhs(0.0, u))
    poisson = sbp.Diffusion(ops, 1.0, source=lambda x, t: -2 * exact(x), dirichlet=exact)
    return {
        "seconds of an Euler right-hand side, under jit": best(lambda: rate(u), 40),
        "the same without jit": best(lambda: euler.rhs(0.0, u), 40),
        "the same with the problem as an argument of jit": best(lambda: passed(euler, u), 10),
        "seconds of Poisson's equation": best(lambda: sbp.solve_steady(poisson), 8),
    }


if __name__ == "__main__":
    name, tree, _ = sys.argv[1:]
    assert Path(sbp.__file__).is_relative_to(tree), f"jaxsbp came from {sbp.__file__}"
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[name]()))
