"""Boundary layers of advection and diffusion with closed forms, on layered and on even clouds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsbp as sbp

SQUARE = sbp.Domain([0, 0], [1, 1])
RING = sbp.Domain([-2, -2], [2, 2], sbp.Ball([0, 0], 2) & ~sbp.Ball([0, 0], 1, name="wall"))
SIZES, CLOUDS = (24, 34, 48, 68), 3


class Layer(NamedTuple):
    """`exact` decays over `thickness`, where the flow and the diffusion from the wall balance."""

    domain: sbp.Domain
    thickness: float
    cloud: Callable[[int, int], np.ndarray]
    velocity: Callable
    exact: Callable

    def problem(self, ops: sbp.Operators) -> sbp.Diffusion:
        k = self.thickness**2

        def source(x: jax.Array, t: float) -> jax.Array:
            flow = self.velocity(x) @ jax.grad(self.exact)(x)
            return flow - k * jnp.trace(jax.hessian(self.exact)(x))

        data = {"source": source, "dirichlet": lambda x, t: self.exact(x)}
        return sbp.Diffusion(ops, k, velocity=self.velocity, **data)

    def error(self, nodes: np.ndarray, degree: int) -> float:
        """The L2 distance of the solution's polynomials from the closed form, on a common rule."""
        ops = sbp.operators(nodes, self.domain, degree=degree)
        u, points = sbp.solve_steady(self.problem(ops)), self.cloud(100, 100)
        return float(
            np.sqrt(np.mean((ops.interpolate(u, points) - jax.vmap(self.exact)(points)) ** 2))
        )


def graded_rows(shape: tuple[int, int], thickness: float, seed: int) -> np.ndarray:
    """A jittered grid of the unit square, whose rows grow in proportion to y + `thickness`."""
    x, s = np.asarray(sbp.jittered_grid(SQUARE, shape, seed=seed)).T
    return np.column_stack([x, thickness * np.expm1(s * np.log1p(1 / thickness))])


def ring_rows(shape: tuple[int, int], thickness: float, seed: int) -> np.ndarray:
    turn, height = graded_rows(shape, thickness, seed).T
    return (1 + height[:, None]) * np.c_[np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)]


def flat_wall(thickness: float = 1e-3) -> Layer:
    """A wave along y = 0, carried by a = (1, 0). It needs no source."""
    decay = np.sqrt(np.pi**2 + 1j * np.pi / thickness**2)
    return Layer(
        SQUARE,
        thickness,
        lambda n, seed: graded_rows((n, n), thickness / 2, seed),
        lambda x: jnp.array([1.0, 0.0]),
        lambda x: jnp.exp(1j * np.pi * x[0] - decay * x[1]).real,
    )


def cylinder(thickness: float = 1e-2) -> Layer:
    """The same wave round the unit circle, in a flow that rotates."""

    def exact(x: jax.Array) -> jax.Array:
        radius = jnp.sqrt(x @ x)
        return (
            ((x[0] + 1j * x[1]) / radius) ** 2 * jnp.exp((1 + 1j) * (1 - radius) / thickness)
        ).real

    return Layer(
        RING,
        thickness,
        lambda n, seed: ring_rows((5 * n, n // 2), thickness, seed),
        lambda x: jnp.array([-x[1], x[0]]),
        exact,
    )


def main() -> None:
    sbp.configure()
    print("| Layer | p | Errors | Order | Even cloud |", "|---" * 5 + "|", sep="\n")
    for name, layer in ("flat wall", flat_wall()), ("cylinder", cylinder()):
        for p in 2, 3:
            runs = [[layer.error(layer.cloud(n, seed), p) for seed in range(CLOUDS)] for n in SIZES]
            errors = np.median(runs, axis=1)
            order = -np.polyfit(np.log(SIZES), np.log(errors), 1)[0]
            even = sbp.generate_nodes(layer.domain, len(layer.cloud(SIZES[-1], 0)), seed=0)
            listed = ", ".join(f"{error:.1e}" for error in errors)
            print(
                f"| {name} | {p} | {listed} | {order:.1f} | {layer.error(even, p):.1e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
