"""Change the parameters of a domain to minimise an objective."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsbp.core.checks import as_floats, listed, located
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.errors import InputError, warn
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.placement.adam import Adam
from jaxsbp.placement.carrying import BoundaryPoints, carrying_step, stretched_step
from jaxsbp.placement.constraints import NodeConstraints, host_nodes
from jaxsbp.placement.descent import Design, Iterate, Optimum, descend
from jaxsbp.placement.objectives import Objective
from jaxsbp.placement.stretch import Stretch

# The relative step of the difference quotient for the speed of the boundary.
DIFFERENCE_STEP = 1e-4
# In spacings: a smaller move of the boundary is round-off.
ROUND_OFF = 1e-11
# Enough to shorten a step by a factor of 1e30.
MAX_HALVINGS = 100

Vector = Float[np.ndarray, " parameters"]


def optimize_shape(
    objective: Objective,
    make_domain: Callable[[Any], Domain],
    params: Any,
    nodes: Any,
    *,
    degree: int,
    steps: int,
    optimizer: Any = None,
    bounds: tuple[Any, Any] | None = None,
    progress: bool = False,
) -> Optimum:
    """Change the parameters of a domain to minimise objective(ops).

    The boundary moves at most half a node spacing in a step. The nodes follow it like an elastic
    body, and keep their number, their grading and their wall layers, so it can travel far. The
    default search is Adam, with each parameter scaled by how fast it moves the boundary. Allow it
    about ten steps for each spacing to be travelled. Ctrl-C ends the search and returns the best
    shape so far.

    Args:
        objective: A scalar function of the operators, which hold the domain as `ops.domain`.
        make_domain: The domain for given parameters, written with `jax.numpy`.
        params: Where to start: an array, or a pytree of arrays. A list of numbers is one array.
        nodes: A cloud in `make_domain(params)`, of shape (N, d).
        degree: The degree p of the operators.
        steps: How many steps to take. The default search shortens its steps towards the last.
        optimizer: An optax optimiser of the parameters. The default needs no tuning.
        bounds: (lower, upper). Each is None, one number, or shaped like `params`.
        progress: Whether to show a progress bar.

    Returns:
        The best parameters that the search met, nodes for them, and the history of the objective.

    Raises:
        InputError: The objective is no finite scalar at the start, a node lies outside the
            domain, or a parameter lies outside its bounds.
        InfeasibleNormError: The start has no positive norm.

    Warns:
        AccuracyWarning: The search ended on steps that failed, or that `make_domain` refused.

    Example:
        >>> import jaxsbp as sbp
        >>> def make_domain(width):
        ...     return sbp.Domain([0, 0], [width, 1])
        >>> def objective(ops):  # It is least at an area of 1.1.
        ...     return (ops.mass.sum() - 1.1) ** 2
        >>> nodes = sbp.jittered_grid(make_domain(1.0), 12, seed=0)
        >>> best = sbp.optimize_shape(objective, make_domain, 1.0, nodes, degree=2, steps=6)
        >>> print(best.params.round(1))
        1.1
    """
    if not callable(make_domain):
        raise InputError(f"make_domain must be a function of params, not {make_domain!r:.60}.")
    params = jax.tree.map(lambda leaf: as_floats(leaf, "params"), params, is_leaf=_is_array)
    if not sum(leaf.size for leaf in jax.tree.leaves(params)):
        raise InputError("params holds no numbers. Give the parameters of make_domain.")
    domain = _made(make_domain, params)
    start = Design(params, host_nodes(nodes, host_geometry(domain)), domain)
    space = _ShapeSpace(make_domain, start, bounds)
    best, history, stopped = descend(objective, space, start, degree, steps, optimizer, progress)
    if space.refusal is not None:
        warn(
            "The last step of the search was cut short, because its parameters give no domain, so "
            "the result may be far from a minimum. Exclude them with bounds. "
            f"The error: {space.refusal}"
        )
    return Optimum(best.nodes, best.variables, history, stopped)


class _ShapeSpace:
    """The `DesignSpace` whose variables are the parameters of the domain."""

    def __init__(self, make_domain: Callable[[Any], Domain], start: Design, bounds: Any) -> None:
        self.make_domain, self._first = make_domain, start.variables
        self.lower, self.upper = _limits(bounds, start.variables)
        geometry = host_geometry(start.domain)
        cloud = Cloud(start.nodes, geometry, 1)
        self.first_spacing = cloud.spacing[np.argsort(cloud.order)]
        self.stretch = Stretch.of(geometry, start.nodes - geometry.origin)
        self.constraints = NodeConstraints(geometry, start.nodes, np.ones(len(start.nodes), bool))
        self.adam = Adam(_flat(start.variables))
        self.units: Vector | None = None
        # Why the latest step met parameters that give no domain, if it did.
        self.refusal: InputError | None = None

    def nodes_and_domain(self, variables: Any, nodes: Any, domain: Domain) -> tuple[Any, Domain]:
        try:
            return nodes, self.make_domain(variables)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "make_domain cannot be differentiated by JAX. Write it with jax.numpy in place of "
                "numpy or float."
            ) from error

    def regraded(self, at: Iterate) -> None:
        return None

    def default_update(self, at: Iterate, remaining: float) -> Any:
        if self.units is None:
            self.units = self._units(at)
        x, slope = _flat(at.design.variables), _flat(at.gradient) * self.units
        # A parameter held by its bound would dominate the normalised gradient.
        slope[((x <= self.lower) & (slope > 0)) | ((x >= self.upper) & (slope < 0))] = 0
        return self._params(TUNING.max_placement_step * self.units * self.adam(slope, remaining))

    def moved(self, at: Iterate, update: Any, share: float) -> Design:
        boundary, here, x = self._boundary(at), at.design, _flat(at.design.variables)
        target = np.clip(x + _flat(update), self.lower, self.upper)
        step, _ = self._shortened(boundary, here, target - x)
        params = self._params(np.clip(x + share * step, self.lower, self.upper))
        domain = _made(self.make_domain, params)
        if self.stretch.stretched.any():
            shift = stretched_step(here.nodes, self.stretch, here.domain, domain)
        else:
            shift = carrying_step(here.nodes, boundary, domain, self.first_spacing)
        nodes = self.constraints(host_geometry(domain), here.nodes, shift)
        if len(lost := np.flatnonzero(~domain.contains(nodes))):
            raise InputError(
                f"Nodes {listed(lost)} could not be carried with the boundary, the first at "
                f"{located(nodes[lost[0]])}. A part of the domain may be closing on them: generate "
                "new nodes for the present shape, and search again."
            )
        return Design(params, nodes, domain)

    def _boundary(self, at: Iterate) -> BoundaryPoints:
        return BoundaryPoints.of(at.ops).along_layers(host_geometry(at.design.domain), self.stretch)

    def _params(self, x: Vector) -> Any:
        leaves, structure = jax.tree.flatten(self._first)
        parts = np.split(np.array(x), np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(structure, map(np.reshape, parts, map(np.shape, leaves)))

    def _shortened(self, boundary: BoundaryPoints, at: Design, step: Vector) -> tuple[Vector, Any]:
        """The step, halved until it gives a nearby domain, and the boundary's move in spacings."""
        x, before = _flat(at.variables), boundary.shifts(at.domain)
        self.refusal = None
        for _ in range(MAX_HALVINGS):
            try:
                after = boundary.shifts(_made(self.make_domain, self._params(x + step)))
                move = np.abs((after - before) / boundary.spacing).max()
                if move <= TUNING.max_placement_step:
                    return step, move
            except InputError as error:
                self.refusal = error
            step = step / 2
        return step, 0.0

    def _units(self, at: Iterate) -> Vector:
        """The change in each parameter that moves the boundary by one spacing."""
        boundary, x = self._boundary(at), _flat(at.design.variables)
        sizes, speeds = DIFFERENCE_STEP * np.maximum(np.abs(x), 1), np.zeros(len(x))
        for k, size in enumerate(np.where(x + sizes <= self.upper, sizes, -sizes)):
            step, move = self._shortened(boundary, at.design, size * (np.arange(len(x)) == k))
            speeds[k] = move / abs(step[k]) * (move > ROUND_OFF)
        overall = np.median(speeds[speeds > 0]) if speeds.any() else 1 / boundary.spacing.mean()

        def floored(own: np.ndarray) -> np.ndarray:
            typical = np.median(own[own > 0]) if own.any() else overall
            return np.maximum(own, typical / TUNING.max_parameter_step_ratio)

        return 1 / _flat(jax.tree.map(floored, self._params(speeds)))


def _made(make_domain: Callable[[Any], Domain], params: Any) -> Domain:
    if not isinstance(domain := make_domain(params), Domain):
        raise InputError(f"make_domain must return a Domain, not {domain!r:.60}.")
    return domain


def _is_array(value: Any) -> bool:
    """Whether a list or tuple is a regular array of numbers, and so one leaf of `params`."""
    if type(value) not in (list, tuple):
        return False
    numbers = all(isinstance(item, int | float | np.number) or _is_array(item) for item in value)
    return numbers and len({np.shape(item) for item in value}) == 1


def _flat(tree: Any) -> Vector:
    return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def _limits(bounds: Any, params: Any) -> tuple[Vector, Vector]:
    """The lower and upper bound of each parameter, which must lie between them."""

    def filled(bound: Any, default: float) -> Vector:
        def broadcast(limit: Any, part: Any) -> Any:
            limit = as_floats(default if limit is None else limit, "bounds", finite=False)
            return jax.tree.map(lambda leaf: np.broadcast_to(limit, leaf.shape), part)

        if bound is None or isinstance(bound, int | float):
            return _flat(broadcast(bound, params))
        return _flat(jax.tree.map(lambda leaf, limit: broadcast(limit, leaf), params, bound))

    try:
        low, high = (None, None) if bounds is None else bounds
        lower, upper = filled(low, -np.inf), filled(high, np.inf)
    except (TypeError, ValueError) as error:
        raise InputError(
            "bounds must be (lower, upper), each None, one number, or shaped like params, not "
            f"{bounds!r:.60}."
        ) from error
    x = _flat(params)
    if len(outside := np.flatnonzero(~((lower <= x) & (x <= upper)))):
        raise InputError(
            f"Parameters {listed(outside)} start outside their bounds, the first at "
            f"{x[outside[0]]:g} against [{lower[outside[0]]:g}, {upper[outside[0]]:g}]. Start "
            "inside them."
        )
    return lower, upper
