"""Operators, runs, solves and a shape gradient on 2, 3 and 4 processes, against one.

The cloud is graded towards a hole in the middle of the box, through which the parts divide it.
"""

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp
from experiments.cluster.launch import run

RADIUS = 0.21


def holed_box(dim: int, radius: Any = RADIUS) -> sbp.Domain:
    hole = sbp.Ball([0.48, 0.51, 0.5][:dim], radius, name="hole")
    return sbp.Domain([0] * dim, [1] * dim, ~hole)


def graded_cloud(dim: int, n: int, seed: int = 0) -> np.ndarray:
    """Its spacing in the middle of the box is under half of that at the sides."""
    x = sbp.jittered_grid(sbp.Domain([0] * dim, [1] * dim), n, seed=seed)
    x = x + 0.4 * np.sin(2 * np.pi * x) / (2 * np.pi)
    return x[holed_box(dim).contains(x)]


def wave(x: jax.Array, t: jax.Array) -> jax.Array:
    return 2 + jnp.sin(3 * x[1] - t)


def results(dim: int, n: int, degree: int, seed: int = 0) -> dict[str, np.ndarray]:
    """All of them must keep to their shards."""
    warnings.simplefilter("error", sbp.GatherWarning)
    nodes, velocity = graded_cloud(dim, n, seed), [1.0, 0.5, 0.2][:dim]
    plan = sbp.plan(nodes, holed_box(dim), degree=degree, devices=jax.devices())
    ops, start = sbp.build(plan, nodes, holed_box(dim)), 2 + np.sin(3 * nodes[:, 1])
    rough = np.random.default_rng(seed).normal(size=len(nodes))

    def objective(radius: jax.Array) -> jax.Array:
        """The torsion, and the energy at the end of a short run."""
        domain = holed_box(dim, radius)
        ops = sbp.build(plan, sbp.carry_nodes(plan, nodes, domain), domain)
        torsion = ops.integrate(sbp.solve_steady(sbp.Diffusion(ops, 1.0, source=1.0)))
        run = sbp.rk4(sbp.Advection(ops, velocity, inflow=wave), start, 2e-3, steps=4)
        return 100 * torsion + ops.integrate(run.u**2)

    advection = sbp.Advection(ops, velocity, inflow=wave)
    found = {
        "M": ops.mass,
        "D": ops.gradient(rough),
        "A": ops.faces.matrix() @ rough,
        "linear run": sbp.rk4(advection, start, 0.1, save_at=[0.05, 0.1]).snapshots,
        "nonlinear run": sbp.rk4(sbp.Burgers(ops, velocity, inflow=wave), start, 0.02).u,
        "advection": sbp.solve_steady(advection, method="gmres"),
        "Poisson": sbp.solve_steady(sbp.Diffusion(ops, start, source=1.0)),
        "shape gradient": jax.grad(objective)(RADIUS),
    }
    return {name: np.asarray(values) for name, values in found.items()}


def differences(found: list[dict], wanted: dict) -> dict[str, float]:
    """The greatest in any process, relative to the largest value."""
    return {
        name: max(abs(own[name] - values).max() for own in found) / abs(values).max()
        for name, values in wanted.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="*", default=[2, 3])
    parser.add_argument("--processes", type=int, nargs="*", default=[2, 3, 4])
    parser.add_argument("--seed", type=int, default=0)
    options, task = parser.parse_args(), "experiments.cluster.agreement:results"
    for dim in options.dims:
        case = dim, {2: 60, 3: 14}[dim], 2, options.seed
        (wanted,) = run(task, 1, *case)
        for processes in options.processes:
            found = differences(run(task, processes, *case), wanted)
            listed = ", ".join(f"{name} {value:.0e}" for name, value in found.items())
            print(f"{dim}D, {len(wanted['M'])} nodes, {processes} processes: {listed}", flush=True)


if __name__ == "__main__":
    main()
