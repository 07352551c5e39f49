"""The stiffest hole of a given area, in a plate under tensions of 2:1. It is an ellipse of 2:1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp
from experiments.designs.picture import before_and_after

SIDE, LOADS = 20.0, {"x+": [2.0, 0.0], "y+": [0.0, 1.0]}
ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
RAYS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
START = np.zeros(5)


def radii(weights: Any) -> Array:
    return jnp.exp(np.cos(2 * ANGLES[:, None] * np.arange(len(weights))) @ weights)


def plate(weights: Any) -> sbp.Domain:
    """A quarter of it, which its symmetry makes enough."""
    return sbp.Domain([0, 0], [SIDE, SIDE], ~sbp.Spline(radii(weights)[:, None] * RAYS))


def cloud(weights: Any, count: int) -> np.ndarray:
    return sbp.generate_nodes(plate(weights), count, spacing=jnp.linalg.norm, seed=0)


def loaded(ops: sbp.Operators) -> tuple[sbp.Elasticity, Array]:
    body = sbp.Elasticity(ops, 1.0, 0.3, plane="stress", traction=LOADS, rollers=["x-", "y-"])
    return body, sbp.solve_steady(body)


def compliance(ops: sbp.Operators) -> Array:
    """The work of the loads, beyond that on a plate with no hole."""
    rule, u = ops.boundary, ops.boundary.interpolate(loaded(ops)[1])
    work = sum((rule.weights * rule.on(side)) @ u @ np.array(LOADS[side]) for side in LOADS)
    return work - (5 - 4 * 0.3) * SIDE**2


def lost_area(ops: sbp.Operators) -> Array:
    return SIDE**2 - ops.mass.sum() - np.pi / 4


def main() -> None:
    sbp.configure()
    best = sbp.optimize_shape(
        compliance, plate, START, cloud(START, 800), degree=3, equality=lost_area
    )
    ellipse = 1 / np.linalg.norm(RAYS / [2**0.5, 2**-0.5], axis=1)
    found, states = np.asarray(radii(best.params)), []
    print(best, f"has axes of {found[0] / found[8]:.3f}:1.")
    print(f"Its radius is within {abs(found / ellipse - 1).max():.1%} of the ellipse's.")
    for weights in START, best.params:
        ops = sbp.operators(cloud(weights, 1600), plate(weights), degree=3)
        body, u = loaded(ops)
        stress = np.linalg.eigvalsh(body.stress(u))[:, -1]
        states.append((ops, stress, f"added compliance {compliance(ops):.3f}"))
    print("On a finer cloud:", *(title for _, _, title in states))
    before_and_after("hole", states, window=[[0, 0], [3, 2.2]], label="greatest principal stress")


if __name__ == "__main__":
    main()
