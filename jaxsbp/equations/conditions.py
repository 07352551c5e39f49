"""Boundary data by name, and the check that each point of the boundary has one condition."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import concrete, detached, located, nan_unless
from jaxsbp.core.compilation import rowwise
from jaxsbp.core.padding import namespace
from jaxsbp.equations.data import Datum, aligned
from jaxsbp.equations.storage import stored, stored_by_name
from jaxsbp.errors import InputError


class Condition(eqx.Module):
    """Data on parts of the boundary, each with the mask of its points."""

    masks: tuple[Bool[Array, " points"], ...]
    data: tuple[Datum, ...]

    @staticmethod
    def named(ops: Operators, data: Any, kind: str, *, timed: bool = True) -> "Condition":
        """From a map of names to data, from names alone, which have the datum 0, or from None."""
        data = data if isinstance(data, Mapping) else dict.fromkeys(data or (), 0.0)
        each = (Datum(datum, f"{kind}[{n!r}]", ops.dim, timed=timed) for n, datum in data.items())
        return Condition(tuple(map(ops.boundary.on, data)), tuple(each))

    @staticmethod
    def elsewhere(ops: Operators, datum: Any, kind: str, *others: "Condition") -> "Condition":
        """One datum on all that the other conditions leave."""
        rest = (sum(other.count(ops) for other in others) == 0) & _real(ops)
        return Condition((rest,), (Datum(datum, kind, ops.dim),))

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(self.masks + other.masks, self.data + other.data)

    def count(self, ops: Operators) -> Float[Array, " points"]:
        """How many of the parts each point lies on."""
        xp = namespace(self.masks)
        return sum(map(xp.asarray, self.masks), xp.zeros(len(ops.boundary.weights)))

    def at(self, ops: Operators, t: Any, shape: tuple[int, ...] | None = None) -> Array:
        """The data at the boundary's points, and zero off their parts. Each may need a `shape`."""
        parts: list[Any] = [np.zeros((len(ops.boundary.points), *(shape or ())))]
        for mask, datum in zip(self.masks, self.data, strict=True):
            values = datum.on_part(ops, t, mask)
            parts.append(values if shape is None else datum.spread(values, shape))
        return _total(*parts)


@rowwise
def _total(*parts: Array) -> Array:
    return sum(aligned(parts, "A boundary datum"), 0 * max(parts, key=np.ndim))


def _real(ops: Operators) -> Bool[Array, " points"]:
    return detached(ops.boundary.weights) != 0


def each_once(ops: Operators, conditions: Mapping[str, Condition], *, whole: bool = False) -> Any:
    """Whether no point has two of the conditions, nor none if they must cover the `whole`.

    Concrete faults raise. The keys are the arguments that the conditions came from.
    """
    count = sum(condition.count(ops) for condition in conditions.values())
    wrong = _real(ops) & ((count != 1) if whole else (count > 1))
    if (known := concrete((wrong, count, ops.boundary.points))) is not None and known[0].any():
        point = known[0].argmax()
        names = [n for n in ops.boundary.names if np.asarray(ops.boundary.on(n))[point]]
        fault = "no condition" if known[1][point] == 0 else "more than one condition"
        first, *others = conditions
        raise InputError(
            f"The boundary {' or '.join(map(repr, names)) or 'without a name'} has {fault} at "
            f"{located(known[2][point])}. Name each part once, in {first} or in "
            f"{' or '.join(others)}{f', or give {first} as one datum for all the rest' * whole}."
        )
    return ~wrong.any()


def conditions(
    ops: Operators, dirichlet: Any, neumann: Any, robin: Any
) -> tuple[Condition, Condition, Any, Any]:
    """The fixed values, f and α in n·flux + αu = f, and whether every point has one condition."""
    robin = robin or {}
    given = Condition.named(ops, neumann, "neumann")
    mixed = Condition.named(ops, {name: f for name, (_, f) in robin.items()}, "robin")
    if isinstance(dirichlet, Mapping):
        value = Condition.named(ops, dirichlet, "dirichlet")
    else:
        value = Condition.elsewhere(ops, dirichlet, "dirichlet", given, mixed)
    covered = each_once(ops, {"dirichlet": value, "neumann": given, "robin": mixed}, whole=True)
    alphas = {name: alpha for name, (alpha, _) in robin.items()}
    return value, given | mixed, _transfer(ops, alphas), covered


def _transfer(ops: Operators, alphas: Mapping[str, Any]) -> Float[Array, "points ..."]:
    """α at the points. It is refused, or NaN if traced, where it is negative."""
    alpha = Condition.named(ops, alphas, "alpha of robin", timed=False).at(ops, None)
    negative = (detached(alpha) < 0).reshape(len(alpha), -1).any(axis=1) & _real(ops)
    for name in alphas:
        if concrete((negative & ops.boundary.on(name)).any()):
            raise InputError(
                f"alpha of robin[{name!r}] is negative, so the boundary would feed the solution. "
                "The condition is n·flux + alpha u = f, with the outward normal n."
            )
    return nan_unless(~negative.any(), alpha)


def stored_map(data: Any, kind: str, dim: int) -> Any:
    """A map from boundary names to data, as a problem keeps it, or None."""
    if data is not None and not isinstance(data, Mapping):
        raise InputError(
            f"{kind} must map boundary names to data, as {{'x-': 0}} does, not {data!r:.60}."
        )
    return None if data is None else stored_by_name(data, kind, dim)


def stored_robin(robin: Any, dim: int) -> Any:
    """The same for the pairs (α, f)."""
    if robin is None:
        return None
    pairs = robin.values() if isinstance(robin, Mapping) else [None]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError(
            "robin must map boundary names to pairs (alpha, f), as {'x-': (2, 0)} does, "
            f"not {robin!r:.60}."
        )
    return {
        name: (
            stored(alpha, f"alpha of robin[{name!r}]", dim, timed=False),
            stored(f, f"robin[{name!r}]", dim),
        )
        for name, (alpha, f) in robin.items()
    }


def stored_names(names: Any, kind: str) -> tuple[str, ...]:
    """One boundary name or several, as a tuple."""
    single = isinstance(names, str | Mapping) or not isinstance(names, Iterable)
    listed = (names,) if single else tuple(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{kind} must list boundary names, as ['x-'] does, not {names!r:.60}.")
    return tuple(dict.fromkeys(listed))
