"""The body of area π with the least drag in Stokes flow.

Pironneau (1974) showed that its wall shear is even, and so its ends are wedges of 102.5 degrees.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp

SIDE = 10.0
ANGLES = np.linspace(0, np.pi, 17)


def box(params: Any) -> sbp.Domain:
    """The upper half, round a body that is symmetric fore and aft, and may have pointed ends.

    `params` holds its half length, and the weights of a profile whose first term is an ellipse.
    """
    x = np.cos(ANGLES)
    terms = np.cos(2 * np.arange(4) * ANGLES[:, None]) * (1 - x[:, None] ** 2)
    y = np.column_stack([np.sin(ANGLES), terms]) @ params["profile"]
    top = jnp.column_stack([params["length"] * x, y])
    body = sbp.Spline(jnp.vstack([top, top[-2:0:-1] * np.array([1, -1])]), [0, 16], name="body")
    return sbp.Domain([-SIDE, 0], [SIDE, SIDE], ~body)


def cloud(domain: sbp.Domain, length: float, count: int) -> np.ndarray:
    def spacing(x: Array) -> Array:
        return 0.3 + jnp.hypot(abs(x[0]) - length, x[1])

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
    return box({"length": length, "profile": jnp.eye(5)[0] / length})


def shear(ops: sbp.Operators, state: Array, length: float) -> np.ndarray:
    """The vorticity on the wall, over the middle 80% of the chord."""
    rule, slopes = ops.boundary, ops.boundary.interpolate(ops.gradient(state))
    middle = rule.on("body") & (abs(rule.points[:, 0]) < 0.8 * length)
    return np.abs(slopes[:, 1, 0] - slopes[:, 0, 1])[middle]


def main() -> None:
    sbp.configure()
    oval = sbp.optimize_shape(drag, ellipse, 1.6, cloud(ellipse(1.6), 1.6, 1000), degree=3)
    start = {"length": oval.params, "profile": np.eye(5)[0] / oval.params}
    best = sbp.optimize_shape(drag, box, start, oval.nodes, degree=3, equality=lost_area)
    print(oval, best, best.params)
    states = []
    for name, params in ("best ellipse", start), ("best body", best.params):
        domain, length = box(params), float(params["length"])
        ops = sbp.operators(cloud(domain, length, 2500), domain, degree=3)
        state, tangent = flow(ops)[1], domain.shape.parts[0].spans(np.zeros(2))[0, 1]
        wall, end = shear(ops, state, length), 2 * np.degrees(np.arctan2(tangent[1], -tangent[0]))
        states.append((ops, np.hypot(*state.T[:2]), f"{name}, drag {drag(ops):.4f}"))
        uneven = np.ptp(wall) / wall.mean()
        print(f"{states[-1][2]}: ends of {end:.0f} degrees, shear varies by {uneven:.1%}")
    before_and_after("stokes", states, window=[[-3, 0], [3, 3]], label="speed", vmax=0.8)


if __name__ == "__main__":
    main()
