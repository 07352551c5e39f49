"""The parameters of a shape as one vector, with their bounds and their natural units."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.records import Plan
from jaxsbp.core.checks import as_floats, listed
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain
from jaxsbp.placement.carrying import wall_shifts

# A speed below this share of the greatest is round-off.
ROUND_OFF = 1e-9

Vector = Float[np.ndarray, " parameters"]


class Parametrisation:
    """`make_domain`, and the vector `start` of the parameters that it was given with."""

    def __init__(self, make_domain: Callable[[Any], Domain], params: Any) -> None:
        if not callable(make_domain):
            raise InputError(f"make_domain must be a function of params, not {make_domain!r:.60}.")
        self.make_domain, self.like = make_domain, as_arrays(params)
        if not sum(leaf.size for leaf in jax.tree.leaves(self.like)):
            raise InputError("params holds no numbers. Give the parameters of make_domain.")
        self.start = flat(self.like)

    def params(self, x: Vector) -> Any:
        leaves, structure = jax.tree.flatten(self.like)
        parts = np.split(np.array(x), np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(structure, map(np.reshape, parts, map(np.shape, leaves)))

    def domain(self, params: Any) -> Domain:
        try:
            domain = self.make_domain(params)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "make_domain cannot be differentiated by JAX. Write it with jax.numpy in place of "
                "numpy or float."
            ) from error
        if not isinstance(domain, Domain):
            raise InputError(f"make_domain must return a Domain, not {domain!r:.60}.")
        return domain

    def limits(self, bounds: Any) -> tuple[Vector, Vector]:
        """The lower and upper bound of each parameter, which must start between them."""

        def filled(bound: Any, default: float) -> Vector:
            def broadcast(limit: Any, part: Any) -> Any:
                limit = as_floats(default if limit is None else limit, "bounds", finite=False)
                return jax.tree.map(lambda leaf: np.broadcast_to(limit, leaf.shape), part)

            if bound is None or isinstance(bound, int | float):
                return flat(broadcast(bound, self.like))
            return flat(jax.tree.map(lambda leaf, limit: broadcast(limit, leaf), self.like, bound))

        try:
            low, high = (None, None) if bounds is None else bounds
            lower, upper = filled(low, -np.inf), filled(high, np.inf)
        except (TypeError, ValueError) as error:
            raise InputError(
                "bounds must be (lower, upper), each None, one number, or shaped like params, not "
                f"{bounds!r:.60}."
            ) from error
        x = self.start
        if len(outside := np.flatnonzero(~((lower <= x) & (x <= upper)))):
            raise InputError(
                f"Parameters {listed(outside)} start outside their bounds, the first at "
                f"{x[outside[0]]:g} against [{lower[outside[0]]:g}, {upper[outside[0]]:g}]. Start "
                "inside them."
            )
        return lower, upper

    def units(self, plan: Plan) -> Vector:
        """The change in each parameter that moves the free boundary by one spacing, in the mean."""

        def shifts(params: Any) -> Array:
            return wall_shifts(plan, self.domain(params))

        linear, area = jax.linearize(shifts, self.like)[1], plan.footprint.area
        squares, fastest = np.zeros(len(self.start)), np.zeros(len(area))
        for k in range(len(squares)):
            rates = np.asarray(linear(self.params(1.0 * (np.arange(len(squares)) == k))))
            squares[k], fastest = area @ rates**2, np.maximum(fastest, np.abs(rates))
        if not np.isfinite(squares).all():
            raise InputError(
                f"The boundary has no finite derivative by parameters "
                f"{listed(np.flatnonzero(~np.isfinite(squares)))}. Look in make_domain for a "
                "square root or a norm of zero."
            )
        if not squares.any():
            return np.ones(len(squares))
        speeds = np.sqrt(squares / area[fastest > ROUND_OFF * fastest.max()].sum())
        speeds[speeds < ROUND_OFF * speeds.max()] = 0

        def floored(own: np.ndarray) -> np.ndarray:
            typical = np.median(own[own > 0] if own.any() else speeds[speeds > 0])
            return np.maximum(own, typical / TUNING.max_parameter_step_ratio)

        return 1 / flat(jax.tree.map(floored, self.params(speeds)))


def as_arrays(params: Any) -> Any:
    return jax.tree.map(lambda leaf: as_floats(leaf, "params"), params, is_leaf=_is_array)


def flat(tree: Any) -> Vector:
    return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def _is_array(value: Any) -> bool:
    """Whether a list or tuple is a regular array of numbers, and so one leaf of `params`."""
    if type(value) not in (list, tuple):
        return False
    numbers = all(isinstance(item, int | float | np.number) or _is_array(item) for item in value)
    return numbers and len({np.shape(item) for item in value}) == 1
