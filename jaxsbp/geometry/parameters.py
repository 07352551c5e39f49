"""A level set's parameters: differentiable floats, and the integers that must stay integers."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from jaxsbp.core.checks import as_floats
from jaxsbp.core.functions import TRACING_ERRORS, nested_programs
from jaxsbp.core.padding import is_traced


class Integers(eqx.Module):
    """One integer or an array of them, held as static data so that no transformation traces it."""

    entries: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)


def stored_parameters(fn: Callable[..., Any], params: tuple[Any, ...]) -> tuple[Any, ...]:
    """The parameters as floats, but for integers that `fn` uses as indices, counts or exponents.

    An integer that is only a number, such as a radius of 1, is differentiable like any other.
    """
    given, structure = jax.tree.flatten(params, lambda x: x is not params and _is_array_like(x))
    leaves = list(map(_array, given))
    integers = [k for k, value in enumerate(given) if _is_integer(value)]

    def powers(static: list[int], dim: int) -> float:
        """How many real powers `fn` takes, or infinity if it cannot be traced."""
        try:
            program = jax.make_jaxpr(lambda x, kept: fn(x, *restored_parameters(kept)))(
                np.zeros(dim), with_static(static)
            )
        except TRACING_ERRORS:
            return np.inf
        return _real_powers(program)

    def with_static(static: list[int]) -> tuple[Any, ...]:
        mixed = (_integers(given[k]) if k in static else x for k, x in enumerate(leaves))
        return jax.tree.unflatten(structure, mixed)

    # A function that serves in no dimension is refused, with the cause, when its domain is used.
    for dim in (2, 3, 1) if integers else ():
        if (min_powers := powers(integers, dim)) < np.inf:
            for k in list(integers):
                if powers(rest := [j for j in integers if j != k], dim) <= min_powers:
                    integers = rest
            break
    return with_static(integers)


def restored_parameters(params: tuple[Any, ...]) -> tuple[Any, ...]:
    """The parameters as the function takes them."""

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, Integers):
            return leaf
        return np.reshape(leaf.entries, leaf.shape) if leaf.shape else leaf.entries[0]

    return jax.tree.map(plain, params, is_leaf=lambda leaf: isinstance(leaf, Integers))


def _is_array_like(value: Any) -> bool:
    """Whether a list or tuple is meant as one array, and not as a container of arrays."""
    if not isinstance(value, list | tuple) or hasattr(value, "_fields"):
        return False
    return all(_is_array_like(x) or (np.shape(x) == () and not isinstance(x, dict)) for x in value)


def _array(value: Any) -> Any:
    integers = isinstance(value, np.ndarray | Array) and value.dtype.kind in "iub"
    return value if integers else as_floats(value, "A parameter of the level set")


def _is_integer(value: Any) -> bool:
    return not is_traced(value) and np.asarray(value).dtype.kind in "iub"


def _integers(value: Any) -> Integers:
    return Integers(tuple(np.ravel(value).tolist()), np.shape(value))


def _real_powers(program: ClosedJaxpr | Jaxpr) -> int:
    """Their derivative by the exponent is NaN on a negative base, and spreads to all others."""
    equations = (equation for part in nested_programs(program) for equation in part.eqns)
    powers: Any = (equation.invars for equation in equations if equation.primitive.name == "pow")
    return sum(all(atom.aval.dtype.kind == "f" for atom in operands) for operands in powers)
