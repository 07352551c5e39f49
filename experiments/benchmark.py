"""jaxsbp beside its peers on the box-circle, interleaved in one run. Run it on an idle machine.

It needs the `benchmark` extra. A ratio is of the best times of the rounds, with compilation apart.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg
import scipy.spatial

import jaxsbp as sbp
from experiments.cases import Case, box_circle, exponential_problem
from experiments.stages import stage_times
from experiments.waiting import compare
from jaxsbp.core.tuning import TUNING
from jaxsbp.linalg.packing import pack

ROUNDS = 3
# A step is timed as the difference between runs of these lengths, which leaves the set-up out.
STEPS = 5, 45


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


def peak_memory() -> float:
    """In GiB: the device's if it keeps count, and otherwise the process's."""
    host = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", host) / 2**30


def in_fresh_process(task: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def waiting(_: int) -> None:
    compare()


def construction(count: int) -> None:
    from rbf.pde.fd import weight_matrix

    x, domain, _ = cloud(count)
    for p in (2, 4):
        race(
            f"plan + build over RBF-FD, p = {p}",
            lambda p=p: sbp.operators(x, domain, degree=p),
            lambda p=p: [
                weight_matrix(x, x, TUNING.stencil_sizes[1][p - 1], axis, phi="phs3", order=p)
                for axis in ([1, 0], [0, 1])
            ],
        )
        with stage_times() as times:
            sbp.operators(x, domain, degree=p)
        stages = ", ".join(f"{stage} {t:.2f} s" for stage, t in times.items())
        print(f"  {stages}; peak {peak_memory():.1f} GiB", flush=True)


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

    def with_scipy(u: np.ndarray, steps: int) -> np.ndarray:
        for _ in range(steps):
            k1 = matrix @ u
            k2 = matrix @ (u + dt / 2 * k1)
            k3 = matrix @ (u + dt / 2 * k2)
            u = u + dt / 6 * (k1 + 2 * (k2 + k3) + matrix @ (u + dt * k3))
        return u

    def with_jaxsbp(u: np.ndarray, steps: int) -> Any:
        return sbp.rk4(problem, u, steps * dt, steps=steps).u

    # An array that is far larger than the caches, read and written in place by all cores.
    stream, scale = [jax.numpy.ones(2**26)], jax.jit(lambda a: 1.01 * a, donate_argnums=0)
    passes = (seconds(lambda: stream.append(scale(stream.pop())) or stream) for _ in range(10))
    bandwidth = 2 * stream[0].nbytes / min(passes)
    pulse = np.exp(-50 * ((nodes - 0.2) ** 2).sum(axis=1))
    for name, u in (("one field", pulse), ("8 fields", np.outer(pulse, np.arange(1.0, 9)))):
        np.testing.assert_allclose(with_jaxsbp(u, STEPS[0]), with_scipy(u, STEPS[0]), atol=1e-9)
        runs = [partial(run, u, n) for run in (with_scipy, with_jaxsbp) for n in STEPS]
        best = np.min([[seconds(run) for run in runs] for _ in range(ROUNDS)], axis=0)
        theirs, ours = (best[1::2] - best[::2]) / (STEPS[1] - STEPS[0])
        moved = 4 * sum(a.nbytes for a in jax.tree.leaves(pack(problem.matrix, u.size // len(u))))
        print(
            f"RK4 speed over SciPy, {name}: {1e3 * theirs:.3g} ms / {1e3 * ours:.3g} ms = "
            f"{theirs / ours:.2f}; set-up {best[2] - STEPS[0] * ours:.2f} s; reads "
            f"{moved / ours / 1e9:.1f} GB/s of {bandwidth / 1e9:.1f}",
            flush=True,
        )


def reverse(_: int) -> None:
    problem, steps = sbp.Advection(sbp.operators(*cloud(1300)[:2], degree=2), [1.0, 1.0]), 10_000
    slope = jax.jit(jax.grad(lambda u, problem: sbp.rk4(problem, u, 1.0, steps=steps).u.sum()))
    compiled = slope.lower(u := problem.ops.mass, problem).compile()
    held = compiled.memory_analysis().temp_size_in_bytes / 2**20
    print(
        f"reverse mode through {steps:,} steps: {seconds(lambda: compiled(u, problem)):.1f} s, "
        f"{held:.0f} MiB, where the states alone would take {steps * u.nbytes / 2**20:.0f}"
    )


def steady(count: int) -> None:
    problem = exponential_problem(sbp.operators(*cloud(count)[:2], degree=2))
    matrix, load = problem.matrix.to_scipy().tocsc(), problem.rhs(0.0, 0 * problem.ops.mass)
    solves = {m: partial(sbp.solve_steady, problem, method=m) for m in ("auto", "gmres")}
    first = [seconds(solve) for solve in solves.values()]
    theirs = seconds(lambda: scipy.sparse.linalg.spsolve(matrix, np.asarray(load)))
    for (method, solve), cold in zip(solves.items(), first, strict=True):
        ours = min(seconds(solve), cold)
        print(f"speed over spsolve, {method}: {theirs:.3g} s / {ours:.3g} s = {theirs / ours:.2f}")


def _warm_build(count: int) -> tuple[float, float]:
    """The time of a warm build, and the peak memory of the first."""
    nodes, domain, _ = cloud(count)
    build = partial(sbp.operators, nodes, domain, degree=2)
    cold, memory = seconds(build), peak_memory()
    return min(cold, seconds(build)), memory


def scaling(count: int) -> None:
    (small, _), (large, memory) = (in_fresh_process(_warm_build, n) for n in (count, 10 * count))
    print(
        f"10 times as many: {large:.3g} s / {small:.3g} s = {large / small:.1f}; {memory:.1f} GiB"
    )


def _device() -> str:
    return jax.devices()[0].device_kind


def main() -> None:
    functions = waiting, construction, gradient, stepping, reverse, steady, scaling
    parts = {f.__name__: f for f in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--nodes", type=int, default=100_000)
    options = parser.parse_args()
    # Each part has a process of its own, and only one process at a time should hold a GPU.
    print(f"JAX {jax.__version__} on {in_fresh_process(_device)}", flush=True)
    for name in options.parts:
        in_fresh_process(parts[name], options.nodes)


if __name__ == "__main__":
    main()
