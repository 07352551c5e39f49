"""Move 256 nodes to resolve an advected front, with and without knowing the exact solution.

Arguments choose among the runs "straight", "curved" and "estimated". The default is all.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp

DEGREE = 2


class Front(NamedTuple):
    domain: sbp.Domain
    velocity: Any
    exact: Callable[[Array], Array]

    def solution(self, ops: sbp.Operators) -> Array:
        return sbp.solve_steady(
            sbp.Advection(ops, self.velocity, inflow=lambda x, t: self.exact(x))
        )

    def error(self, ops: sbp.Operators) -> Array:
        return ops.l2_error(self.solution(ops), self.exact)

    def fresh_error(self, nodes: np.ndarray) -> float:
        return float(self.error(sbp.operators(nodes, self.domain, degree=DEGREE)))


def straight() -> Front:
    """tanh(20 (y - x/2 - 1/4)) along (1, 1/2), in the unit square."""
    square = sbp.Domain([0, 0], [1, 1])
    return Front(square, [1.0, 0.5], lambda x: jnp.tanh(20 * (x[1] - x[0] / 2 - 0.25)))


def curved() -> Front:
    """tanh(20 (ψ - 0.15)) in the potential flow past a hole, whose stream function is ψ."""
    centre, radius = np.array([0.5, 0.4]), 0.15

    def stream(x: Array) -> Array:
        return (x[1] - centre[1]) * (1 - radius**2 / ((x - centre) ** 2).sum())

    def velocity(x: Array) -> Array:
        slope = jax.grad(stream)(x)
        return jnp.stack([slope[1], -slope[0]])

    domain = sbp.Domain([0, 0], [1, 1], ~sbp.Ball(centre, radius))
    return Front(domain, velocity, lambda x: jnp.tanh(20 * (stream(x) - 0.15)))


def optimised(
    front: Front, seed: int, steps: int, estimated: bool = False
) -> tuple[sbp.Optimum, float]:
    """The search from a jittered grid of 16 by 16, and its gain in the true error."""
    nodes, objective = sbp.jittered_grid(front.domain, 16, seed=seed), front.error
    if estimated:
        objective = sbp.error_estimator(front.solution, nodes, front.domain, degree=DEGREE)
    best = sbp.optimize_nodes(objective, nodes, front.domain, degree=DEGREE, steps=steps)
    return best, front.fresh_error(nodes) / front.fresh_error(best.nodes)


def main(names: list[str]) -> None:
    runs = {
        "straight": (straight(), 5, 150),
        "curved": (curved(), 1, 96),
        "estimated": (straight(), 1, 64),
    }
    print("| Run | Seed | Gain | Seconds | CPU seconds |\n|---|---|---|---|---|")
    for name in names or runs:
        front, seeds, steps = runs[name]
        for seed in range(seeds):
            wall, cpu = time.perf_counter(), time.process_time()
            _, gain = optimised(front, seed, steps, estimated=name == "estimated")
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            print(f"| {name} | {seed} | {gain:.1f} | {wall:.0f} | {cpu:.0f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
