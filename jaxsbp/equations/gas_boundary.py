"""Entropy-stable slip walls and far fields for the Euler equations."""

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


class Edge(NamedTuple):
    """The boundary, which of its points are `open`, the states `outside`, and the constants."""

    rule: Any
    open: Array
    outside: Array | None
    gamma: Array
    dissipation: Array


def variables(u: States, gamma: Array) -> tuple[gas.Gas, States]:
    state = jax.vmap(gas.from_state, (0, None))(u, gamma)
    return state, jax.vmap(gas.entropy_variables, (0, None))(state, gamma)


def local_mean(rule: Any, state: gas.Gas) -> gas.Gas:
    mean = rule.local_mean(jnp.column_stack(state[:3]))
    return gas.gas(mean[:, 0], mean[:, 1:-1], mean[:, -1])


def _trace(edge: Edge, state: gas.Gas, w: States) -> tuple[gas.Gas, Array, Array]:
    """The state whose entropy variables are Rw; how far it is trusted, from 0 to 1; and Rw.

    R has weights of both signs, so on a rough field there may be no such state.
    """
    logs = jnp.column_stack([state.log_density, state.log_beta])
    outer, direct = edge.rule.interpolate(w), edge.rule.interpolate(logs)
    exists = -outer[:, -1] > jnp.exp(direct[:, 1] - 2 * TRUSTED)
    safe = jnp.where(exists[:, None], outer, -1.0)
    logs = jnp.column_stack(jax.vmap(gas.logarithms, (0, None))(safe, edge.gamma))
    doubt = (((logs - direct) / TRUSTED) ** 2).sum(axis=1) / 3 - 1 / 3
    doubt = jnp.where(doubt < 0, 0.0, jnp.where(doubt > 1, 1.0, doubt))
    trust = exists * (1 - doubt**2 * (3 - 2 * doubt))
    density, beta = jnp.exp(jnp.where(trust[:, None] > 0, logs, 0.0)).T
    return gas.gas(density, -safe[:, 1:-1] / safe[:, -1:], density / beta), trust, outer


def _wall_pressure(edge: Edge, trace: gas.Gas, trust: Array, outer: Array, mean: gas.Gas) -> Array:
    """The trusted share of p, plus the upwinding."""
    normal = (outer[:, 1:-1] * edge.rule.normals).sum(axis=1)
    return trust * trace.pressure + _impedance(edge, mean) * normal


@jax.jit
def wall_momentum(edge: Edge, u: States) -> Float[Array, "points dim"]:
    state, w = variables(u, edge.gamma)
    trace, trust, outer = _trace(edge, state, w)
    pressure = _wall_pressure(edge, trace, trust, outer, local_mean(edge.rule, state))
    pressure += (1 - trust) * edge.rule.interpolate(state.pressure)
    return pressure[:, None] * edge.rule.normals


def boundary_terms(edge: Edge, differencing: FluxDifferencing, state: gas.Gas, w: Array) -> Array:
    """Where the trace is not trusted, each node's own state meets the wall or the far field.

    That is only first-order accurate, but it conserves the same quantities.
    """
    rule, normals, gamma = edge.rule, edge.rule.normals, edge.gamma
    flux, mean = partial(gas.conservative_flux, gamma=gamma), local_mean(rule, state)
    trace, trust, outer = _trace(edge, state, w)
    sure, unsure = trust[:, None] * normals, (1 - trust)[:, None] * normals
    total = differencing.boundary(flux, state, trace, sure)
    is_open, momentum = edge.open[:, None], ((0, 0), (1, 1))
    total += jnp.pad(state.pressure[:, None] * rule.lift(~is_open * unsure), momentum)
    through = jnp.pad(_wall_pressure(edge, trace, trust, outer, mean)[:, None] * normals, momentum)
    if edge.outside is not None:
        far, w_far = variables(edge.outside, gamma)
        total += differencing.boundary(flux, state, far, is_open * unsure, centred=False)
        between = gas.gas(*((a + b) / 2 for a, b in zip(mean[:3], far[:3], strict=True)))
        upwinding = jax.vmap(gas.upwinding, (0, 0, 0, None))(between, outer - w_far, normals, gamma)
        through = jnp.where(is_open, jax.vmap(flux)(trace, far, sure) + upwinding / 2, through)
    return total + rule.lift(through)


def boundary_slopes(edge: Edge, state: gas.Gas) -> Float[Array, "points dim+2 dim+2"]:
    """Nearly ∂(f* - f·n)/∂w, from the local mean of the state."""
    gamma = edge.gamma

    def excess(dw: Array, mean: gas.Gas, normal: Array, is_open: Array) -> Array:
        u = gas.to_state(mean, gamma) + gas.state_change(mean, dw, gamma)
        g = gas.from_state(u, gamma)
        flux = gas.conservative_flux(g, g, normal, gamma)
        pressure = g.pressure + _impedance(edge, mean) * dw[1:-1] @ normal
        far = (flux + gas.upwinding(mean, dw, normal, gamma)) / 2
        return jnp.where(is_open, far, jnp.pad(pressure * normal, 1)) - flux

    points = local_mean(edge.rule, state), edge.rule.normals, edge.open
    return jax.vmap(jax.jacfwd(excess), (None, 0, 0, 0))(jnp.zeros(points[1].shape[1] + 2), *points)


def _impedance(edge: Edge, mean: gas.Gas) -> Array:
    """What turns w·n = β v·n into a wall's upwinding, ρc v·n at the default dissipation."""
    return WALL_DISSIPATION * edge.dissipation * mean.pressure * jnp.sqrt(edge.gamma / mean.beta)
