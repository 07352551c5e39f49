"""Incompressible flows with published values: a cylinder in a channel, and a driven cavity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline

import jaxsbp as sbp

HEIGHT, CENTRE, RADIUS, VISCOSITY = 0.41, np.array([0.2, 0.2]), 0.05, 1e-3
CHANNEL = sbp.Domain([0, 0], [2.2, HEIGHT], ~sbp.Ball(CENTRE, RADIUS, name="cylinder"))
SQUARE = sbp.Domain([0, 0], [1, 1])


def channel_nodes(count: int, seed: int) -> np.ndarray:
    def spacing(x: jax.Array) -> jax.Array:
        return jnp.minimum(jnp.linalg.norm(x - CENTRE) - 0.03, 0.2 + 0.1 * x[0])

    return sbp.generate_nodes(CHANNEL, count, spacing=spacing, seed=seed)


def wake_nodes(count: int, seed: int) -> np.ndarray:
    """The shed vortices also need nodes in the near wake, and along the walls that they scour."""

    def spacing(x: jax.Array) -> jax.Array:
        near_wall = jnp.minimum(0.55 + 5 * jnp.minimum(x[1], HEIGHT - x[1]), 1)
        wake = (0.1 + 0.12 * jnp.maximum(x[0] - 0.5, 0)) * near_wall
        return jnp.minimum(jnp.linalg.norm(x - CENTRE) - 0.02, wake)

    return sbp.generate_nodes(CHANNEL, count, spacing=spacing, seed=seed)


def channel(ops: sbp.Operators, mean_speed: float) -> sbp.NavierStokes:
    def inflow(x: jax.Array, t: Any) -> jax.Array:
        return jnp.array([6 * mean_speed * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0.0])

    return sbp.NavierStokes(ops, VISCOSITY, velocity={"x-": inflow}, outflow=["x+"])


def steady_cylinder(seed: int, count: int = 4500) -> list[float]:
    """Drag, lift and pressure drop of the benchmark DFG 2D-1."""
    ops = sbp.operators(channel_nodes(count, seed), CHANNEL, degree=3)
    state = sbp.solve_steady(problem := channel(ops, 0.2))
    front, back = ops.interpolate(state, [[0.15, 0.2], [0.25, 0.2]])[:, 2]
    return [*problem.force(state, "cylinder") / (0.2**2 * RADIUS), front - back]


def cavity(seed: int, count: int = 3000) -> list[float]:
    """At Re = 1000, the least u on the vertical centre line, and the extremes of v on the other."""

    def spacing(x: jax.Array) -> jax.Array:
        corners = jnp.hypot(jnp.minimum(x[0], 1 - x[0]), 1 - x[1])
        return jnp.minimum(0.03 + corners, 0.15 + jnp.minimum(x, 1 - x).min())

    ops = sbp.operators(
        sbp.generate_nodes(SQUARE, count, spacing=spacing, seed=seed), SQUARE, degree=3
    )
    state = sbp.solve_steady(sbp.NavierStokes(ops, 1e-3, velocity={"y+": [1.0, 0.0]}))
    line = np.column_stack([np.full(1001, 0.5), np.linspace(0, 1, 1001)])
    u, v = ops.interpolate(state, line)[:, 0], ops.interpolate(state, line[:, ::-1])[:, 1]
    return [u.min(), v.max(), v.min()]


def shedding_cylinder(seed: int, count: int = 7000) -> list[float]:
    """Greatest drag, greatest lift and Strouhal number of DFG 2D-2, over the end of a run.

    The wake develops on a coarse cloud, and then settles on the fine one.
    """
    coarse = sbp.operators(wake_nodes(count // 4, seed), CHANNEL, degree=2)
    push = jnp.exp(-((coarse.nodes - np.array([0.33, 0.2])) ** 2).sum(axis=1) / RADIUS**2)
    start = (5 * sbp.solve_steady(channel(coarse, 0.2))).at[:, 1].add(push)
    state = sbp.sdirk(channel(coarse, 1.0), start, 2.4, steps=48).u
    ops = sbp.operators(wake_nodes(count, seed), CHANNEL, degree=3)
    problem, times = channel(ops, 1.0), np.linspace(0, 2.8, 113)[-25:]
    state = coarse.interpolate(state, ops.nodes)
    run = sbp.sdirk(problem, state, times[-1], steps=112, save_at=times)
    forces = np.array([problem.force(u, "cylinder") for u in run.snapshots]) / RADIUS
    drag, lift = (make_interp_spline(times, force, 5) for force in forces.T)
    fine = np.linspace(times[0], times[-1], 20_001)
    crossings = fine[np.flatnonzero(np.diff(lift(fine) > 0))]
    return [drag(fine).max(), lift(fine).max(), 2 * RADIUS / (crossings[-1] - crossings[-3])]
