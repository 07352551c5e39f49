"""Shape gradients of a compliance, a drag and an eigenvalue, by the radius of a ring's hole.

Each is compared with a central difference on the same plan, and with its closed form.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, y0

import jaxsbp as sbp

RADIUS, STEP = 0.4, 1e-5


def ring(radius: Any) -> sbp.Domain:
    shape = sbp.Ball([0, 0], 1, name="rim") - sbp.Ball([0, 0], radius, name="hole")
    return sbp.Domain([-1.1, -1.1], [1.1, 1.1], shape)


def compliance(ops: sbp.Operators) -> jax.Array:
    """The work of a unit pressure in the hole of a clamped ring, with λ = 1.5 and μ = 1."""
    body = sbp.Elasticity(ops, 2.6, 0.3, displacement={"rim": 0.0}, pressure={"hole": 1.0})
    rule, u = ops.boundary, sbp.solve_steady(body)
    return -(rule.weights * rule.on("hole")) @ jnp.vecdot(rule.interpolate(u), rule.normals)


def drag(ops: sbp.Operators) -> jax.Array:
    """Stokes's drag on a cylinder at rest, within one that moves at unit speed."""
    flow = sbp.NavierStokes(ops, 1.0, velocity={"rim": [1.0, 0.0]}, inertia=False)
    return flow.force(sbp.solve_steady(flow), "hole")[0]


def eigenvalue(ops: sbp.Operators) -> jax.Array:
    return sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 1).values[0]


def eigenvalue_slope(a: float) -> float:
    """By implicit differentiation of J₀(ka) Y₀(k) = J₀(k) Y₀(ka)."""
    k = brentq(lambda k: j0(k * a) * y0(k) - j0(k) * y0(k * a), 3 / (1 - a), 3.2 / (1 - a))
    ratio = (j0(k * a) / j0(k)) ** 2
    return 2 * k**2 / a / (ratio - 1)


SLOPES: dict[Callable, Callable] = {
    compliance: jax.grad(lambda a: np.pi * a**2 * (1 - a**2) / (2.5 * a**2 + 1)),
    drag: jax.grad(lambda a: 4 * np.pi / (-jnp.log(a) - (1 - a**2) / (1 + a**2))),
    eigenvalue: eigenvalue_slope,
}


def errors(output: Callable, count: int, seed: int, degree: int = 3) -> tuple[float, float]:
    """The gradient's relative distance from the difference, and from the closed form."""
    nodes = sbp.generate_nodes(ring(RADIUS), count, seed=seed)
    plan = sbp.plan(nodes, ring(RADIUS), degree=degree)

    def value(radius: Any) -> jax.Array:
        return output(sbp.build(plan, nodes, ring(radius)))

    slope = jax.grad(value)(RADIUS)
    difference = (value(RADIUS + STEP) - value(RADIUS - STEP)) / (2 * STEP)
    return abs(slope / difference - 1), abs(slope / SLOPES[output](RADIUS) - 1)


def main() -> None:
    sbp.configure()
    for output in SLOPES:
        for count in 500, 2000:
            worst = np.max([errors(output, count, seed) for seed in range(3)], axis=0)
            print(f"{output.__name__}, {count} nodes: {worst[0]:.1e}, {worst[1]:.1e}", flush=True)


if __name__ == "__main__":
    main()
