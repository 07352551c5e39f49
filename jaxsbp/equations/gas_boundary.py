"""Entropy-stable slip walls and far fields for the Euler equations.

The state on the boundary is the entropy projection ũ, whose entropy variables are Rw (Chan 2018).
R has weights of both signs, so on a rough field there may be no such state. The scheme then blends
into one of first order, in which each node's own state meets the wall or the far field. Both
conserve the same quantities. The blending factor θ is 1 for the first and 0 for the second.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.equations import gas
from jaxsbp.equations.differencing import FluxDifferencing

# A boundary state is trusted while its log ρ and log β are this close to those that R gives, and
# not at all from twice as far. In a resolved flow the distance is of order p + 1.
TRUSTED = 0.25
# A wall's upwinding over ε, which makes it the exact acoustic response at the default.
WALL_DISSIPATION = 4.0

States = Float[Array, "nodes dim+2"]


class GasBoundary(NamedTuple):
    """The boundary, which of its points are `open`, the states `outside`, and the constants."""

    rule: Any
    open: Array
    outside: Array | None
    gamma: Array
    dissipation: Array


def variables(u: States, gamma: Array) -> tuple[gas.Gas, States]:
    """The primitive and the entropy variables."""
    state = jax.vmap(gas.from_state, (0, None))(u, gamma)
    return state, jax.vmap(gas.entropy_variables, (0, None))(state, gamma)


def local_mean(rule: Any, state: gas.Gas) -> gas.Gas:
    mean = rule.local_mean(jnp.column_stack(state[:3]))
    return gas.gas(mean[:, 0], mean[:, 1:-1], mean[:, -1])


def _entropy_projection(
    boundary: GasBoundary, state: gas.Gas, w: States
) -> tuple[gas.Gas, Array, Array]:
    """ũ, θ and Rw."""
    logs = jnp.column_stack([state.log_density, state.log_beta])
    rw, direct = boundary.rule.interpolate(w), boundary.rule.interpolate(logs)
    exists = -rw[:, -1] > jnp.exp(direct[:, 1] - 2 * TRUSTED)
    safe = jnp.where(exists[:, None], rw, -1.0)
    logs = jnp.column_stack(jax.vmap(gas.logarithms, (0, None))(safe, boundary.gamma))
    distance = (((logs - direct) / TRUSTED) ** 2).sum(axis=1) / 3 - 1 / 3
    distance = jnp.where(distance < 0, 0.0, jnp.where(distance > 1, 1.0, distance))
    theta = exists * (1 - distance**2 * (3 - 2 * distance))
    density, beta = jnp.exp(jnp.where(theta[:, None] > 0, logs, 0.0)).T
    return gas.gas(density, -safe[:, 1:-1] / safe[:, -1:], density / beta), theta, rw


def _wall_pressure(
    boundary: GasBoundary, trace: gas.Gas, theta: Array, rw: Array, mean: gas.Gas
) -> Array:
    """θ times the pressure of ũ, plus the upwinding."""
    normal = (rw[:, 1:-1] * boundary.rule.normals).sum(axis=1)
    return theta * trace.pressure + _impedance(boundary, mean) * normal


@jax.jit
def wall_momentum(boundary: GasBoundary, u: States) -> Float[Array, "points dim"]:
    """The flux of momentum through each boundary point, if it is on a wall."""
    state, w = variables(u, boundary.gamma)
    trace, theta, rw = _entropy_projection(boundary, state, w)
    pressure = _wall_pressure(boundary, trace, theta, rw, local_mean(boundary.rule, state))
    pressure += (1 - theta) * boundary.rule.interpolate(state.pressure)
    return pressure[:, None] * boundary.rule.normals


def boundary_terms(
    boundary: GasBoundary, differencing: FluxDifferencing, state: gas.Gas, w: Array
) -> Array:
    """All that the boundary adds to M ∇·f."""
    rule, normals, gamma = boundary.rule, boundary.rule.normals, boundary.gamma
    flux, mean = partial(gas.conservative_flux, gamma=gamma), local_mean(rule, state)
    trace, theta, rw = _entropy_projection(boundary, state, w)
    high_order, low_order = theta[:, None] * normals, (1 - theta)[:, None] * normals
    total = differencing.boundary(flux, state, trace, high_order)
    is_open, momentum = boundary.open[:, None], ((0, 0), (1, 1))
    total += jnp.pad(state.pressure[:, None] * rule.lift(~is_open * low_order), momentum)
    numerical_flux = jnp.pad(
        _wall_pressure(boundary, trace, theta, rw, mean)[:, None] * normals, momentum
    )
    if boundary.outside is not None:
        far, w_far = variables(boundary.outside, gamma)
        total += differencing.boundary(flux, state, far, is_open * low_order, centred=False)
        between = gas.gas(*((a + b) / 2 for a, b in zip(mean[:3], far[:3], strict=True)))
        upwinding = jax.vmap(gas.upwinding, (0, 0, 0, None))(between, rw - w_far, normals, gamma)
        numerical_flux = jnp.where(
            is_open, jax.vmap(flux)(trace, far, high_order) + upwinding / 2, numerical_flux
        )
    return total + rule.lift(numerical_flux)


def boundary_jacobians(boundary: GasBoundary, state: gas.Gas) -> Float[Array, "points dim+2 dim+2"]:
    """Nearly ∂(f* - f·n)/∂w, from the local mean of the state."""
    gamma = boundary.gamma

    def excess(dw: Array, mean: gas.Gas, normal: Array, is_open: Array) -> Array:
        u = gas.to_state(mean, gamma) + gas.state_change(mean, dw, gamma)
        g = gas.from_state(u, gamma)
        flux = gas.conservative_flux(g, g, normal, gamma)
        pressure = g.pressure + _impedance(boundary, mean) * dw[1:-1] @ normal
        far = (flux + gas.upwinding(mean, dw, normal, gamma)) / 2
        return jnp.where(is_open, far, jnp.pad(pressure * normal, 1)) - flux

    points = local_mean(boundary.rule, state), boundary.rule.normals, boundary.open
    return jax.vmap(jax.jacfwd(excess), (None, 0, 0, 0))(jnp.zeros(points[1].shape[1] + 2), *points)


def _impedance(boundary: GasBoundary, mean: gas.Gas) -> Array:
    """What turns w·n = β v·n into a wall's upwinding, ρc v·n at the default dissipation."""
    return (
        WALL_DISSIPATION
        * boundary.dissipation
        * mean.pressure
        * jnp.sqrt(boundary.gamma / mean.beta)
    )
