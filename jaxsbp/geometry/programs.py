"""A user's function as the program that it traces to, so that equal programs share kernels."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxsbp.core.fingerprints import digest
from jaxsbp.core.functions import nested_programs


@dataclass(frozen=True)
class Code:
    """Two pieces of code are equal if their keys are."""

    jaxpr: Jaxpr = field(compare=False, repr=False)
    key: Hashable

    def __reduce__(self) -> tuple[Any, ...]:
        """The cache on disk files a kernel by its pickled static data, and needs only the key."""
        return Code, (None, self.key)


class Program(eqx.Module):
    """A function of one point. The arrays that it reads are leaves, and the rest is static."""

    constants: list[Any]
    parameters: list[Any]
    code: Code = eqx.field(static=True)

    def __call__(self, x: Any) -> Any:
        return jaxpr_as_fun(ClosedJaxpr(self.code.jaxpr, self.constants))(*self.parameters, x)[0]


def traced(function: Callable[[Any, Any], Any], parameters: Any, x: Any) -> Program:
    """`function(parameters, x)` as it is now, for points like x."""
    # JAX caches a trace by the function's identity, which misses a change in what it reads.
    closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(parameters, x)
    leaves, structure = jax.tree.flatten(parameters)
    key = digest(closed.jaxpr)
    # The text of a program leaves out the rules of its custom derivatives.
    equations = (equation for part in nested_programs(closed) for equation in part.eqns)
    if any(equation.primitive.name.startswith("custom_") for equation in equations):
        key = key, structure
    return Program(list(closed.consts), leaves, Code(closed.jaxpr, key))
