"""The default search for a shape: SciPy's SLSQP, in units in which its first step is about right.

The variables count node spacings by which the boundary moves. The objective is divided by its
curvature along the first direction, and each constraint by its slope.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import warn
from jaxsbp.placement.following import LostNodesError, displacement
from jaxsbp.placement.objectives import NOT_FINITE, finite
from jaxsbp.placement.parameters import Vector
from jaxsbp.placement.trials import OutOfReachError, Trial, Trials

# In spacings: the step from which the curvature is taken, well within what a plan covers.
PROBE = 0.1
# A longer trial step is rarely taken, and may lead through shapes that are slow to cut.
TRIAL_STAGES = 8
# In spacings: SLSQP meets a bound only to round-off.
AT_BOUND = 1e-10
KINDS = {"equality": "eq", "inequality": "ineq"}
CUT_SHORT = (
    "The last step of the search was cut short, because its parameters are out of reach, so the "
    "result may be far from a minimum. Exclude them with bounds. The error: {}"
)


class _EndedError(Exception):
    """It leaves SciPy's loop, with the reason."""


class Search:
    """`after_step` gets each new value, and may give a reason to end the search."""

    def __init__(
        self,
        trials: Trials,
        limits: tuple[Vector, Vector],
        after_step: Callable[[float], str | None],
    ) -> None:
        self.trials, self.limits, self.after_step = trials, limits, after_step
        self.start, self.history = trials.base.x, [trials.base.value]
        self.units = trials.shapes.units(trials.base.station.plan)
        slopes = trials.base.slopes
        norms = {name: np.linalg.norm(slopes[name] * self.units, axis=1) for name in slopes}
        self.scales = {name: np.where(norm > 0, norm, 1) for name, norm in norms.items()}
        # What is added to the objective, so that SLSQP sees no jump where the plan changes.
        self.offset = -trials.base.value
        # The last refused point, and why a trial failed in this line search and in the last.
        self.refused: Vector | None = None
        self.refusal: Exception | None = None
        self.last_refusal: Exception | None = None

    def run(self, tolerance: float) -> str:
        """The reason for the end. The result is `trials.base`."""
        self.scales["objective"] = np.array([self._curvature()])
        constraints: Any = [
            {"type": kind, "fun": partial(self._values, name), "jac": partial(self._slopes, name)}
            for name, kind in KINDS.items()
            if name in self.scales and len(self.scales[name])
        ]
        try:
            result = scipy.optimize.minimize(
                lambda z: self._values("objective", z)[0],
                np.zeros(len(self.start)),
                jac=lambda z: self._slopes("objective", z)[0],
                method="SLSQP",
                bounds=scipy.optimize.Bounds(*((b - self.start) / self.units for b in self.limits)),
                constraints=constraints,
                options={"ftol": tolerance, "maxiter": np.iinfo(np.int32).max},
            )
            if result.success:
                self._accept(self._parameters(result.x))
            reason, message = "converged" if result.success else "stalled", result.message
        except _EndedError as end:
            reason, message = str(end), ""
        return self._reported(reason, message, tolerance)

    def finish(self) -> None:
        """Take the last value on a fresh plan, if the nodes have one."""
        try:
            self.trials.base = self.trials.replanned(self.trials.base)
            self.history[-1] = self.trials.base.value
        except OutOfReachError as error:
            warn(f"The best nodes have no plan of their own, so generate new ones. {error}")

    def _reported(self, reason: str, message: str, tolerance: float) -> str:
        if reason == "interrupted":
            return reason
        refusal = self.refusal or self.last_refusal
        # A search that is still under way may well have tried a step that is merely too long.
        if refusal and not (reason == "steps" and isinstance(refusal.__cause__, LostNodesError)):
            warn(CUT_SHORT.format(refusal))
            return reason if reason == "steps" else "blocked"
        values = {
            name: self._scaled(name, self.trials.base) for name in KINDS if name in self.scales
        }
        misses = [np.abs(values.get("equality", [])), -np.array(values.get("inequality", []))]
        if (miss := np.concatenate(misses).max(initial=0)) > np.sqrt(tolerance):
            warn(
                f"The search ended about {miss:.2g} node spacings from a shape that meets its "
                "constraints. Resume it, or check that they and the bounds can all be met, and "
                f"that none repeats another. {message}"
            )
            return reason if reason == "steps" else "infeasible"
        if reason == "stalled":
            warn(
                f"The search stalled short of its tolerance: {message}. The objective may have a "
                "kink there, or its changes may be below the error of these nodes. Resume on more."
            )
        return reason

    def _parameters(self, z: Vector) -> Vector:
        x = np.clip(self.start + self.units * z, *self.limits)
        for bound in self.limits:
            x = np.where((np.abs(x - bound) < AT_BOUND * self.units) & (z != 0), bound, x)
        return x

    def _scaled(self, name: str, trial: Trial) -> np.ndarray:
        return (trial.values[name] + self.offset * (name == "objective")) / self.scales[name]

    def _values(self, name: str, z: Vector) -> np.ndarray:
        x, base = self._parameters(z), self.trials.base
        if not np.array_equal(x, self.refused):  # type: ignore[arg-type]
            try:
                return self._scaled(name, self.trials.at(x, TRIAL_STAGES))
            except OutOfReachError as error:
                self.refused, self.refusal = x, error
        if name != "objective":
            return self._scaled(name, base)
        return (base.beyond(x)[0] + self.offset) / self.scales[name]

    def _slopes(self, name: str, z: Vector) -> np.ndarray:
        """SLSQP asks for slopes only where a line search has ended."""
        if self._accept(self._parameters(z)) and (reason := self.after_step(self.history[-1])):
            raise _EndedError(reason)
        return self.trials.base.slopes[name] * self.units / self.scales[name][:, None]

    def _accept(self, x: Vector) -> bool:
        """Go on from x, on a new plan if the old one leaves little room for the next search."""
        if np.array_equal(x, self.trials.base.x):
            return False
        try:
            if np.array_equal(x, self.refused):  # type: ignore[arg-type]
                raise _EndedError("blocked")
            trial = seen = self.trials.at(x)
            if displacement(trial.station, trial.nodes) > TUNING.max_placement_step / 2:
                trial = self.trials.replanned(trial)
            if not finite(trial.slopes):
                raise OutOfReachError(NOT_FINITE)
        except OutOfReachError as error:
            self.refusal = error
            raise _EndedError("blocked") from error
        self.trials.base, self.offset = trial, self.offset + seen.value - trial.value
        self.refusal, self.last_refusal = None, self.refusal
        self.history.append(trial.value)
        return True

    def _curvature(self) -> float:
        """That of the Lagrangian along its steepest descent, or what limits the first step."""
        base, (lower, upper) = self.trials.base, self.limits
        active = {
            name: (name == "equality") | (base.values[name] <= 0)
            for name in KINDS
            if name in self.scales
        }

        def rows(trial: Trial) -> np.ndarray:
            parts = (trial.slopes[name][held] for name, held in active.items())
            return np.vstack([trial.slopes["objective"], *parts]) * self.units

        here = rows(base)
        weights = np.append(1, -np.linalg.lstsq(here[1:].T, here[0])[0])
        descent = -weights @ here
        descent[((base.x <= lower) & (descent < 0)) | ((base.x >= upper) & (descent > 0))] = 0
        least = np.linalg.norm(here[0]) / TUNING.max_first_step or 1.0
        if not (length := np.linalg.norm(descent)):
            return float(least)
        x = self._parameters(PROBE * descent / length)
        try:
            change, step = weights @ (rows(self.trials.at(x)) - here), (x - base.x) / self.units
        except OutOfReachError:
            return float(length / PROBE)
        return float(np.fmax(abs(change @ step) / (step @ step), length / TUNING.max_first_step))
