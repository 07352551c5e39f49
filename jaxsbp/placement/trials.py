"""Functions of the operators at trial parameters, on as few plans as will serve.

Each plan gives a smooth function, and those of two plans differ by the discretisation error. So a
trial takes a plan that is at hand whenever that covers it, and line searches then see no jumps.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.build import build
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InfeasibleNormError, InputError, SolverError
from jaxsbp.geometry.host import Points
from jaxsbp.placement.carrying import carried
from jaxsbp.placement.following import MAX_STAGES, Follower, Station, displacement
from jaxsbp.placement.objectives import NOT_FINITE, Objective, check_finite, evaluated, finite
from jaxsbp.placement.parameters import Parametrisation, Vector, flat


class OutOfReachError(Exception):
    """Trial parameters give no domain, no cloud, no solution or no finite value."""


class Trial:
    """The functions' `values` at x, as vectors, on the plan of a station."""

    def __init__(
        self, shapes: Parametrisation, functions: Mapping[str, Objective], at: Station, x: Vector
    ) -> None:
        self.station, self.x, self._params = at, x, shapes.params(x)

        def results(params: Any) -> tuple[dict[str, Array], Any]:
            domain = shapes.domain(params)
            ops = build(at.plan, carried(at.plan, at.nodes, domain), domain)
            try:
                ops.check()
            except (InputError, InfeasibleNormError) as error:
                raise OutOfReachError(error) from error
            return {name: evaluated(f, ops, name) for name, f in functions.items()}, ops.nodes

        # Outside jit, the library's kernels are shared with other objectives and other plans.
        self._results, self._linear, nodes = jax.linearize(results, self._params, has_aux=True)
        self.values = {name: np.ravel(np.asarray(v)) for name, v in self._results.items()}
        self.nodes: Points = np.array(nodes)
        self.value = float(self.values["objective"][0])

    @cached_property
    def slopes(self) -> dict[str, Float[np.ndarray, "values parameters"]]:
        return {name: self._slope(name) for name in self.values}

    def _slope(self, name: str) -> np.ndarray:
        """Each function is transposed alone, so that an area costs no adjoint solve."""
        pull_back = jax.linear_transpose(lambda change: self._linear(change)[name], self._params)
        result = self._results[name]
        rows = np.eye(result.size).reshape(result.size, *result.shape)
        return np.array([flat(pull_back(row)) for row in rows]).reshape(-1, len(self.x))

    def beyond(self, x: Vector) -> tuple[float, Vector]:
        """A value and a gradient at x that send a line search from here most of the way back.

        They are those of a parabola that rises by twice as much as the tangent here would fall.
        """
        step, slope = x - self.x, self.slopes["objective"][0]
        rise = 3 * abs(slope @ step) + np.spacing(abs(self.value))
        return self.value + slope @ step + rise, slope + 2 * rise * step / (step @ step)


class Trials:
    """`base` is the trial from which the search goes on. The caller moves it."""

    def __init__(
        self,
        functions: Mapping[str, Objective],
        shapes: Parametrisation,
        nodes: Any,
        degree: int,
    ) -> None:
        self.shapes, self.functions = shapes, functions
        self.follower = Follower(self.shapes, nodes, degree)
        self.base = self.latest = Trial(
            self.shapes, functions, self.follower.start, self.shapes.start
        )
        for name in functions:
            check_finite(self.base.values[name].squeeze(), self.base.slopes[name], name)

    def at(self, x: Vector, stages: int = MAX_STAGES) -> Trial:
        for trial in (self.base, self.latest):
            if np.array_equal(trial.x, x):
                return trial
        stations = {id(trial.station): trial.station for trial in (self.base, self.latest)}
        try:
            domain = self.shapes.domain(self.shapes.params(x))
            moves = [
                (displacement(at, np.asarray(carried(at.plan, at.nodes, domain))), at)
                for at in stations.values()
            ]
        except InputError as error:
            raise OutOfReachError(error) from error
        for move, station in moves:
            if move <= TUNING.max_placement_step:
                try:
                    return self._on(station, x)
                except OutOfReachError:
                    pass  # Where the boundary is cut finely, a plan covers less than a spacing.
        return self._planned(x, self.follower.walk, self.base.station, x, stages)

    def replanned(self, trial: Trial) -> Trial:
        """The same parameters and nodes, on a plan of their own."""
        if np.array_equal(trial.x, trial.station.x):
            return trial
        domain = self.shapes.domain(self.shapes.params(trial.x))
        return self._planned(trial.x, self.follower.planned, trial.x, domain, trial.nodes)

    def _planned(self, x: Vector, make: Callable[..., Station], *arguments: Any) -> Trial:
        try:
            station = make(*arguments)
        except (InputError, InfeasibleNormError) as error:
            raise OutOfReachError(error) from error
        return self._on(station, x)

    def _on(self, station: Station, x: Vector) -> Trial:
        """Any other error in a function is the user's to see, and ends the search."""
        try:
            trial = Trial(self.shapes, self.functions, station, x)
        except SolverError as error:
            raise OutOfReachError(error) from error
        if not finite(trial.values):
            raise OutOfReachError(NOT_FINITE)
        self.latest = trial
        return trial
