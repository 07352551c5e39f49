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

from jaxsbp.core.compilation import kernel
from jaxsbp.core.tuning import TUNING
from jaxsbp.equations import gas
from jaxsbp.equations.differencing import FluxDifferencing

States = Float[Array, "nodes dim+2"]


class GasBoundary(NamedTuple):
    """The boundary, which of its points are `open`, the states `outside`, and the constants."""

    rule: Any
    open: Array
    outside: Array | None
    gamma: Array
    dissipation: Array

    def _entropy_projection(self, state: gas.Gas, w: States) -> tuple[gas.Gas, Array, Array]:
        """ũ, θ and Rw."""
        logs = jnp.column_stack([state.log_density, state.log_beta])
        rw, direct = self.rule.interpolate(w), self.rule.interpolate(logs)
        exists = -rw[:, -1] > jnp.exp(direct[:, 1] - TUNING.max_projection_distance)
        safe = jnp.where(exists[:, None], rw, -1.0)
        logs = jnp.column_stack(jax.vmap(gas.logarithms, (0, None))(safe, self.gamma))
        square = (((logs - direct) / TUNING.max_projection_distance) ** 2).sum(axis=1)
        # A smooth step, whose departure from 1 is of fourth order in the distance.
        theta = exists * jnp.where(square > 1, 0.0, 1 - square**2 * (3 - 2 * square))
        density, beta = jnp.exp(jnp.where(theta[:, None] > 0, logs, 0.0)).T
        return gas.gas(density, -safe[:, 1:-1] / safe[:, -1:], density / beta), theta, rw

    def _wall_pressure(self, trace: gas.Gas, theta: Array, rw: Array, mean: gas.Gas) -> Array:
        """θ times the pressure of ũ, plus the upwinding."""
        normal = (rw[:, 1:-1] * self.rule.normals).sum(axis=1)
        return theta * trace.pressure + self._impedance(mean) * normal

    @kernel()
    def wall_momentum(self, u: States) -> Float[Array, "points dim"]:
        """The flux of momentum through each boundary point, if it is on a wall."""
        state, w = variables(u, self.gamma)
        trace, theta, rw = self._entropy_projection(state, w)
        pressure = self._wall_pressure(trace, theta, rw, local_mean(self.rule, state))
        pressure += (1 - theta) * self.rule.interpolate(state.pressure)
        return pressure[:, None] * self.rule.normals

    def terms(self, differencing: FluxDifferencing, state: gas.Gas, w: Array) -> Array:
        """All that the boundary adds to M ∇·f."""
        rule, normals, gamma = self.rule, self.rule.normals, self.gamma
        flux, mean = partial(gas.conservative_flux, gamma=gamma), local_mean(rule, state)
        trace, theta, rw = self._entropy_projection(state, w)
        high_order, low_order = theta[:, None] * normals, (1 - theta)[:, None] * normals
        total = differencing.boundary(flux, state, trace, high_order)
        is_open, momentum = self.open[:, None], ((0, 0), (1, 1))
        total += jnp.pad(state.pressure[:, None] * rule.lift(~is_open * low_order), momentum)
        pressure = self._wall_pressure(trace, theta, rw, mean)
        numerical_flux = jnp.pad(pressure[:, None] * normals, momentum)
        if self.outside is not None:
            far, w_far = variables(self.outside, gamma)
            total += differencing.boundary(flux, state, far, is_open * low_order, centred=False)
            between = gas.gas(*((a + b) / 2 for a, b in zip(mean[:3], far[:3], strict=True)))
            upwind = jax.vmap(gas.upwinding, (0, 0, 0, None))(between, rw - w_far, normals, gamma)
            far_flux = jax.vmap(flux)(trace, far, high_order) + upwind / 2
            numerical_flux = jnp.where(is_open, far_flux, numerical_flux)
        return total + rule.lift(numerical_flux)

    def jacobians(self, state: gas.Gas) -> Float[Array, "points dim+2 dim+2"]:
        """Nearly ∂(f* - f·n)/∂w, from the local mean of the state."""
        gamma = self.gamma

        def excess(dw: Array, mean: gas.Gas, normal: Array, is_open: Array) -> Array:
            u = gas.to_state(mean, gamma) + gas.state_change(mean, dw, gamma)
            g = gas.from_state(u, gamma)
            flux = gas.conservative_flux(g, g, normal, gamma)
            pressure = g.pressure + self._impedance(mean) * dw[1:-1] @ normal
            far = (flux + gas.upwinding(mean, dw, normal, gamma)) / 2
            return jnp.where(is_open, far, jnp.pad(pressure * normal, 1)) - flux

        points = local_mean(self.rule, state), self.rule.normals, self.open
        dw = jnp.zeros(self.rule.normals.shape[1] + 2)
        return jax.vmap(jax.jacfwd(excess), (None, 0, 0, 0))(dw, *points)

    def _impedance(self, mean: gas.Gas) -> Array:
        """What turns w·n = β v·n into a wall's upwinding, ρc v·n at the default dissipation."""
        share = self.dissipation / TUNING.dissipation
        return share * mean.pressure * jnp.sqrt(self.gamma / mean.beta)


def variables(u: States, gamma: Array) -> tuple[gas.Gas, States]:
    """The primitive and the entropy variables."""
    state = jax.vmap(gas.from_state, (0, None))(u, gamma)
    return state, jax.vmap(gas.entropy_variables, (0, None))(state, gamma)


def local_mean(rule: Any, state: gas.Gas) -> gas.Gas:
    mean = rule.local_mean(jnp.column_stack(state[:3]))
    return gas.gas(mean[:, 0], mean[:, 1:-1], mean[:, -1])
