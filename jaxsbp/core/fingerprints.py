"""JAX caches a kernel by the identity of its functions, which misses a change in what they read."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxsbp.core.functions import TRACING_ERRORS, nested_programs
from jaxsbp.core.padding import is_traced


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """What `function` computes now. As static data, it keeps a stale kernel from being reused."""
    try:
        program = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    except TRACING_ERRORS:
        # The function fails again where it is used, and is explained there.
        return object()
    return digest(program)


def digest(program: ClosedJaxpr | Jaxpr) -> Hashable:
    """A hash of a program's text and constants. With traced constants it equals no other."""
    constants = list(_constants(program))
    if is_traced(constants):
        return object()
    total = hashlib.sha256(str(program).encode())
    for constant in constants:
        keyed = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        total.update(np.asarray(jax.random.key_data(constant) if keyed else constant).tobytes())
    return total.hexdigest()


def lift_numbers(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program with its literal floats as constants, so that its text holds none of them.

    Exponents stay, since XLA turns the common ones into products and roots.
    """
    if program.effects:
        # An effect may name an input by its position, which new constants would shift.
        return program
    jaxpr, variables, values = program.jaxpr, list[Var](), list[np.ndarray]()

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, Literal) and jax.dtypes.issubdtype(aval.dtype, np.floating)):
            return atom
        variables.append(Var(aval))
        values.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lifted, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    results = list(map(lifted, jaxpr.outvars))
    jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations, outvars=results)
    return ClosedJaxpr(jaxpr, [*program.consts, *values])


def _constants(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """Those of inner programs too, which an inner `jit` keeps for itself."""
    for part in nested_programs(program):
        yield from getattr(part, "consts", ())
        yield from (a.val for eqn in part.eqns for a in eqn.invars if isinstance(a, Literal))
