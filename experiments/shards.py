"""Advection on several devices, in one process or in many, checked against one device.

One process with four CPU devices:

    JAX_NUM_CPU_DEVICES=4 python -m experiments.shards

Two processes, each started with its own rank:

    python -m experiments.shards --coordinator 127.0.0.1:9911 --processes 2 --rank 0
"""

import argparse
import json
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp
from experiments.cases import box_circle

# The shape of the result of an operation between devices, in compiled code.
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-\w+(?:-all)?|collective-permute|reduce-scatter)(?:-start)?\("
)


def wave(x: jax.Array, t: jax.Array) -> jax.Array:
    return jnp.sin(3 * x[1] - t)


def results(n: int, devices: Any) -> dict[str, np.ndarray]:
    nodes, domain, _ = box_circle(n)
    plan = sbp.plan(nodes, domain, degree=1, devices=devices)
    ops, start = sbp.build(plan, nodes, domain), np.sin(3 * nodes[:, 1])
    run = sbp.rk4(sbp.Advection(ops, [1.0, 0.5], inflow=wave), start, 0.1, save_at=[0.05])

    def roughness(nodes: jax.Array, plan: sbp.Plan) -> jax.Array:
        ops = sbp.build(plan, nodes, domain)
        return ops.integrate(ops.derivative(start, 0) ** 2 + ops.derivative(start, 1) ** 2)

    everywhere = (
        None
        if devices is None
        else jax.NamedSharding(jax.sharding.Mesh(devices, ("shards",)), jax.P())
    )
    gradient = jax.jit(jax.grad(roughness), out_shardings=everywhere)(nodes, plan)
    arrays = ops.mass, ops.skew[0].to_scipy() @ start, run.u, run.snapshots, gradient
    return dict(
        zip(("mass", "skew", "rk4", "snapshots", "gradient"), map(np.asarray, arrays), strict=True)
    )


def traffic(n: int) -> tuple[int, int]:
    """The nodes, and the numbers that a device receives inside the loop of time steps."""
    nodes, domain, _ = box_circle(n)
    ops = sbp.operators(nodes, domain, degree=1, norm="unconstrained", devices=jax.devices())
    run = jax.jit(lambda problem, u: sbp.rk4(problem, u, 1e-3, steps=4).u)
    code = run.lower(sbp.Advection(ops, [1.0, 0.5], inflow=wave), ops.mass).compile().as_text()
    loops = re.sub(r"(?ms)^ENTRY .*?^}", "", code)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(loops)))
    return len(nodes), sum(
        int(np.prod(np.array(shape.split(",") if shape else [], int))) for shape in shapes
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("-n", type=int, default=22, help="grid points along each axis")
    parser.add_argument(
        "--traffic", type=int, nargs="*", default=[], help="grids to count exchanges on"
    )
    parser.add_argument("--coordinator", help="the address and port of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    options = parser.parse_args()
    if options.coordinator:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.rank,
            coordinator_bind_address=options.coordinator,
            cluster_detection_method="deactivate",
        )
    many, one = results(options.n, jax.devices()), results(options.n, None)
    errors = {
        name: float(np.abs(many[name] - one[name]).max() / np.abs(one[name]).max()) for name in one
    }
    print(
        json.dumps(
            {
                "devices": jax.device_count(),
                "errors": errors,
                "traffic": [traffic(n) for n in options.traffic],
            }
        )
    )


if __name__ == "__main__":
    main()
