"""The drum of a given area with the lowest tone, which Faber and Krahn proved to be the disc."""

from typing import Any

import numpy as np
from jax import Array
from scipy.special import jn_zeros

import jaxsbp as sbp
from experiments.designs.picture import before_and_after

ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
RAYS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
START = 1 / np.linalg.norm(RAYS / [2**0.5, 2**-0.5], axis=1)


def drum(radii: Any) -> sbp.Domain:
    return sbp.Domain([-2, -2], [2, 2], sbp.Spline(radii[:, None] * RAYS))


def modes(ops: sbp.Operators) -> sbp.Eigenmodes:
    return sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 1)


def main() -> None:
    sbp.configure()
    evaluations = []

    def tone(ops: sbp.Operators) -> Array:
        evaluations.append(1)
        return modes(ops).values[0]

    nodes = sbp.generate_nodes(drum(START), 1000, seed=0)
    best = sbp.optimize_shape(
        tone, drum, START, nodes, degree=3, equality=lambda ops: ops.mass.sum() - np.pi
    )
    states = []
    for radii in START, best.params:
        ops = sbp.operators(sbp.generate_nodes(drum(radii), 2000, seed=1), drum(radii), degree=3)
        (value,), (mode,) = modes(ops)
        states.append((ops, mode, f"first eigenvalue {value:.5f}"))
    radius = np.linalg.norm(ops.boundary.points - ops.integrate(ops.nodes) / np.pi, axis=1)
    print(best, f"in {len(evaluations)} evaluations; the radius varies by {np.ptp(radius):.1e}")
    print(f"A finer cloud gives {value:.6f}, and the disc has {jn_zeros(0, 1)[0] ** 2:.6f}.")
    before_and_after("drum", states, window=[[-1.5, -1.1], [1.5, 1.1]], label="first mode")


if __name__ == "__main__":
    main()
