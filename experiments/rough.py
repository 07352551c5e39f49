"""Diffusion's eigenvalues and fluxes against closed forms, and clouds with nearly equal nodes.

python -m experiments.rough [eigenvalues] [pairs] [flux]
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import jn_zeros

import jaxsbp as sbp
from experiments.cases import exponential_problem, steady_error

MODES = 20
OFFSET, RADIUS = 0.3, 0.35


def disc_eigenvalue_error(count: int, degree: int, seed: int) -> float:
    """The largest relative error in the unit disc's first eigenvalues, on about `count` nodes."""
    disc = sbp.Domain([-1, -1], [1, 1], sbp.Ball([0, 0], 1.0))
    nodes = sbp.jittered_grid(disc, round((4 * count / np.pi) ** 0.5), seed=seed)
    ops = sbp.operators(nodes, disc, degree=degree)
    mass = scipy.sparse.diags_array(np.asarray(ops.mass)).tocsc()
    stiffness = -(mass @ sbp.Diffusion(ops, 1.0).matrix.to_scipy()).tocsc()
    found = np.sort(scipy.sparse.linalg.eigsh(stiffness, MODES, mass, sigma=0)[0])
    zeros = np.concatenate([np.repeat(jn_zeros(n, 5), 1 + (n > 0)) for n in range(10)])
    return float(abs(found / np.sort(zeros)[:MODES] ** 2 - 1).max())


def paired(nodes: np.ndarray, distance: float, angle: float) -> np.ndarray:
    """A cloud of the unit square, with a twin for every ninth node."""
    twins = nodes[::9] + distance * np.array([np.cos(angle), np.sin(angle)])
    return np.vstack([nodes, twins[(abs(twins - 0.5) < 0.5).all(axis=1)]])


def poisson_error(ops: sbp.Operators) -> float:
    """The error in exp(x + y), in the norm of M."""
    data = {
        "source": lambda x, t: -2 * jnp.exp(x.sum()),
        "dirichlet": lambda x, t: jnp.exp(x.sum()),
    }
    error = sbp.solve_steady(sbp.Diffusion(ops, 1.0, **data)) - np.exp(ops.nodes.sum(axis=1))
    return float(ops.integrate(error**2) ** 0.5)


class FluxErrors(NamedTuple):
    flux: float
    slope: float
    balance: float


def eccentric_flux(count: int, degree: int, seed: int) -> FluxErrors:
    """Relative errors between a hot inner circle and the cold unit circle, with fixed nodes."""

    def annulus(radius: jax.Array) -> sbp.Domain:
        hole = sbp.Ball([OFFSET, 0.0], radius, name="inner")
        return sbp.Domain([-1.1, -1.1], [1.1, 1.1], sbp.Ball([0, 0], 1.0, name="outer") - hole)

    def exact(radius: jax.Array) -> jax.Array:
        return 2 * np.pi / jnp.arccosh((1 + radius**2 - OFFSET**2) / (2 * radius))

    radius, walls = jnp.array(RADIUS), {"inner": 1.0, "outer": 0.0}
    nodes = sbp.generate_nodes(annulus(radius), count, seed=seed)
    plan = sbp.plan(nodes, annulus(radius), degree=degree)

    def flux(radius: jax.Array) -> jax.Array:
        problem = sbp.Diffusion(sbp.build(plan, nodes, annulus(radius)), 1.0, dirichlet=walls)
        return problem.flux(sbp.solve_steady(problem), "inner")

    found, wanted = (np.array(jax.jvp(f, (radius,), (1.0,))) for f in (flux, exact))
    ops = sbp.build(plan, nodes, annulus(radius))
    heated = sbp.Diffusion(ops, 1.0, source=2.0, dirichlet=walls)
    u = sbp.solve_steady(heated)
    balance = sum(heated.flux(u, name) for name in walls) / (2 * ops.mass.sum()) + 1
    return FluxErrors(*abs(found / wanted - 1), float(abs(balance)))


def eigenvalues() -> None:
    for count in (500, 2000):
        for degree in (2, 3, 4):
            worst = max(disc_eigenvalue_error(count, degree, seed) for seed in range(5))
            print(f"{count} nodes, p = {degree}: eigenvalues within {worst:.2%}", flush=True)


def pairs() -> None:
    square = sbp.Domain([0, 0], [1, 1])
    nodes = sbp.jittered_grid(square, 18, seed=0)

    def errors(nodes: np.ndarray, degree: int) -> np.ndarray:
        ops = sbp.operators(nodes, square, degree=degree)
        return np.array([steady_error(exponential_problem(ops, None)), poisson_error(ops)])

    for degree in (1, 2, 3, 4):
        clouds = (paired(nodes, 0.1**k, a) for k in range(2, 8) for a in (0, 0.8, 1.6, 2.4))
        ratios = np.max([errors(cloud, degree) for cloud in clouds], axis=0) / errors(nodes, degree)
        print(f"p = {degree}: pairs multiply the errors by at most {ratios.round(2)}", flush=True)


def flux() -> None:
    counts = 500, 2000, 8000
    for degree in (2, 3):
        errors = np.array([[eccentric_flux(n, degree, seed) for seed in range(3)] for n in counts])
        typical = np.sqrt((errors[..., :2] ** 2).mean(axis=1))
        orders = -2 * np.polyfit(np.log(counts), np.log(typical), 1)[0]
        print(f"p = {degree}: errors of the flux and its slope on {counts} nodes\n{typical}")
        print(f"orders {orders.round(2)}, balance {errors[..., 2].max():.0e}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (eigenvalues, pairs, flux):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
