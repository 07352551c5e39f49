"""The step of an explicit run, from the largest spectral radius that the run will meet."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxsbp.errors import SolverError
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.solvers.members import jacobian_is_independent_of
from jaxsbp.solvers.schedule import TimeSpan
from jaxsbp.solvers.spectrum import dominant_eigenpair
from jaxsbp.solvers.stability import STABLE_RADIUS, amplifies
from jaxsbp.solvers.system import System, as_time

# dt times the spectral radius: 2, well inside the stable 2.6, less the error of a rough radius.
COURANT = 1.99
# A time step needs the radius to a few digits only.
RADIUS_TOLERANCE = 1e-4
# And a given step that is well inside the stable one needs only this.
ROUGH = 0.1
# The radius says nothing of how fast the data change, so even a short run gets this many steps.
LEAST_STEPS = 16
# A default beyond this would run for days, and points to a mistake.
MOST_STEPS = 10**9
# The radius may grow during a run. The default is then tried again with these multiples of steps.
REFINEMENTS = (1, 4, 16, 64)
# The times at which the boundary data are searched for their fastest wave.
INFLOW_SAMPLES = 17
# A Jacobian that depends on time is sized about once for each step, within these bounds.
LEAST_SAMPLES, MOST_SAMPLES = 256, 2048
# Its radius is then taken where it is largest in each of this many parts of the run.
PARTS = 8


def step_counts(
    problem: Any, system: System, u: Array, span: TimeSpan, steps: int | None
) -> list[int]:
    """The numbers of steps to try in turn."""
    duration, t = float(span.t_final - span.t0), as_time(span.t0)
    varying = system.load is None and not jacobian_is_independent_of(0, system.rhs, t, u)
    if varying:
        t = _stiffest_time(system, u, span, steps)
    if steps is not None:
        rough = abs(dominant_eigenpair(system, t, u, ROUGH).value)
        if (1 + 2 * ROUGH) * rough * duration / steps <= STABLE_RADIUS:
            return [steps]
    value = complex(dominant_eigenpair(system, t, u, RADIUS_TOLERANCE).value)
    needed = duration * abs(value) / COURANT
    if steps is not None:
        if amplifies(value * duration / steps):
            raise SolverError(
                f"A step of {duration / steps:.3g} is beyond the stable one, since the spectral "
                f"radius is {abs(value):.4g} at t = {float(t):.6g}. Raise steps from {steps} to "
                f"{math.ceil(needed)}, or leave it out."
            )
        return [steps]
    needed = max(needed, duration * _inflow_radius(problem, system, u, span) / COURANT)
    if not needed <= MOST_STEPS:
        raise SolverError(
            f"The spectral radius at u0 and t = {float(t):.6g} is {abs(value):.3g}, which gives no "
            "usable time step. Check t_final, the units of the problem, and that rhs is "
            "differentiable at u0."
        )
    return [factor * max(math.ceil(needed), LEAST_STEPS) for factor in REFINEMENTS]


def _stiffest_time(system: System, u: Array, span: TimeSpan, steps: int | None) -> Array:
    """When the spectral radius at u is largest. One product at many times finds its peaks."""
    rng, duration = np.random.default_rng(0), float(span.t_final - span.t0)
    v = jax.device_put(rng.standard_normal(u.shape))
    given, count, radii = steps is not None, 0, {}
    while (wanted := min(max(steps or 0, LEAST_SAMPLES), MOST_SAMPLES)) > 2 * count:
        # Irregular times cannot all fall on the zeros of periodic data.
        count, shares = wanted, (np.arange(wanted) + rng.random(wanted)) / wanted
        times = span.t0 + duration * np.concatenate([[0.0], shares, [1.0]])
        sizes = np.array([np.linalg.norm(AutodiffMap(system.rhs, as_time(t), u)(v)) for t in times])
        for part in np.array_split(np.arange(len(times)), PARTS):
            t = times[part[sizes[part].argmax()]]
            radii[t] = abs(dominant_eigenpair(system, as_time(t), u, ROUGH / 10).value)
        # NaN counts as the largest, and is reported by the caller.
        stiffest = list(radii)[np.argmax(list(radii.values()))]
        if not given:
            steps = int(min(np.nan_to_num(duration * radii[stiffest] / COURANT), MOST_SAMPLES))
    return as_time(stiffest)


def _inflow_radius(problem: Any, system: System, u: Array, span: TimeSpan) -> float:
    """The spectral radius once the fastest state that the boundary brings in fills the domain."""
    if not callable(getattr(problem, "fastest_inflow", None)):
        return 0.0
    times = np.linspace(span.t0, span.t_final, INFLOW_SAMPLES)
    speed, state = max(map(problem.fastest_inflow, times), key=lambda found: found[0])
    if speed == 0:
        return 0.0
    uniform = jax.device_put(np.broadcast_to(state, u.shape))
    return abs(dominant_eigenpair(system, as_time(span.t0), uniform, ROUGH).value)
