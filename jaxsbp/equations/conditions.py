"""Dirichlet and Neumann data, by boundary name."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import concrete, detached, located
from jaxsbp.core.compilation import rowwise
from jaxsbp.core.padding import namespace
from jaxsbp.equations.data import Datum, aligned
from jaxsbp.errors import InputError


class Condition(eqx.Module):
    """Data on parts of the boundary, each with the mask of its points."""

    masks: tuple[Bool[Array, " points"], ...]
    data: tuple[Datum, ...]

    def count(self, ops: Operators) -> Float[Array, " points"]:
        """How many of the parts each point lies on."""
        xp = namespace(self.masks)
        return sum(map(xp.asarray, self.masks), xp.zeros(len(ops.boundary.weights)))

    def at(self, ops: Operators, t: Any) -> Float[Array, "points ..."]:
        """The data at the boundary's points, and zero off their parts."""
        parts: list[Any] = [np.zeros(len(ops.boundary.points))]
        parts += [d.on_part(ops, t, mask) for mask, d in zip(self.masks, self.data, strict=True)]
        return _total(*parts)


@rowwise
def _total(*parts: Array) -> Array:
    return sum(aligned(parts, "A boundary datum"), 0 * max(parts, key=np.ndim))


def conditions(ops: Operators, dirichlet: Any, neumann: Any) -> tuple[Condition, Condition, Any]:
    """The two conditions, and whether every point has exactly one. Concrete faults raise."""
    if neumann is not None and not isinstance(neumann, Mapping):
        raise InputError(
            f"neumann must map boundary names to fluxes, as {{'x-': 0}} does, not {neumann!r:.60}."
        )
    flux, real = _by_name(ops, neumann or {}, "neumann"), detached(ops.boundary.weights) != 0
    if isinstance(dirichlet, Mapping):
        value = _by_name(ops, dirichlet, "dirichlet")
    else:
        rest = (flux.count(ops) == 0) & real
        value = Condition((rest,), (Datum(dirichlet, "dirichlet", ops.dim),))
    count = value.count(ops) + flux.count(ops)
    wrong = real & (count != 1)
    if (known := concrete((wrong, count, ops.boundary.points))) is not None and known[0].any():
        point = known[0].argmax()
        names = [n for n in ops.boundary.names if np.asarray(ops.boundary.on(n))[point]]
        fault = "no condition" if known[1][point] == 0 else "more than one condition"
        raise InputError(
            f"The boundary {' or '.join(map(repr, names)) or 'without a name'} has {fault} at "
            f"{located(known[2][point])}. Name each part once, in dirichlet or in neumann, or give "
            "dirichlet as one datum for all the rest."
        )
    return value, flux, ~wrong.any()


def _by_name(ops: Operators, data: Mapping[str, Any], kind: str) -> Condition:
    return Condition(
        tuple(map(ops.boundary.on, data)),
        tuple(Datum(datum, f"{kind}[{name!r}]", ops.dim) for name, datum in data.items()),
    )
