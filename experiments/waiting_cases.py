"""What `experiments.waiting` times. It runs this file as a script, on one checkout or the other.

So the cases use only public names that the release has too, and nothing else of `experiments`.
"""

import json
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp

PHASES = {
    "/jax/core/compile/jaxpr_trace_duration": "tracing",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "lowering",
    "/jax/core/compile/backend_compile_duration": "XLA",
}
# The numbers of points of the airfoils that follow a first one of 61.
FURTHER_AIRFOILS = 35, 89, 49, 73


class Stopwatch:
    """Seconds and programs for each of `count` repeats, since the start or since `restart`."""

    def __init__(self, start: float) -> None:
        self.start, self.count = start, 1
        self.spans: list[tuple[float, float, str]] = []
        jax.monitoring.register_event_time_span_listener(self._record)

    def _record(self, event: str, start: float, end: float, **_: Any) -> None:
        if event in PHASES:
            self.spans.append((start, end, PHASES[event]))

    def restart(self, count: int = 1) -> None:
        self.start, self.count, self.spans = time.time(), count, []

    def read(self) -> dict[str, float]:
        """Time that lies in several spans, as that of an inner `jit` does, counts once."""
        totals = dict.fromkeys(PHASES.values(), 0.0) | {"seconds": time.time() - self.start}
        reached = 0.0
        for start, end, phase in sorted(self.spans, key=lambda span: (span[0], -span[1])):
            totals[phase] += max(end - max(start, reached), 0)
            reached = max(reached, end)
        totals["programs"] = Counter(phase for *_, phase in self.spans)["XLA"]
        return {name: total / self.count for name, total in totals.items()}


def holed(radius: Any = 0.25, centre: Any = (0.5, 0.5)) -> sbp.Domain:
    return sbp.Domain([0, 0], [1, 1], ~sbp.Ball(centre, radius))


def energy(ops: sbp.Operators) -> Any:
    u = sbp.solve_steady(sbp.Advection(ops, [1, 1], inflow=lambda x, t: jnp.sin(4 * x[1])))
    return ops.integrate(u**2)


def readme(_: Stopwatch, transform: Any = lambda function: function) -> Any:
    domain = holed()
    nodes = sbp.jittered_grid(domain, 20, seed=0)
    plan = sbp.plan(nodes, domain, degree=2)
    slopes = jax.grad(lambda nodes, domain: energy(sbp.build(plan, nodes, domain)), argnums=(0, 1))
    return transform(slopes)(nodes, domain)[1].shape.parts[0].radius


def configured(watch: Stopwatch) -> Any:
    if hasattr(sbp, "configure"):
        sbp.configure()
    return readme(watch)


def jitted(watch: Stopwatch) -> Any:
    return readme(watch, jax.jit)


def solution(_: Stopwatch) -> Any:
    return energy(sbp.operators(sbp.jittered_grid(holed(), 40, seed=0), holed(), degree=2))


def airfoil_file(points: int, seed: int) -> Path:
    """A random NACA four-digit section, from the trailing edge over the top and back."""
    camber, place, thickness = np.random.default_rng(seed).uniform([0, 0.3, 0.1], [0.04, 0.5, 0.18])
    angle = np.linspace(0, 2 * np.pi, points)
    x = (1 + np.cos(angle)) / 2
    half = 5 * thickness * (0.2969 * x**0.5 + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))
    mean = camber * (1 - ((x - place) / np.where(x < place, place, 1 - place)) ** 2)
    file, y = Path(f"naca{seed}.dat"), mean + np.sign(np.sin(angle)) * half
    np.savetxt(file, np.column_stack([x, y]), "%.6f", header="NACA section", comments="")
    return file


def round_airfoil(points: int, seed: int, count: int) -> float:
    domain = sbp.Domain([-0.5, -0.6], [1.5, 0.6], ~sbp.read_shape(airfoil_file(points, seed)))
    return float(energy(sbp.operators(sbp.generate_nodes(domain, count, seed=0), domain, degree=2)))


def airfoils(watch: Stopwatch) -> Any:
    round_airfoil(61, 0, 2000)
    watch.restart(len(FURTHER_AIRFOILS))
    return sum(round_airfoil(points, points, 2000) for points in FURTHER_AIRFOILS)


def reading(watch: Stopwatch) -> Any:
    files = [airfoil_file(points, points) for points in range(30, 90)]
    watch.restart()
    return len(jax.block_until_ready([sbp.read_shape(file) for file in files]))


def optimisation(_: Stopwatch) -> Any:
    def make_domain(params: Any) -> sbp.Domain:
        return holed(params["radius"], params["centre"])

    def objective(ops: sbp.Operators) -> Any:
        return (energy(ops) - 0.3) ** 2

    start = {"radius": 0.15, "centre": np.array([0.45, 0.5])}
    nodes = sbp.generate_nodes(make_domain(start), 400, seed=0)
    bounds = {"radius": 0.1, "centre": 0.35}, {"radius": 0.25, "centre": 0.65}
    best = sbp.optimize_shape(
        objective, make_domain, start, nodes, degree=2, steps=20, bounds=bounds
    )
    return best.history[-1]


def spline(_: Stopwatch) -> Any:
    def make_domain(points: Any) -> sbp.Domain:
        return sbp.Domain([-1, -1], [1, 1], ~sbp.Spline(points, name="body"))

    def heat(points: Any) -> Any:
        ops = sbp.build(plan, nodes, make_domain(points))
        problem = sbp.Diffusion(ops, lambda x: 2 + x[0], source=1.0, neumann={"body": 0.5})
        return ops.integrate(sbp.solve_steady(problem))

    angle = 2 * np.pi * np.arange(11) / 11
    points = (0.4 + 0.08 * np.cos(3 * angle))[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    nodes = sbp.generate_nodes(make_domain(points), 600, seed=0)
    plan = sbp.plan(nodes, make_domain(points), degree=2)
    return np.linalg.norm(jax.grad(heat)(points))


def soak(watch: Stopwatch, case: Any, count: int) -> None:
    """Run so many cases, and print ten times what the process holds. It needs Linux."""
    for number in range(1, count + 1):
        case(number)
        if number == 1 or number % (count // 10) == 0:
            maps = Path("/proc/self/maps").read_bytes().count(b"\n")
            resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
            since = watch.read()
            print(
                f"{number:5} cases: {resident / 1024:5.0f} MiB, {maps:6} maps; since the last line "
                f"{since['seconds']:.0f} s and {since['programs']:.0f} programs",
                flush=True,
            )
            watch.restart()


def lambdas(watch: Stopwatch) -> None:
    ops = sbp.operators(sbp.jittered_grid(holed(), 20, seed=0), holed(), degree=2)

    def case(number: int) -> None:
        def inflow(x: Any, t: Any) -> Any:
            """Every case has other numbers, and every second one another formula too."""
            value = (1 + number / 1000) * x[1] - t
            for digit in f"{number // 2:09b}":
                value = jnp.sin(value) if digit == "1" else jnp.cos(value)
            return value

        problem = sbp.Advection(ops, [1, 1], inflow=inflow)
        sbp.rk4(problem, sbp.solve_steady(problem), 0.1)

    soak(watch, case, 1000)


def outlines(watch: Stopwatch) -> None:
    soak(watch, lambda number: round_airfoil(30 + 7 * number % 151, number, 500), 300)


if __name__ == "__main__":
    name, tree, started = sys.argv[1:]
    assert Path(sbp.__file__).is_relative_to(tree), f"jaxsbp came from {sbp.__file__}"
    jax.config.update("jax_enable_x64", True)
    stopwatch = Stopwatch(float(started))
    if (result := globals()[name](stopwatch)) is not None:
        print(json.dumps({"result": float(result)} | stopwatch.read()))
