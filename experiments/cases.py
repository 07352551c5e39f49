"""The geometries, clouds and measures of Hicken, Yan and Kaur (arXiv:2409.00809), section 5."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp


class Case(NamedTuple):
    """`tau` is the paper's bound on the weights."""

    nodes: np.ndarray
    domain: sbp.Domain
    tau: Any


def box_circle(n: int, seed: int = 0, dim: int = 2) -> Case:
    """The unit square or cube, less a ball of radius 1/4."""
    domain = sbp.Domain([0] * dim, [1] * dim, ~sbp.Ball([0.5] * dim, 0.25, name="body"))
    nodes = sbp.jittered_grid(domain, n, seed=seed)
    return Case(nodes, domain, (1 - np.pi / 16) / (10 * len(nodes)))


def annulus(n: int, seed: int = 0, beta: float = 0.1) -> Case:
    """1/2 <= r <= 1, with n by 6n nodes that beta draws towards the inner circle."""
    domain = sbp.Domain([-1, -1], [1, 1], sbp.Ball([0, 0], 1.0) - sbp.Ball([0, 0], 0.5))
    z, turn = sbp.jittered_grid(sbp.Domain([0, 0], [1, 1]), (n, 6 * n), seed=seed).T
    r, theta = (1 + np.expm1(beta * z) / np.expm1(beta)) / 2, 2 * np.pi * turn
    dr = beta * np.exp(beta * z) / np.expm1(beta) / (2 * n)
    nodes = np.column_stack([r * np.cos(theta), r * np.sin(theta)])
    return Case(nodes, domain, dr * r * 2 * np.pi / (6 * n) / 10)


def patched_square(n: int, seed: int = 0) -> Case:
    """The unit square, with a patch a quarter as wide in which the spacing is five times less."""
    domain, low, width = sbp.Domain([0, 0], [1, 1]), 3 * n // 8 / n, n // 4 / n
    coarse = sbp.jittered_grid(domain, n, seed=seed)
    fine = sbp.jittered_grid(sbp.Domain([low] * 2, [low + width] * 2), n // 4 * 5, seed=seed + 1)
    outside = (np.abs(coarse - low - width / 2) > width / 2).any(axis=1)
    return Case(np.vstack([coarse[outside], fine]), domain, 1 / (5 * n) ** 2 / 10)


def _foil(x: Array) -> Array:
    return x[0] * (x[0] - 1) ** 2 - 16 * x[1] ** 2


def airfoil(n: int, seed: int = 0) -> Case:
    """The inside of x (x - 1)² = 16 y², from a grid of 5n by n."""
    domain = sbp.Domain([0, -0.1], [1, 0.1], sbp.LevelSet(_foil))
    return Case(sbp.jittered_grid(domain, (5 * n, n), seed=seed), domain, 1 / (5 * n) ** 2 / 10)


def _conic(x: Any, a: Any, b: Any) -> Any:
    return 1 - a * x[0] ** 2 - b * x[1] ** 2


def conic_coefficients(seed: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    (xi, eta), zeta = rng.uniform(0.01, 0.99, 2), rng.choice([-1, 1])
    return zeta / xi, 1 / eta


def conic(seed: int, fewest: int, n: int = 8) -> Case:
    """1 ± x²/ξ - y²/η >= 0. As in the paper, n grows until there are enough nodes."""
    a, b = conic_coefficients(seed)
    domain = sbp.Domain([-1, -1], [1, 1], sbp.LevelSet(_conic, a, b))
    box = sbp.Domain([-1, -1], [1, 1])
    for size in itertools.count(n):
        grid = sbp.jittered_grid(box, size, seed=seed)
        nodes = grid[_conic(grid.T, a, b) >= 0]
        if len(nodes) >= fewest:
            break
    return Case(nodes, domain, 1 / (10 * size) ** 2)


def exponential_problem(ops: sbp.Operators, speed: float | None = 1.0) -> sbp.Advection:
    """Advection along (1, 1, ...), with exp(x + y + ...) as its steady state."""
    return sbp.Advection(
        ops,
        np.ones(ops.dim),
        inflow=lambda x, t: jnp.exp(x.sum()),
        source=lambda x, t: len(x) * jnp.exp(x.sum()),
        speed=speed,
    )


def spacing(ops: sbp.Operators) -> float:
    """h, from the mean weight."""
    return float(np.mean(np.asarray(ops.mass)) ** (1 / ops.dim))


def steady_error(problem: sbp.Advection) -> float:
    """sqrt(eᵀMe) for `exponential_problem`."""
    nodes, mass = np.asarray(problem.ops.nodes), np.asarray(problem.ops.mass)
    error = np.asarray(sbp.solve_steady(problem)) - np.exp(nodes.sum(axis=1))
    return float(np.sqrt(mass @ error**2))


def fitted_order(spacings: Any, errors: Any) -> float:
    return float(np.polyfit(np.log(spacings), np.log(errors), 1)[0])
