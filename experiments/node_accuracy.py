"""Adapt and move nodes to resolve an advected front, with and without its exact solution.

Arguments choose among the runs of `RUNS`. The default is all.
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

    def problem(self, ops: sbp.Operators) -> sbp.Advection:
        return sbp.Advection(ops, self.velocity, inflow=lambda x, t: self.exact(x))

    def solution(self, ops: sbp.Operators) -> Array:
        return sbp.solve_steady(self.problem(ops))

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


def tube() -> Front:
    """The edge of a jet that crosses the unit cube."""

    def exact(x: Array) -> Array:
        return jnp.tanh(20 * ((x[1] - x[0] / 4 - 0.4) ** 2 + (x[2] - 0.5) ** 2 - 0.04))

    return Front(sbp.Domain([0, 0, 0], [1, 1, 1]), [1.0, 0.25, 0.0], exact)


class Run(NamedTuple):
    """It starts from a jittered grid with this many nodes `across`."""

    front: Callable[[], Front]
    steps: int
    across: int = 16
    seeds: int = 1
    adapted: bool = False
    estimated: bool = False

    def gains(self, seed: int) -> tuple[sbp.Optimum, float, float, float]:
        """The search, the gains in the true error before it and after it, and its seconds."""
        front = self.front()
        grid = nodes = sbp.jittered_grid(front.domain, self.across, seed=seed)
        objective, where = front.error, {"domain": front.domain, "degree": DEGREE}
        if self.adapted:
            nodes = sbp.adapt_nodes(front.problem, nodes, **where).nodes
        if self.estimated:
            objective = sbp.error_estimator(front.solution, nodes, **where)
        clock = time.perf_counter()
        best = sbp.optimize_nodes(objective, nodes, steps=self.steps, **where)
        seconds = time.perf_counter() - clock
        even, start, end = map(front.fresh_error, (grid, nodes, best.nodes))
        return best, even / start, even / end, seconds


RUNS = {
    "straight": Run(straight, 150),
    "curved": Run(curved, 96),
    "estimated": Run(straight, 64, estimated=True),
    "adapted": Run(straight, 150, seeds=5, adapted=True),
    "large": Run(straight, 20, across=100, adapted=True),
    "solid": Run(tube, 20, across=10, adapted=True),
}


def main(names: list[str]) -> None:
    sbp.configure()
    print("The gain before the nodes move, and after")
    for name in names or RUNS:
        for seed in range(RUNS[name].seeds):
            start = time.perf_counter()
            _, before, after, moving = RUNS[name].gains(seed)
            rest = time.perf_counter() - start - moving
            print(
                f"{name}, seed {seed}: {before:.1f} in {rest:.0f} s, {after:.1f} in {moving:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
