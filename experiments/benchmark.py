"""jaxsbp beside its peers on the box-circle, interleaved in one run. Run it on an idle machine.

It needs the `benchmark` extra. A ratio is of the best times of the rounds, with compilation apart.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg
import scipy.spatial

import jaxsbp as sbp
from experiments.cases import Case, box_circle, exponential_problem
from jaxsbp.planning.stencils import WIDE

ROUNDS = 2
STEPS = 20


def cloud(count: int, seed: int = 0) -> Case:
    return box_circle(round((count / (1 - np.pi / 16)) ** 0.5), seed)


def seconds(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - start


def race(name: str, first: Callable[[], Any], second: Callable[[], Any]) -> None:
    """Print the time of the first task over that of the second."""
    cold = seconds(first), seconds(second)
    a, b = np.min([(seconds(first), seconds(second)) for _ in range(ROUNDS)], axis=0)
    compiling = max(cold[0] - a, 0) + max(cold[1] - b, 0)
    print(f"{name}: {a:.3g} s / {b:.3g} s = {a / b:.2f}; compiling {compiling:.0f} s", flush=True)


def in_fresh_process(task: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def _solve(seed: int) -> Any:
    nodes, domain, _ = cloud(1300, seed)
    return sbp.solve_steady(exponential_problem(sbp.operators(nodes, domain, degree=2)))


def _first_solutions() -> tuple[float, list[float]]:
    _solve(0)
    return time.time(), [seconds(lambda seed=seed: _solve(seed)) for seed in range(1, 6)]


def start(_: int) -> None:
    begun = time.time()
    done, later = in_fresh_process(_first_solutions)
    print(f"1,300 nodes, p = 2: first solution {done - begun:.1f} s after starting Python")
    print("five other clouds:", ", ".join(f"{t:.2f} s" for t in later), flush=True)


def construction(count: int) -> None:
    from rbf.pde.fd import weight_matrix

    x, domain, _ = cloud(count)
    for p in (2, 4):
        race(
            f"plan + build over RBF-FD, p = {p}",
            lambda p=p: sbp.operators(x, domain, degree=p),
            lambda p=p: [
                weight_matrix(x, x, WIDE[2][p - 1], axis, phi="phs3", order=p)
                for axis in ([1, 0], [0, 1])
            ],
        )


def gradient(count: int) -> None:
    nodes, domain, _ = cloud(count)
    plan = sbp.plan(nodes, domain, degree=2)

    def loss(nodes: Any, plan: sbp.Plan) -> Any:
        ops = sbp.build(plan, nodes, domain)
        return ops.integrate(ops.derivative(jax.numpy.sin(nodes[:, 0]), 0) ** 2)

    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    race("value and gradient over value", lambda: both(nodes, plan), lambda: value(nodes, plan))


def stepping(count: int) -> None:
    nodes, domain, _ = cloud(count)
    # SciPy's product is fastest on nodes in an order that keeps neighbours together.
    nodes = nodes[scipy.spatial.KDTree(nodes).indices]
    problem = sbp.Advection(sbp.operators(nodes, domain, degree=2), [1.0, 1.0])
    matrix, dt = problem.matrix.to_scipy(), 0.02 / len(nodes) ** 0.5
    run = jax.jit(lambda problem, u: sbp.rk4(problem, u, STEPS * dt, steps=STEPS).u)

    def with_scipy(u: np.ndarray) -> np.ndarray:
        for _ in range(STEPS):
            k1 = matrix @ u
            k2 = matrix @ (u + dt / 2 * k1)
            k3 = matrix @ (u + dt / 2 * k2)
            u = u + dt / 6 * (k1 + 2 * (k2 + k3) + matrix @ (u + dt * k3))
        return u

    pulse = np.exp(-50 * ((nodes - 0.2) ** 2).sum(axis=1))
    for name, u in (("one field", pulse), ("8 fields", np.outer(pulse, np.arange(1.0, 9)))):
        np.testing.assert_allclose(run(problem, u), with_scipy(u), atol=1e-9)
        race(
            f"RK4 speed over SciPy, {name}", lambda u=u: with_scipy(u), lambda u=u: run(problem, u)
        )
    blocks, total = problem.matrix.blocks, jax.jit(lambda a: (a * a).sum(axis=(1, 2)))
    race(
        "RK4 speed over that of reading its matrix",
        lambda: [total(blocks).block_until_ready() for _ in range(4 * STEPS)],
        lambda: run(problem, pulse),
    )


def steady(count: int) -> None:
    problem = exponential_problem(sbp.operators(*cloud(count)[:2], degree=2))
    matrix, load = problem.matrix.to_scipy().tocsc(), problem.rhs(0.0, 0 * problem.ops.mass)
    ours = min(seconds(lambda: sbp.solve_steady(problem)) for _ in range(ROUNDS))
    theirs = seconds(lambda: scipy.sparse.linalg.spsolve(matrix, np.asarray(load)))
    print(
        f"steady speed over spsolve: {theirs:.3g} s / {ours:.3g} s = {theirs / ours:.2f}",
        flush=True,
    )


def _warm_build(count: int) -> tuple[float, float]:
    nodes, domain, _ = cloud(count)
    best = min(seconds(lambda: sbp.operators(nodes, domain, degree=2)) for _ in range(2))
    return best, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def scaling(count: int) -> None:
    (small, _), (large, memory) = (in_fresh_process(_warm_build, n) for n in (count, 10 * count))
    print(
        f"10 times as many: {large:.3g} s / {small:.3g} s = {large / small:.1f}; {memory:.1f} GiB"
    )


def main() -> None:
    parts = {f.__name__: f for f in (start, construction, gradient, stepping, steady, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--nodes", type=int, default=100_000)
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
    for name in options.parts:
        parts[name](options.nodes)


if __name__ == "__main__":
    main()
