"""Tell an unstable RK4 run from a solution that grows, using only the stages of each step.

With w = k₂ - k₁ and Z = dt J, the stages give Zw = 2(k₃ - k₂) whatever the forcing, and
Z²w = 2(k₄ - 2k₃ + k₁) without it. An unstable mode comes to dominate w, and then |Zw| / |w| is
dt |λ|. Growth that the step resolves keeps that ratio small, however large it becomes.

Nonlinearity can bound an unstable mode, and leave RK4 on a false steady state or orbit. Its stages
then differ by more than the state itself, step after step, and yet the state does not decay. Such
steps are called saturated here.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.tuning import TUNING

# RK4 is stable for every z in the left half-plane with |z| up to this.
STABLE_RADIUS = 2.6
# In each precision, differences of stages below this share of the state are round-off.
ROUND_OFF = {"float64": 1e-11, "float32": 1e-4}


class Monitor(NamedTuple):
    """What the tests remember from step to step.

    Attributes:
        peak: The largest |w| so far.
        growth: The factor by which it has grown over unresolved steps.
        unresolved: Whether the last step had dt |λ| beyond the stable radius.
        saturated_steps: How many steps in a row have been saturated.
        first_size: |u| at the first of those.
    """

    peak: Any = np.float64(0)
    growth: Any = np.float64(1)
    unresolved: Any = np.False_
    saturated_steps: Any = np.int64(0)
    first_size: Any = np.float64(0)


def amplifies(z: complex) -> bool:
    """Whether |1 + z + z²/2 + z³/6 + z⁴/24| > 1 because the step z = dt λ is too long."""
    return abs(z) > STABLE_RADIUS and abs(1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4)))) > 1


def observe(
    monitor: Monitor, mass: Float[Array, " nodes"], dt: Array, u: Array, stages: tuple[Array, ...]
) -> tuple[Array, Monitor]:
    """Whether the step that ended at `u` looks stable, and the monitor after it."""
    mass, dt, u, (k1, k2, k3, k4) = jax.lax.stop_gradient((mass, dt, u, stages))
    # |w|, |Zw|, |Z²w| and |u|.
    w, once, twice, size = _norms(mass, k2 - k1, 2 * (k3 - k2), 2 * (k4 - 2 * k3 + k1), u)
    unresolved = (once > STABLE_RADIUS * w) & (dt * once > ROUND_OFF[u.dtype.name] * size)
    new_peak = w > monitor.peak
    # The ratio of a complex pair swings about dt |λ|, and is least just when |w| is greatest.
    counted = new_peak & (unresolved | monitor.unresolved)
    factor = jnp.minimum(w / monitor.peak, TUNING.max_growth_per_step)
    growth = monitor.growth * jnp.where(counted, factor, 1.0)
    radius = TUNING.unstable_radius
    far_too_long = new_peak & unresolved & (once > radius * w) & (twice > radius**2 * w)

    saturated = dt * once / 2 > TUNING.saturation * size
    saturated_steps = jnp.where(saturated, monitor.saturated_steps + 1, 0)
    first_size = jnp.where(saturated_steps == 1, size, monitor.first_size)
    undecayed = size > TUNING.saturated_decay * first_size
    false_state = (saturated_steps >= TUNING.max_saturated_steps) & undecayed

    stable = jnp.isfinite(size) & (growth < TUNING.max_growth) & ~far_too_long & ~false_state
    peak = jnp.maximum(monitor.peak, w)
    return stable, Monitor(peak, growth, unresolved, saturated_steps, first_size)


def _norms(mass: Array, *fields: Array) -> list[Array]:
    """The norms in M, in one pass. For separate sums XLA would store the terms of each."""
    terms = [(mass * (f**2).reshape(len(f), -1).sum(axis=1)).astype(float) for f in fields]
    sums = jax.lax.reduce(terms, [0.0] * len(terms), partial(jax.tree.map, jnp.add), (0,))
    return list(map(jnp.sqrt, sums))
