"""Problems of diffusion and flow with known solutions, and their errors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp

GAMMA = 1.4


def norm(ops: sbp.Operators, error: Array) -> float:
    squares = np.asarray(error).reshape(len(ops.nodes), -1) ** 2
    return float(np.sqrt(np.asarray(ops.mass) @ squares.sum(axis=1)))


def manufactured(
    ops: sbp.Operators, exact: Callable, k: Callable, velocity: list[float] | None = None
) -> sbp.Diffusion:
    """On the box less a ball, with Neumann data on the ball and on one side. k(x) is a tensor."""
    a = jnp.zeros(ops.dim) if velocity is None else jnp.array(velocity)

    def flux(x: Array) -> Array:
        return k(x) @ jax.grad(exact)(x)

    return sbp.Diffusion(
        ops,
        k,
        velocity=velocity,
        source=jax.jit(lambda x, t: a @ jax.grad(exact)(x) - jnp.trace(jax.jacfwd(flux)(x))),
        dirichlet=jax.jit(lambda x, t: exact(x)),
        neumann={
            "body": jax.jit(lambda x, t: flux(x) @ (0.5 - x) / 0.25),
            "x-": jax.jit(lambda x, t: -flux(x)[0]),
        },
    )


def _wave(x: Array) -> Array:
    return jnp.sin(2 * x[0] + 1) * jnp.exp(x[1:].sum())


def poisson_error(ops: sbp.Operators) -> float:
    problem = manufactured(ops, _wave, lambda x: jnp.eye(len(x)))
    return norm(ops, sbp.solve_steady(problem) - jax.vmap(_wave)(ops.nodes))


def vortex(x: Array, t: float) -> Array:
    """The isentropic vortex, a fifth as wide as the unit square, in a stream along (0.5, 0.25)."""
    stream = jnp.array([0.5, 0.25])
    r = (x - jnp.array([0.45, 0.475]) - stream * t) / 0.2
    swirl = 0.5 * jnp.exp((1 - r @ r) / 2)
    temperature = 1 - (GAMMA - 1) / (2 * GAMMA) * swirl**2
    density = temperature ** (1 / (GAMMA - 1))
    velocity = stream + swirl * jnp.array([-r[1], r[0]])
    return sbp.Euler.state(density, velocity, density * temperature)


def vortex_error(ops: sbp.Operators) -> float:
    exact = jax.jit(jax.vmap(vortex, (0, None)))
    run = sbp.rk4(sbp.Euler(ops, farfield=vortex), exact(ops.nodes, 0.0), 0.2)
    return norm(ops, run.u - exact(ops.nodes, 0.2))


def steepening(x: Array, t: float) -> Array:
    """u = 1 + 0.3 sin 2(Σx - d u t), Burgers' wave along (1, 1, ...) before it breaks."""
    return jax.lax.fori_loop(
        0, 40, lambda _, u: 1 + 0.3 * jnp.sin(2 * (x.sum() - len(x) * u * t)), 1 + 0 * x[0]
    )


def burgers_error(ops: sbp.Operators) -> float:
    exact = jax.jit(jax.vmap(steepening, (0, None)))
    problem = sbp.Burgers(ops, np.ones(ops.dim), inflow=steepening)
    return norm(ops, sbp.rk4(problem, exact(ops.nodes, 0.0), 0.2).u - exact(ops.nodes, 0.2))
