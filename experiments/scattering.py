"""A plane wave of sound that a rigid cylinder of radius 1 scatters, beside its series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import h1vp, hankel1, jvp

import jaxsbp as sbp

WAVENUMBER, ORDERS = 2.0, np.arange(14)
DOMAIN = sbp.Domain([-4, -4], [4, 4], ~sbp.Ball([0, 0], 1))


def series() -> Callable[[jax.Array, Any], jax.Array]:
    """The state at a point and a time. Hankel's functions are read from a fine table."""
    k, radii = WAVENUMBER, np.linspace(0.99, 6, 5000)
    weights = -(2 - (ORDERS == 0)) * 1j**ORDERS * jvp(ORDERS, k) / h1vp(ORDERS, k)
    tables = jnp.array([weights * f(ORDERS, k * radii[:, None]) for f in (hankel1, h1vp)])

    def state(x: jax.Array, t: Any) -> jax.Array:
        r, turns = jnp.linalg.norm(x), ORDERS * jnp.arctan2(x[1], x[0])
        row, share = jnp.divmod((r - radii[0]) / (radii[1] - radii[0]), 1)
        rows = tables[:, row.astype(int) + np.arange(2)]
        value, slope = (1 - share) * rows[:, 0] + share * rows[:, 1]
        outward, around = k * slope @ jnp.cos(turns), -(ORDERS * value) @ jnp.sin(turns) / r
        velocity = (outward * x + around * jnp.array([-x[1], x[0]])) / (1j * k * r)
        incident = jnp.exp(1j * k * x[0]) * np.array([1, 0, 1])
        scattered = jnp.append(velocity, value @ jnp.cos(turns))
        return ((incident + scattered) * jnp.exp(-1j * k * t)).real

    return state


def scattering(seed: int, count: int = 3500) -> list[float]:
    """The relative L2 error after five periods."""
    nodes = sbp.generate_nodes(DOMAIN, count, spacing=lambda x: 1 + jnp.linalg.norm(x), seed=seed)
    ops, exact = sbp.operators(nodes, DOMAIN, degree=3), series()
    sound = sbp.Acoustics(ops, absorbing=dict.fromkeys(("x-", "x+", "y-", "y+"), exact))
    start = jax.vmap(exact, (0, None))(ops.nodes, 0.0)
    end = sbp.rk4(sound, start, 5 * 2 * np.pi / WAVENUMBER).u
    return [np.sqrt(ops.integrate((end - start) ** 2).sum() / ops.integrate(start**2).sum())]
