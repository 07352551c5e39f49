"""Steady flow past a Joukowski section at Mach 0.3 and 2°: its lift, and its shape gradient."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxsbp as sbp

MACH, ANGLE, GAMMA = 0.3, np.radians(2.0), 1.4
# How far the mapped circle's centre lies behind the origin, which gives a thickness of 12%.
OFFSET = 0.1
CHORD = 3 + 2 * OFFSET + 1 / (1 + 2 * OFFSET)
# The far field is the plain free stream, which costs lift in proportion to 1 / REACH.
REACH = 40.0
STREAM = sbp.Euler.state(1.0, MACH * np.array([np.cos(ANGLE), np.sin(ANGLE)]), 1 / GAMMA)


def section(count: int = 48) -> np.ndarray:
    """Points of z = ζ + 1/ζ from the trailing edge, over the top, with the chord from 0 to 1."""
    zeta = (1 + OFFSET) * np.exp(2j * np.pi * np.arange(count) / count) - OFFSET
    z = (zeta + 1 / zeta - 2) / CHORD + 1
    return np.column_stack([z.real, z.imag])


def potential_lift() -> float:
    """Kutta and Joukowski's lift coefficient, with the factor of Prandtl and Glauert."""
    return 8 * np.pi * (1 + OFFSET) * np.sin(ANGLE) / CHORD / np.sqrt(1 - MACH**2)


def domain(points: Array) -> sbp.Domain:
    return sbp.Domain([-REACH] * 2, [REACH] * 2, ~sbp.Spline(points, corners=[0], name="wing"))


def spacing(x: Array) -> Array:
    """It grows with the distance from either edge."""
    return jnp.minimum(jnp.hypot(x[0] - 0.01, x[1]) + 0.015, jnp.hypot(x[0] - 1, x[1]) + 0.03)


def lift(problem: sbp.Euler, u: Array) -> Array:
    return problem.force(u, "wing") @ np.array([-np.sin(ANGLE), np.cos(ANGLE)]) / (MACH**2 / 2)


def draw(path: str, problem: sbp.Euler, u: Array, points: np.ndarray, slope: np.ndarray) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    pressure = (problem.pressure(u) - 1 / GAMMA) / (MACH**2 / 2)
    style = {"window": [[-0.3, -0.5], [1.3, 0.5]], "cmap": "RdBu_r", "vmin": -1, "vmax": 1}
    sbp.plot.field(problem.ops, pressure, label="pressure coefficient", ax=left, **style)
    tangent = (np.roll(points, -1, axis=0) - np.roll(points, 1, axis=0)) / 2
    density = (slope * tangent[:, ::-1]) @ [1, -1] / (tangent**2).sum(axis=1)
    half = len(points) // 2
    for name, part in (("upper", slice(1, half + 1)), ("lower", slice(half, None))):
        right.plot(points[part, 0], density[part], ".-", label=f"{name} surface")
    right.set(xlabel="x", ylabel="lift per outward shift and length", yscale="symlog")
    right.legend()
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=3000)
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--figure", default="lift.png")
    options, start, points = parser.parse_args(), time.time(), section()
    nodes = sbp.generate_nodes(domain(points), options.nodes, spacing=spacing, seed=0)
    plan = sbp.plan(nodes, domain(points), degree=options.degree)

    def solved(points: Array, guess: Array | None) -> tuple[Array, tuple[sbp.Euler, Array]]:
        problem = sbp.Euler(sbp.build(plan, nodes, domain(points)), farfield=STREAM, walls=["wing"])
        u = sbp.solve_steady(problem, guess)
        return lift(problem, u), (problem, u)

    def report(text: str) -> None:
        print(f"{time.time() - start:4.0f} s: {text}", flush=True)

    value, (problem, u) = solved(points, None)
    report(f"lift {value:.4f}, which is {value / potential_lift() - 1:+.1%} from potential flow")
    slope = np.asarray(jax.grad(lambda points: solved(points, u)[0])(points))
    draw(options.figure, problem, u, points, slope)
    report(f"its gradient is in {options.figure}")
    # A random direction, which fades towards the cusp so that the surfaces cannot cross.
    step = 1e-5 * np.random.default_rng(0).normal(size=points.shape) * abs(points[:, 1:])
    difference = (solved(points + step, u)[0] - solved(points - step, u)[0]) / 2
    report(f"it is {(slope * step).sum() / difference - 1:+.1e} from a central difference")


if __name__ == "__main__":
    main()
