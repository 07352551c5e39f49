"""An ideal gas at one point: its variables, an entropy-conservative flux, and its waves.

The entropy is -ρs / (γ - 1) with s = log(p / ρ^γ), and w is its derivative by (ρ, ρv, E).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Vector = Float[Array, " dim"]
State = Float[Array, " dim+2"]

# Below this ((a - b) / (a + b))², eight terms give the logarithmic mean to round-off.
SERIES_BELOW = 1e-2
SERIES_TERMS = 8


class Gas(NamedTuple):
    """`beta` is ρ / p. The logarithms are taken once at a node, and not for each of its pairs."""

    density: Scalar
    velocity: Vector
    pressure: Scalar
    beta: Scalar
    log_density: Scalar
    log_beta: Scalar


def gas(density: Scalar, velocity: Vector, pressure: Scalar) -> Gas:
    beta = density / pressure
    return Gas(density, velocity, pressure, beta, jnp.log(density), jnp.log(beta))


def from_state(u: State, gamma: Scalar) -> Gas:
    velocity = u[1:-1] / u[0]
    return gas(u[0], velocity, (gamma - 1) * (u[-1] - _dot(u[1:-1], velocity) / 2))


def to_state(g: Gas, gamma: Scalar) -> State:
    momentum = g.density * g.velocity
    return _joined(g.density, momentum, g.pressure / (gamma - 1) + _dot(momentum, g.velocity) / 2)


def entropy_variables(g: Gas, gamma: Scalar) -> State:
    first = (gamma + g.log_beta) / (gamma - 1) + g.log_density
    return _joined(first - g.beta * _dot(g.velocity, g.velocity) / 2, g.beta * g.velocity, -g.beta)


def logarithms(w: State, gamma: Scalar) -> tuple[Scalar, Scalar]:
    """log ρ and log β for the entropy variables w, whose last must be negative."""
    log_beta = jnp.log(-w[-1])
    return w[0] - _dot(w[1:-1], w[1:-1]) / (2 * w[-1]) - (gamma + log_beta) / (gamma - 1), log_beta


def log_mean(a: Scalar, b: Scalar, log_a: Scalar, log_b: Scalar) -> Scalar:
    """(a - b) / (log a - log b), by a series near a = b (Ismail and Roe 2009)."""
    z = ((a - b) / (a + b)) ** 2
    near, series = z < SERIES_BELOW, 0 * z
    for k in reversed(range(SERIES_TERMS)):
        series = series * z + 2 / (2 * k + 1)
    return jnp.where(near, a + b, a - b) / jnp.where(near, series, log_a - log_b)


def conservative_flux(a: Gas, b: Gas, normal: Vector, gamma: Scalar) -> State:
    """Ranocha's flux (2018), for which (w_a - w_b)·F = (ρ_a v_a - ρ_b v_b)·n."""
    speed_a, speed_b = _dot(a.velocity, normal), _dot(b.velocity, normal)
    mass = log_mean(a.density, b.density, a.log_density, b.log_density) * (speed_a + speed_b) / 2
    internal = 1 / ((gamma - 1) * log_mean(a.beta, b.beta, a.log_beta, b.log_beta))
    return _joined(
        mass,
        (mass * (a.velocity + b.velocity) + (a.pressure + b.pressure) * normal) / 2,
        mass * (internal + _dot(a.velocity, b.velocity) / 2)
        + (a.pressure * speed_b + b.pressure * speed_a) / 2,
    )


def state_change(g: Gas, dw: State, gamma: Scalar) -> State:
    """H dw, where H = ∂u/∂w is symmetric and positive definite."""
    heat = gamma / ((gamma - 1) * g.beta)
    enthalpy = heat + _dot(g.velocity, g.velocity) / 2
    common = g.density * (dw[0] + _dot(g.velocity, dw[1:-1]) + enthalpy * dw[-1])
    return _joined(
        common - g.pressure * dw[-1],
        common * g.velocity + g.pressure * dw[1:-1],
        common * enthalpy - g.pressure * (dw[0] + heat * dw[-1]),
    )


def upwinding(g: Gas, dw: State, normal: Vector, gamma: Scalar) -> State:
    """|∂f/∂u| H dw along a unit normal: H dw at the flow's speed, corrected for the sound waves."""
    speed, sound = _dot(g.velocity, normal), jnp.sqrt(gamma / g.beta)
    enthalpy = sound**2 / (gamma - 1) + _dot(g.velocity, g.velocity) / 2
    result = _magnitude(speed) * state_change(g, dw, gamma)
    for c in (sound, -sound):
        wave = _joined(jnp.ones(()), g.velocity + c * normal, enthalpy + c * speed)
        excess = _magnitude(speed + c) - _magnitude(speed)
        result += excess * g.density / (2 * gamma) * _dot(wave, dw) * wave
    return result


def _magnitude(speed: Scalar) -> Scalar:
    """|speed|, whose slope at zero favours neither direction, as that of `abs` does."""
    return jnp.sign(speed) * speed


def _dot(a: Array, b: Array) -> Scalar:
    return sum((a[k] * b[k] for k in range(1, len(a))), a[0] * b[0])


def _joined(first: Scalar, middle: Vector, last: Scalar) -> State:
    return jnp.concatenate([first[None], middle, last[None]])
