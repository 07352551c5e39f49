"""jaxsbp beside its peers on the box-circle, interleaved in one run. Run it on an idle machine.

It needs the `benchmark` extra. A ratio is of the best times of the rounds, with compilation apart.
"""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg
import scipy.spatial

import jaxsbp as sbp
from experiments import finite_elements
from experiments.cases import exponential_problem
from experiments.stages import stage_times
from experiments.timing import best_times, cloud, in_fresh_process, peak_memory, race, seconds
from experiments.waiting import HERE, Checkout, compare, unpacked_release
from jaxsbp.core.tuning import TUNING
from jaxsbp.linalg.maps import MatrixMap
from jaxsbp.linalg.packing import pack
from jaxsbp.linalg.two_level import two_level_solve

# A step is timed as the difference between runs of these lengths, which leaves the set-up out.
STEPS = 10, 210
# A product is timed in a loop of this length.
PRODUCTS = 50


def waiting(_: int) -> None:
    compare()


def release(_: int) -> None:
    with TemporaryDirectory(prefix="jaxsbp-") as name:
        trees = unpacked_release(Path(name, "release")), HERE
        old, new = (Checkout(t, Path(name, f"{k}"), "warm_cases.py") for k, t in enumerate(trees))
        for case in ("sparsity", "advection", "equations"):
            before, now = old.record(case, 1), new.record(case, 1)
            for title, value in now.items():
                ratio = value / before[title]
                print(
                    f"{title}: {value:.4g} / {before[title]:.4g} in the release = {ratio:.2f} "
                    f"= 1 / {1 / ratio:.2f}",
                    flush=True,
                )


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

    def with_jaxsbp(u: np.ndarray, steps: int, dtype: Any = float) -> Any:
        return sbp.rk4(problem, u, steps * dt, steps=steps, dtype=dtype).u

    pulse = np.exp(-50 * ((nodes - 0.2) ** 2).sum(axis=1))
    for name, u in (("one field", pulse), ("8 fields", np.outer(pulse, np.arange(1.0, 9)))):
        np.testing.assert_allclose(with_jaxsbp(u, STEPS[0]), with_scipy(u, STEPS[0]), atol=1e-9)
        runs = [partial(with_jaxsbp, u, n, dtype) for dtype in (float, "float32") for n in STEPS]
        theirs, *best = best_times(partial(with_scipy, u, STEPS[0]), *runs, rounds=4)
        ours, single = 1e3 * np.diff(best)[::2] / (STEPS[1] - STEPS[0])
        theirs *= 1e3 / STEPS[0]
        print(
            f"RK4 speed over SciPy, {name}: {theirs:.3g} ms / {ours:.3g} ms = {theirs / ours:.2f}; "
            f"float32 {single:.3g} ms, {ours / single:.2f} times as fast; "
            f"set-up {best[0] - STEPS[0] * ours / 1e3:.2f} s",
            flush=True,
        )
    _bandwidth(problem.matrix)


def _bandwidth(matrix: sbp.SparseMatrix) -> None:
    """What a product reads in a second, beside the best of three ways to read a large array."""
    packed, stream = (
        pack(matrix.pattern.to_scipy(np.asarray(matrix.blocks))),
        np.ones((2**13, 2**13)),
    )
    share = np.mean(np.asarray(packed.rows) < packed.size // 4)
    read = share * sum(array.nbytes for array in jax.tree.leaves(packed))
    loop = jax.jit(lambda a, u: jax.lax.fori_loop(0, PRODUCTS, lambda _, u: a(u), u))
    total, on_device = jax.jit(lambda a: a @ a), jax.device_put(stream.ravel())
    with ThreadPoolExecutor(cores := os.cpu_count()) as pool:
        product, *peers = best_times(
            partial(loop, packed, np.zeros(packed.size)),
            lambda: list(pool.map(np.max, np.array_split(stream, cores))),
            lambda: total(on_device),
            lambda: stream @ stream[0],
            rounds=5,
        )
    ours, peak = read * PRODUCTS / product / 1e9, stream.nbytes / min(peers) / 1e9
    print(f"a product reads {ours:.1f} GB/s of {peak:.1f}, which is {ours / peak:.0%}", flush=True)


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


def krylov(count: int) -> None:
    def solved(count: int) -> tuple[int, float, float]:
        ops = sbp.operators(*cloud(count)[:2], degree=2)
        problem = sbp.Diffusion(ops, 1.0, source=1.0)
        arguments = MatrixMap(problem.matrix), ops.mass, ops.nodes, problem.load(0.0), False
        solves = (partial(sbp.solve_steady, problem, method=m) for m in ("gmres", "direct"))
        return int(two_level_solve(*arguments)[1]), *best_times(*solves, rounds=2)

    (few, *_), (many, iterative, direct) = solved(count // 10), solved(count)
    print(
        f"iterations for Poisson's equation, over those on a tenth of the nodes: {many} / {few} = "
        f"{many / few:.2f}; {iterative:.3g} s, and the direct solve {direct:.3g} s"
    )


def elements(_: int) -> None:
    finite_elements.compare()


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
    functions = (
        waiting,
        release,
        construction,
        gradient,
        stepping,
        reverse,
        steady,
        krylov,
        elements,
        scaling,
    )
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
