"""Tell an unstable RK4 run from a solution that grows, using only the stages of each step.

With w = k₂ - k₁ and Z = dt J, the stages give Zw = 2(k₃ - k₂) whatever the forcing, and
Z²w = 2(k₄ - 2k₃ + k₁) without it. An unstable mode comes to dominate w, and then |Zw| / |w| is
dt |λ|. Growth that the step resolves keeps that ratio small, however large it becomes.

Nonlinearity can cap an unstable mode, and leave RK4 on a false steady state or orbit. Its stages
then differ by more than the state itself, step after step, and yet the state does not decay.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.solvers.system import per_node

# RK4 is stable for every z in the left half-plane with |z| up to this.
SAFE_RADIUS = 2.6
# No z beyond 2.96 is stable. The margin is for the ratios of a Jacobian that is not normal.
HOPELESS_RADIUS = 5.0
# Growth of |w| over unresolved steps that counts as an instability. It takes three steps or more.
MOST_GROWTH = 7.0
# One step counts for at most this, so that data which are switched on do not raise the alarm.
MOST_GROWTH_PER_STEP = 2.0
# Differences of stages below this share of the state are round-off.
NOISE = 1e-11
# dt |k₃ - k₂| / |u| is |z|³ / 4 for one mode. From this value on, a stable mode decays quickly.
WILD = 2.0
# So many wild steps in a row would more than halve a stable mode.
MOST_WILD_STEPS = 8


class Monitor(NamedTuple):
    """The record of |w|, its growth over unresolved steps, the run of wild steps, the verdict."""

    peak: Any = np.float64(0)
    growth: Any = np.float64(1)
    unresolved: Any = np.False_
    wild_steps: Any = np.int64(0)
    size_when_wild: Any = np.float64(0)
    stable: Any = np.True_


def amplifies(z: complex) -> bool:
    """Whether |1 + z + z²/2 + z³/6 + z⁴/24| > 1 because the step z = dt λ is too long."""
    return abs(z) > SAFE_RADIUS and abs(1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4)))) > 1


def observe(
    monitor: Monitor, mass: Float[Array, " nodes"], dt: Array, u: Array, stages: tuple[Array, ...]
) -> Monitor:
    """The monitor after a step that ended at `u`."""
    mass, dt, u, (k1, k2, k3, k4) = jax.lax.stop_gradient((mass, dt, u, stages))

    def norm(v: Array) -> Array:
        return jnp.sqrt(jnp.sum(per_node(mass, v) * v**2))

    w, once, twice, size = norm(k2 - k1), 2 * norm(k3 - k2), 2 * norm(k4 - 2 * k3 + k1), norm(u)
    unresolved = (once > SAFE_RADIUS * w) & (dt * once > NOISE * size)
    record = w > monitor.peak
    # The ratio of a complex pair swings about dt |λ|, and is least just when |w| is greatest.
    counted = record & (unresolved | monitor.unresolved)
    factor = jnp.minimum(w / monitor.peak, MOST_GROWTH_PER_STEP)
    growth = monitor.growth * jnp.where(counted, factor, 1.0)
    hopeless = record & unresolved & (once > HOPELESS_RADIUS * w) & (twice > HOPELESS_RADIUS**2 * w)

    wild_steps = jnp.where(dt * once / 2 > WILD * size, monitor.wild_steps + 1, 0)
    size_when_wild = jnp.where(wild_steps == 1, size, monitor.size_when_wild)
    capped = (wild_steps >= MOST_WILD_STEPS) & (size > size_when_wild / 2)

    stable = monitor.stable & jnp.isfinite(size) & (growth < MOST_GROWTH) & ~hopeless & ~capped
    peak = jnp.maximum(monitor.peak, w)
    return Monitor(peak, growth, unresolved, wild_steps, size_when_wild, stable)
