"""An objective as a plain function of a shape's parameters, for any outside optimiser."""

import logging
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain
from jaxsbp.placement.objectives import NOT_FINITE, Objective, finite
from jaxsbp.placement.parameters import Parametrisation, Vector, as_arrays, flat
from jaxsbp.placement.trials import OutOfReachError, Trials


class ShapeObjective:
    """What `shape_objective` returns. Call it with parameters, for (value, gradient).

    Example:
        >>> import jaxsbp as sbp
        >>> def make_domain(width):
        ...     return sbp.Domain([0, 0], [width, 1])
        >>> nodes = sbp.jittered_grid(make_domain(1.0), 12, seed=0)
        >>> def objective(ops):
        ...     return ops.mass.sum()
        >>> area = sbp.shape_objective(objective, make_domain, 1.0, nodes, degree=2)
        >>> print(round(area(1.5)[0], 6), area.nodes(1.5)[:, 0].max().round(1))
        1.5 1.5
    """

    def __init__(self, trials: Trials) -> None:
        self._trials = trials

    def __call__(self, params: Any) -> tuple[float, Any]:
        trials, (x, shaped) = self._trials, self._vector(params)
        try:
            trial = trials.at(x)
            if not finite(trial.slopes):
                raise OutOfReachError(NOT_FINITE)
        except OutOfReachError as error:
            logging.getLogger("jaxsbp").warning(
                "These parameters are out of reach, so the value is a raised one that only serves "
                "to shorten the step. %s",
                error,
            )
            value, gradient = trials.base.beyond(x)
            return float(value), shaped(gradient)
        if trial.value < trials.base.value:
            trials.base = trial
        return trial.value, shaped(trial.slopes["objective"][0].copy())

    def nodes(self, params: Any) -> Float[np.ndarray, "nodes dim"]:
        """The cloud, carried to some parameters such as the optimum.

        Args:
            params: They are given as in a call.
        """
        try:
            return self._trials.at(self._vector(params)[0]).nodes.copy()
        except OutOfReachError as error:
            raise InputError(f"These parameters are out of reach. {error}") from error

    def _vector(self, params: Any) -> tuple[Vector, Callable[[Vector], Any]]:
        """The parameters as a vector, and what gives a vector their form."""
        shapes, given = self._trials.shapes, as_arrays(params)
        if isinstance(given, np.ndarray) and given.shape == shapes.start.shape:
            return given, np.asarray
        if jax.tree.map(np.shape, given) != jax.tree.map(np.shape, shapes.like):
            raise InputError(
                f"params must be shaped like the first ones, or be a flat array of their "
                f"{len(shapes.start)} numbers, not {params!r:.60}."
            )
        return flat(given), shapes.params

    def __repr__(self) -> str:
        trials = self._trials
        return f"ShapeObjective(parameters={len(trials.base.x)}, best={trials.base.value:.4g})"


def shape_objective(
    objective: Objective,
    make_domain: Callable[[Any], Domain],
    params: Any,
    nodes: Any,
    *,
    degree: int,
) -> ShapeObjective:
    """A function from parameters to (value, gradient), for `scipy.optimize.minimize(jac=True)`.

    It carries the nodes with the boundary, and plans again once they have moved by half a spacing.
    Until then it is smooth, and two plans differ only by the discretisation error. It takes
    parameters shaped like `params`, or one flat array, and gives the gradient in the same form.

    A trial step may be too long: its parameters give no domain, the nodes cannot follow, or a solve
    fails. The function then logs a warning, and returns a value above the best so far, with a
    gradient that leads back there. A line search shortens its step on that, where NaN would end it.

    Args:
        objective: A scalar function of the operators, which hold the domain as `ops.domain`.
        make_domain: The domain for given parameters, written with `jax.numpy`.
        params: Where to start: an array, or a pytree of arrays. A list of numbers is one array.
        nodes: A cloud in `make_domain(params)`, of shape (N, d).
        degree: The degree p of the operators.

    Returns:
        The function, whose results are NumPy's. Its method `nodes` gives the cloud for a shape.

    Raises:
        InputError: The objective is no finite scalar at the start, or a node lies outside.

    Example:
        >>> import scipy.optimize
        >>> import jaxsbp as sbp
        >>> def make_domain(width):
        ...     return sbp.Domain([0, 0], [width, 1])
        >>> def objective(ops):  # It is least at an area of 1.1.
        ...     return (ops.mass.sum() - 1.1) ** 2
        >>> nodes = sbp.jittered_grid(make_domain(1.0), 12, seed=0)
        >>> function = sbp.shape_objective(objective, make_domain, 1.0, nodes, degree=2)
        >>> print(scipy.optimize.minimize(function, 1.0, jac=True).x.round(4))
        [1.1]
    """
    shapes = Parametrisation(make_domain, params)
    return ShapeObjective(Trials({"objective": objective}, shapes, nodes, degree))
