"""Adapted clouds beside even ones of the same size, and their estimates beside the true errors."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp

DEGREE = 2


class Case(NamedTuple):
    """The goal is the integral of `weight` times u."""

    domain: sbp.Domain
    exact: Callable[[Array], Array]
    make_problem: Callable[[sbp.Operators], Any]
    weight: Callable[[Array], Array]

    def error(self, nodes: np.ndarray) -> float:
        ops = sbp.operators(nodes, self.domain, degree=DEGREE)
        return float(ops.l2_error(sbp.solve_steady(self.make_problem(ops)), self.exact))

    def goal(self, problem: Any, u: Array) -> Array:
        return problem.ops.integrate(self.weight(problem.ops.nodes.T) * u)

    def goal_error(self, nodes: np.ndarray) -> float:
        ops = sbp.operators(nodes, self.domain, degree=DEGREE)
        problem = self.make_problem(ops)
        return abs(float(self.goal(problem, sbp.solve_steady(problem))) - self.exact_goal())

    def exact_goal(self) -> float:
        """By Gauss's rule on small boxes, each of which lies in the domain or outside it."""
        (t, w), dim = np.polynomial.legendre.leggauss(6), self.domain.dim
        boxes = 200
        t, w = ((np.arange(boxes)[:, None] + (t + 1) / 2) / boxes).ravel(), np.tile(w / 2, boxes)
        extent = self.domain.upper - self.domain.lower
        x = self.domain.lower + extent * np.stack(np.meshgrid(*[t] * dim), -1).reshape(-1, dim)
        weights = np.prod(np.meshgrid(*[w / boxes] * dim), axis=0).ravel() * extent.prod()
        return float((weights * self.domain.contains(x)) @ (self.weight(x.T) * self.exact(x.T)))


def corner() -> Case:
    """Laplace's equation at a re-entrant corner, where u goes as r to the power 2/3."""

    def exact(x: Array) -> Array:
        angle = jnp.arctan2(x[0] - x[1], -x[0] - x[1])
        return jnp.hypot(x[0], x[1]) ** (2 / 3) * jnp.cos(2 / 3 * angle)

    domain = sbp.Domain([-1, -1], [1, 1], ~sbp.Box([0, 0], [1, 1]))
    return Case(domain, exact, _poisson(exact, harmonic=True), lambda x: jnp.exp(x[0]))


def front() -> Case:
    """Poisson's equation with a steep, circular front."""

    def exact(x: Array) -> Array:
        return jnp.arctan(100 * (jnp.hypot(x[0] + 0.05, x[1] + 0.05) - 0.7))

    return Case(sbp.Domain([0, 0], [1, 1]), exact, _poisson(exact), lambda x: 1 + x[0])


def advected() -> Case:
    """A milder front, advected across the square."""

    def exact(x: Array) -> Array:
        return jnp.tanh(40 * (x[1] - x[0] / 2 - 0.25))

    def make_problem(ops: sbp.Operators) -> sbp.Advection:
        return sbp.Advection(ops, [1.0, 0.5], inflow=lambda x, t: exact(x))

    return Case(
        sbp.Domain([0, 0], [1, 1]), exact, make_problem, lambda x: jnp.sin(3 * x[0] + 2 * x[1])
    )


def peak() -> Case:
    """Poisson's equation with a narrow Gaussian as its solution."""

    def exact(x: Array) -> Array:
        return jnp.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2) / 0.06**2)

    return Case(sbp.Domain([0, 0], [1, 1]), exact, _poisson(exact), lambda x: 1 + x[0])


def _poisson(
    exact: Callable[[Array], Array], harmonic: bool = False
) -> Callable[[sbp.Operators], Any]:
    def source(x: Array, t: Any) -> Array:
        return -jnp.trace(jax.hessian(exact)(x))

    data = {"source": 0.0 if harmonic else source, "dirichlet": lambda x, t: exact(x)}
    return lambda ops: sbp.Diffusion(ops, 1.0, **data)


CASES = {"corner": corner, "front": front, "advected": advected, "peak": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--count", type=int, default=4000)
    parser.add_argument("--goal", action="store_true", help="adapt for the goal, not for L2")
    options = parser.parse_args()
    sbp.configure()
    for name in options.cases:
        case, start = CASES[name](), time.perf_counter()
        goal, error = (case.goal, case.goal_error) if options.goal else (None, case.error)
        nodes = sbp.generate_nodes(case.domain, options.count // 8, seed=0)
        given = {"degree": DEGREE, "count": options.count, "goal": goal}
        found = sbp.adapt_nodes(case.make_problem, nodes, case.domain, **given)
        seconds, true = time.perf_counter() - start, error(found.nodes)
        even = error(sbp.generate_nodes(case.domain, options.count, seed=0))
        print(
            f"{name}: error {true:.2e}, gain {even / true:.0f}, estimate over error "
            f"{found.estimate / true:.2f}; {len(found.history) - 1} rounds in {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
