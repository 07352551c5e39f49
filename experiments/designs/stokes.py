"""The body of area π with the least drag in Stokes flow.

Pironneau (1974) showed that its wall shear is even, and so its ends are wedges of 102.5 degrees.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp
from experiments.designs.picture import before_and_after

SIDE = 10.0
ANGLES = np.linspace(0, np.pi, 13)


def box(params: Any) -> sbp.Domain:
    """The upper half, round a body that is symmetric fore and aft, and may have pointed ends."""
    heights = jnp.append(0.0, params["heights"])
    top = jnp.column_stack(
        [params["length"] * np.cos(ANGLES), jnp.append(heights, heights[-2::-1])]
    )
    ring = jnp.vstack([top, top[-2:0:-1] * np.array([1, -1])])
    body = sbp.Spline(ring, corners=[0, len(top) - 1], name="body")
    return sbp.Domain([-SIDE, 0], [SIDE, SIDE], ~body)


def cloud(domain: sbp.Domain, length: float, count: int) -> np.ndarray:
    def spacing(x: Array) -> Array:
        return 0.2 + jnp.hypot(abs(x[0]) - length, x[1])

    return sbp.generate_nodes(domain, count, spacing=spacing, seed=0)


def flow(ops: sbp.Operators) -> tuple[sbp.NavierStokes, Array]:
    stream = {side: [1.0, 0.0] for side in ("x-", "x+", "y+")}
    fluid = sbp.NavierStokes(ops, 1.0, velocity=stream, slip=["y-"], inertia=False)
    return fluid, sbp.solve_steady(fluid)


def drag(ops: sbp.Operators) -> Array:
    fluid, state = flow(ops)
    return 2 * fluid.force(state, "body")[0]


def lost_area(ops: sbp.Operators) -> Array:
    return 2 * SIDE**2 - ops.mass.sum() - np.pi / 2


def ellipse(length: Any) -> sbp.Domain:
    def level(x: Array, length: Array) -> Array:
        return 1 - (x[0] / length) ** 2 - (x[1] * length) ** 2

    return sbp.Domain([-SIDE, 0], [SIDE, SIDE], ~sbp.LevelSet(level, length, name="body"))


def shear(ops: sbp.Operators, state: Array, length: float) -> np.ndarray:
    """The vorticity on the wall, over the middle 80% of the chord."""
    rule, slopes = ops.boundary, ops.boundary.interpolate(ops.gradient(state))
    middle = rule.on("body") & (abs(rule.points[:, 0]) < 0.8 * length)
    return np.abs(slopes[:, 1, 0] - slopes[:, 0, 1])[middle]


def main() -> None:
    sbp.configure()
    oval = sbp.optimize_shape(drag, ellipse, 1.6, cloud(ellipse(1.6), 1.6, 1000), degree=3)
    start = {"length": oval.params, "heights": np.sin(ANGLES[1:7]) / oval.params}
    nodes = cloud(box(start), oval.params, 1000)
    best = sbp.optimize_shape(drag, box, start, nodes, degree=3, equality=lost_area)
    tangent = box(best.params).shape.parts[0].spans(np.zeros(2))[0, 1]
    print(best, f"has ends of {2 * np.degrees(np.arctan2(tangent[1], -tangent[0])):.0f} degrees.")
    states = []
    for name, domain, length in (
        ("best ellipse", ellipse(oval.params), oval.params),
        ("best body", box(best.params), best.params["length"]),
    ):
        ops = sbp.operators(cloud(domain, length, 2000), domain, degree=3)
        fluid, state = flow(ops)
        title, wall = (
            f"{name}, drag {2 * fluid.force(state, 'body')[0]:.4f}",
            shear(ops, state, length),
        )
        states.append((ops, np.hypot(*state.T[:2]), title))
        print(f"{title}: the shear varies by {np.ptp(wall) / wall.mean():.1%}")
    before_and_after("stokes", states, window=[[-2.2, 0], [2.2, 2.2]], label="speed", vmax=0.7)


if __name__ == "__main__":
    main()
