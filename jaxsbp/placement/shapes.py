"""Change the parameters of a domain to minimise an objective."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsbp.core.checks import as_floats, listed, located
from jaxsbp.errors import InputError, warn
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.placement.adam import Adam
from jaxsbp.placement.carrying import BoundaryPoints, carried
from jaxsbp.placement.constraints import NodeConstraints, host_nodes
from jaxsbp.placement.descent import Design, Iterate, Optimum, descend
from jaxsbp.placement.objectives import Objective

# In spacings: how far the default optimiser lets one parameter move the boundary in a step at
# first, and how far the boundary may move in a step of any optimiser.
RATE, STRIDE = 0.4, 0.7
# A parameter is nudged by these shares of its size to see how fast it moves the boundary, until
# the move is small enough to be linear. A move below round-off is none. Both are in spacings.
NUDGES, LINEAR, ROUND_OFF = np.array([1e-4, 1e-7, 1e-10, 1e-13]), 0.1, 1e-11
# A parameter's step is at most this many times that of the typical one in its array.
WEAKEST = 3.0
# Tries at shortening a step to the stride. Each cuts it to a tenth at the most.
SHORTENINGS = 30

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
    """The parameters with the least objective(ops) that the search meets, and nodes for them.

    The nodes follow the boundary. Ctrl-C ends the search and returns the best shape so far.

    Args:
        objective: A scalar function of the operators, which hold the domain as `ops.domain`.
        make_domain: The domain for given parameters, written with `jax.numpy`.
        params: Where to start: an array, or a pytree of arrays. A list of numbers is one array.
        nodes: A cloud in `make_domain(params)`.
        degree: The degree p of the operators.
        steps: How many steps to take.
        optimizer: An optax optimiser of the parameters. The default needs no tuning.
        bounds: (lower, upper). Each is None, one number, or shaped like `params`.
        progress: Whether to show a progress bar.

    Raises:
        InputError: The objective is no finite scalar at the start, a node lies outside the
            domain, or a parameter lies outside its bounds.
        InfeasibleNormError: The start has no positive norm.
    """
    if not callable(make_domain):
        raise InputError(f"make_domain must be a function of params, not {make_domain!r:.60}.")
    params = _arrays(params, lambda leaf: as_floats(leaf, "params"))
    if not sum(leaf.size for leaf in jax.tree.leaves(params)):
        raise InputError("params holds no numbers. Give the parameters of make_domain.")
    domain = _made(make_domain, params)
    start = Design(params, host_nodes(nodes, host_geometry(domain)), domain)
    space = _Shapes(make_domain, start, bounds)
    best, history, stopped = descend(objective, space, start, degree, steps, optimizer, progress)
    if space.refusal is not None:
        warn(
            "The last step of the search was cut short, because its parameters give no domain, so "
            "the result may be far from a minimum. Exclude them with bounds. "
            f"The error: {space.refusal}"
        )
    return Optimum(best.nodes, best.variables, history, stopped)


class _Shapes:
    def __init__(self, make_domain: Callable[[Any], Domain], start: Design, bounds: Any) -> None:
        self.make_domain, self.like = make_domain, start.variables
        self.lower, self.upper = _limits(bounds, self.like)
        self.constraints, self.adam = (
            NodeConstraints(host_geometry(start.domain), start.nodes),
            Adam(),
        )
        self.units: Vector | None = None
        # Why the latest step met parameters that give no domain, if it did.
        self.refusal: InputError | None = None

    def realise(self, variables: Any, nodes: Any, domain: Domain) -> tuple[Any, Domain]:
        try:
            return nodes, self.make_domain(variables)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "make_domain cannot be differentiated by JAX. Write it with jax.numpy in place of "
                "numpy or float."
            ) from error

    def leap(self, at: Iterate) -> None:
        return None

    def propose(self, at: Iterate, remaining: float) -> Any:
        if self.units is None:
            self.units = self._units(at)
        x, force = _flat(at.design.variables), _flat(at.gradient) * self.units
        # A parameter held by its bound would drown the pull on the others.
        force[((x <= self.lower) & (force > 0)) | ((x >= self.upper) & (force < 0))] = 0
        return _shaped(RATE * self.units * self.adam(force, remaining), self.like)

    def moved(self, at: Iterate, update: Any, share: float) -> Design:
        wall, x = BoundaryPoints.of(at.ops), _flat(at.design.variables)
        step, here = np.clip(x + _flat(update), self.lower, self.upper) - x, at.design
        self.refusal = None
        for _ in range(SHORTENINGS):
            if (reach := self._reach(wall, here, x + step)) <= STRIDE:
                break
            step *= max(0.9 * STRIDE / reach, 0.1)
        params = _shaped(np.clip(x + share * step, self.lower, self.upper), self.like)
        domain = _made(self.make_domain, params)
        shift = carried(here.nodes, wall, domain, self.constraints.first_spacing)
        nodes = self.constraints(
            host_geometry(domain), here.nodes, shift, np.ones(len(shift), bool)
        )
        if len(lost := np.flatnonzero(~domain.contains(nodes))):
            raise InputError(
                f"Nodes {listed(lost)} could not be carried with the boundary, the first at "
                f"{located(nodes[lost[0]])}. A part of the domain may be closing on them: generate "
                "new nodes for the present shape, and search again."
            )
        return Design(params, nodes, domain)

    def _reach(self, wall: BoundaryPoints, here: Design, x: Vector) -> float:
        """The boundary's largest move, in spacings. It is infinite where there is no domain."""
        try:
            shifts = wall.shifts(_made(self.make_domain, _shaped(x, self.like)))
        except InputError as error:
            self.refusal = error
            return np.inf
        return float(np.abs((shifts - wall.shifts(here.domain)) / wall.spacing).max())

    def _speed(self, wall: BoundaryPoints, here: Design, k: int) -> float:
        """How many spacings the boundary moves for a unit change of parameter k."""
        x = _flat(here.variables)
        for nudge in NUDGES * max(abs(x[k]), 1):
            nudged = x.copy()
            nudged[k] += nudge if x[k] + nudge <= self.upper[k] else -nudge
            if (reach := self._reach(wall, here, nudged)) <= LINEAR:
                return reach / nudge * (reach > ROUND_OFF)
        return 0.0

    def _units(self, at: Iterate) -> Vector:
        """The change in each parameter that moves the boundary by one spacing."""
        wall = BoundaryPoints.of(at.ops)
        speeds = np.array([self._speed(wall, at.design, k) for k in range(len(self.lower))])
        overall = np.median(speeds[speeds > 0]) if speeds.any() else 1 / wall.spacing.mean()

        def floored(own: np.ndarray) -> np.ndarray:
            typical = np.median(own[own > 0]) if own.any() else overall
            return np.maximum(own, typical / WEAKEST)

        return 1 / _flat(jax.tree.map(floored, _shaped(speeds, self.like)))


def _made(make_domain: Callable[[Any], Domain], params: Any) -> Domain:
    if not isinstance(domain := make_domain(params), Domain):
        raise InputError(f"make_domain must return a Domain, not {domain!r:.60}.")
    return domain


def _arrays(tree: Any, convert: Callable[[Any], np.ndarray]) -> Any:
    def numbers(value: Any) -> bool:
        plain = type(value) in (list, tuple) and len(value) > 0
        return plain and (
            all(isinstance(item, int | float | np.number) for item in value)
            or (all(map(numbers, value)) and len({np.shape(item) for item in value}) == 1)
        )

    return jax.tree.map(convert, tree, is_leaf=numbers)


def _flat(tree: Any) -> Vector:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _shaped(vector: Vector, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        structure, [a.reshape(b.shape) for a, b in zip(parts, leaves, strict=True)]
    )


def _limits(bounds: Any, params: Any) -> tuple[Vector, Vector]:
    def filled(bound: Any, default: float) -> Vector:
        def spread(limit: Any, part: Any) -> Any:
            limit = as_floats(default if limit is None else limit, "bounds", finite=False)
            return jax.tree.map(lambda leaf: np.broadcast_to(limit, leaf.shape), part)

        if bound is None or isinstance(bound, int | float):
            return _flat(spread(bound, params))
        return _flat(jax.tree.map(lambda leaf, limit: spread(limit, leaf), params, bound))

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
