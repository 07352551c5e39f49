"""The memory, the CPU time and the exchanges of several processes, against those of one.

Each builds operators of degree 2, takes RK4 steps of advection, and then does both again for the
time once compiled. Memory counts from the peak of the same run on 10,000 nodes.
"""

import argparse
import gc
import re
import time
from typing import Any

import jax
import numpy as np

import jaxsbp as sbp
from experiments.cases import box_circle
from experiments.cluster.agreement import wave
from experiments.cluster.launch import run
from experiments.timing import peak_memory

SMALL = 10_000
STEPS = 200
# An operation between devices in compiled code, after the shapes of its results.
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-\w+(?:-all)?|collective-permute|reduce-scatter)(?:-start)?\("
)


def exchanged(function: Any, *arguments: Any) -> int:
    """The numbers that a device receives in one pass through each of the function's loops."""
    code = jax.jit(function).lower(*arguments).compile().as_text()
    loops = re.sub(r"(?ms)^ENTRY .*?^}", "", code)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(loops)))
    return sum(int(np.prod(np.array(shape.split(",") if shape else [], int))) for shape in shapes)


def costs(count: int, dim: int) -> dict[str, float]:
    inside = 1 - {2: np.pi / 16, 3: np.pi / 48}[dim]
    nodes, domain, _ = box_circle(round((count / inside) ** (1 / dim)), dim=dim)
    start, found = 2 + np.sin(3 * nodes[:, 1]), {"nodes": len(nodes)}
    for first in (True, False):
        problem = None
        gc.collect()
        clock = time.process_time()
        ops = jax.block_until_ready(sbp.operators(nodes, domain, degree=2, devices=jax.devices()))
        found["build"] = time.process_time() - clock
        found["build memory"] = found.get("build memory", peak_memory())
        problem = sbp.Advection(ops, [1.0, 0.5, 0.2][:dim], inflow=wave)
        sbp.rk4(
            problem, start, 0.02 * STEPS * count ** (-1 / dim), steps=STEPS
        ).u.block_until_ready()
        found["total"] = time.process_time() - clock
        found["memory"] = found.get("memory", peak_memory())
        del ops
        if not first and jax.device_count() > 1:
            found["exchanged"] = exchanged(
                lambda p, u: sbp.rk4(p, u, 1e-6, steps=4).u, problem, start
            )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--processes", type=int, nargs="*", default=[4])
    parser.add_argument("--dim", type=int, choices=[2, 3], default=2)
    options, task, one = parser.parse_args(), "experiments.cluster.scaling:costs", np.zeros(0)
    for processes in (1, *options.processes):
        small, large = (
            run(task, processes, n, options.dim, timeout=3600) for n in (SMALL, options.nodes)
        )
        pairs = list(zip(small, large, strict=True))
        memory = [max(b[name] - a[name] for a, b in pairs) for name in ("build memory", "memory")]
        own = np.array([*memory, *(sum(b[name] for b in large) for name in ("build", "total"))])
        one = one if len(one) else own
        print(
            f"{processes} processes, {large[0]['nodes']:,} nodes, to build and with the run: "
            f"{own[0]:.2f} and {own[1]:.2f} GiB each, {own[2]:.0f} and {own[3]:.0f} s of CPU; "
            "over one process: " + ", ".join(f"{ratio:.2f}" for ratio in own / one),
            flush=True,
        )
        for found in (small[0], large[0]) if processes > 1 else ():
            print(f"  {found['exchanged']:,} numbers in a step on {found['nodes']:,} nodes")


if __name__ == "__main__":
    main()
