"""The step of an explicit run, from the largest spectral radius that the run will meet."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsbp.core.compilation import kernel
from jaxsbp.core.functions import derivative_ignores
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import SolverError
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.solvers.schedule import TimeSpan
from jaxsbp.solvers.spectrum import dominant_eigenpair
from jaxsbp.solvers.stability import STABLE_RADIUS, amplifies
from jaxsbp.solvers.system import System

# A given step that is well inside the stable one passes on a radius of this accuracy, to save time.
ROUGH_TOLERANCE = 0.1
# A default beyond this would run for days, and points to a mistake.
MAX_STEPS = 10**9


def step_counts(
    problem: Any, system: System, u: Array, span: TimeSpan, steps: int | None
) -> list[int]:
    """The numbers of steps to try in turn."""
    duration, t = float(span.t_final - span.t0), _stiffest_time(system, u, span)
    if steps is not None:
        rough = abs(dominant_eigenpair(system, t, u, ROUGH_TOLERANCE).value)
        if (1 + 2 * ROUGH_TOLERANCE) * rough * duration / steps <= STABLE_RADIUS:
            return [steps]
    value = complex(dominant_eigenpair(system, t, u, TUNING.radius_tolerance).value)
    radius = max(abs(value), _inflow_radius(problem, system, u, span) if steps is None else 0.0)
    needed = duration * radius * (1 + TUNING.radius_tolerance) / TUNING.courant
    if steps is not None:
        if amplifies(value * duration / steps):
            raise SolverError(
                f"A step of {duration / steps:.3g} is beyond the stable one, since the spectral "
                f"radius is {radius:.4g} at t = {t:.6g}. Raise steps from {steps} to "
                f"{math.ceil(needed)}, or leave it out."
            )
        return [steps]
    if not needed <= MAX_STEPS:
        raise SolverError(
            f"The spectral radius at u0 and t = {t:.6g} is {radius:.3g}, which gives no usable "
            "time step. Check t_final, the problem's units, and that rhs is differentiable at u0."
        )
    return [factor * max(math.ceil(needed), TUNING.min_steps) for factor in TUNING.step_multiples]


def _stiffest_time(system: System, u: Array, span: TimeSpan) -> float:
    """When J at u is largest, by its product with a random field. NaN counts as the largest."""
    if system.load is not None or derivative_ignores(0, system.rhs, span.t0, u):
        return float(span.t0)
    # Irregular times cannot all fall on the zeros of periodic data.
    count, v = TUNING.time_samples, jax.device_put(random_field(u.shape))
    shares = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    times = span.t0 + (span.t_final - span.t0) * np.concatenate([[0.0], shares, [1.0]])
    return float(times[np.argmax(np.asarray(_product_sizes(system.rhs, times, u, v)))])


@kernel(iterative=True)
def _product_sizes(rhs: Callable, times: Any, u: Array, v: Array) -> Array:
    """|Jv| at each time."""
    return jax.lax.map(lambda t: jnp.linalg.norm(AutodiffMap(rhs, t, u)(v).ravel()), times)


def _inflow_radius(problem: Any, system: System, u: Array, span: TimeSpan) -> float:
    """The spectral radius once the fastest state that the boundary brings in fills the domain.

    That state is sought at the steps of the shortest default run.
    """
    if not callable(getattr(problem, "fastest_inflow", None)):
        return 0.0
    times = np.linspace(span.t0, span.t_final, TUNING.min_steps + 1)
    speed, state = max(map(problem.fastest_inflow, times), key=lambda found: found[0])
    if speed == 0:
        return 0.0
    uniform = jax.device_put(np.broadcast_to(state, u.shape))
    return abs(dominant_eigenpair(system, span.t0, uniform, TUNING.radius_tolerance).value)
