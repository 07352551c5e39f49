"""A function that was written for double precision, with its work on the state done in single.

Whatever does not depend on the state stays double, so coordinates and times lose no digits before
data are sampled at them. So does an operation that holds code of its own, such as a loop, a custom
derivative or a callback.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

from jaxsbp.core.compilation import kernel
from jaxsbp.core.fingerprints import digest
from jaxsbp.core.functions import inner_programs
from jaxsbp.core.padding import on_device

NARROWER = {np.dtype("float64"): np.dtype("float32"), np.dtype("complex128"): np.dtype("complex64")}
# These only move numbers about, so they can take a copy that was rounded once and for all.
MOVES = {"broadcast_in_dim", "gather", "reshape", "slice", "split", "squeeze", "transpose"}
MOVES.add("optimization_barrier")
# These read the bits of a number, or pass them to code that expects them all.
NEED_DOUBLE = "bitcast", "callback", "ffi_call", "linear_map"


@dataclass(frozen=True)
class _Code:
    version: Hashable
    program: Jaxpr = field(compare=False)


class _Value(NamedTuple):
    """Both forms of an array, of which XLA drops the one that is not used."""

    double: Any
    single: Any
    of_state: bool


class Single(eqx.Module):
    """function(..., u) for u in single precision.

    A constant `correction` cancels its round-off at the given arguments. So a state that is steady
    in double precision is steady here too.
    """

    doubles: list[Any]
    singles: list[Any]
    correction: Any
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Array:
        *given, u = arguments
        kept = (_Value(*pair, False) for pair in zip(self.doubles, self.singles, strict=True))
        # The barriers make XLA round in each call as it did for the correction.
        u = jax.lax.optimization_barrier(u)
        inputs = [*kept, *map(_from_double, given), _Value(u.astype(float), u, True)]
        (result,) = _evaluate(self.code.program, inputs)
        return jax.lax.optimization_barrier(result.single) + self.correction


def in_single(function: Callable[..., Array], *arguments: Any) -> Single:
    """From a pytree that is a function of arrays, and arguments of which the state is the last."""
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    program = traced.jaxpr.replace(
        constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars]
    )
    doubles = on_device(list(traced.consts))
    single = Single(doubles, _rounded(doubles), np.float32(0), _Code(digest(program), program))
    correction = _correction(*jax.lax.stop_gradient((single, arguments)))
    return eqx.tree_at(lambda single: single.correction, single, correction)


def rounded(array: Any) -> Any:
    """The array in single precision, if it has more."""
    dtype = NARROWER.get(jax.typeof(array).dtype)
    return array if dtype is None else jax.lax.convert_element_type(array, dtype)


@kernel()
def _rounded(arrays: list[Any]) -> list[Any]:
    return list(map(rounded, arrays))


@kernel(iterative=True)
def _correction(single: Single, arguments: Sequence[Array]) -> Array:
    (exact,) = jaxpr_as_fun(ClosedJaxpr(single.code.program, ()))(*single.doubles, *arguments)
    return rounded(exact - single(*arguments[:-1], rounded(arguments[-1])))


def _from_double(array: Any, of_state: bool = False) -> _Value:
    return _Value(array, rounded(array), of_state)


def _evaluate(program: Jaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    known = dict(zip((*program.constvars, *program.invars), inputs, strict=True))

    def read(atom: Any) -> _Value:
        return _from_double(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        results = _results(program, equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _results(program: Jaxpr, equation: Any, inputs: list[_Value]) -> list[_Value]:
    name, of_state = equation.primitive.name, any(value.of_state for value in inputs)
    if name == "jit":
        inner = equation.params["jaxpr"]
        return _evaluate(inner.jaxpr, [*map(_from_double, inner.consts), *inputs])
    if name == "shard_map":
        return _in_parts(equation.params, inputs)
    doubles, singles = [v.double for v in inputs], [v.single for v in inputs]
    opaque = any(part in name for part in NEED_DOUBLE) or (
        any(inner_programs(equation)) and not name.startswith("scatter")
    )
    if of_state and not opaque:
        results = _bound(equation, singles, _in_single(equation.params))
        pairs = zip(results, equation.outvars, strict=True)
        return [_Value(r.astype(v.aval.dtype), r, True) for r, v in pairs]
    variables = [Var(atom.aval) for atom in equation.invars]
    alone = program.replace(
        constvars=[],
        invars=variables,
        eqns=[equation.replace(invars=variables)],
        outvars=equation.outvars,
        effects=equation.effects,
    )
    results = jaxpr_as_fun(ClosedJaxpr(alone, ()))(*doubles)
    if name in MOVES:
        pairs = zip(results, _bound(equation, singles, equation.params), strict=True)
        return [_Value(*pair, False) for pair in pairs]
    return [_from_double(result, of_state) for result in results]


def _in_parts(parameters: dict[str, Any], inputs: list[_Value]) -> list[_Value]:
    """The same evaluation, within each part."""
    of_state: list[bool] = []

    def one_part(*pairs: tuple[Any, Any]) -> tuple[Any, ...]:
        values = [_Value(*pair, v.of_state) for pair, v in zip(pairs, inputs, strict=True)]
        results = _evaluate(parameters["jaxpr"], values)
        of_state[:] = (result.of_state for result in results)
        return tuple(result[:2] for result in results)

    given = {key: parameters[key] for key in ("mesh", "in_specs", "out_specs", "check_vma")}
    pairs = jax.shard_map(one_part, **given)(*(value[:2] for value in inputs))
    return [
        _Value(double, single, own) for (double, single), own in zip(pairs, of_state, strict=True)
    ]


def _in_single(parameters: dict[str, Any]) -> dict[str, Any]:
    changed: dict[str, Any] = {
        k: NARROWER.get(v, v) for k, v in parameters.items() if isinstance(v, np.dtype)
    }
    if "precision" in parameters:
        # A GPU would otherwise keep only ten bits of each factor.
        changed["precision"] = (jax.lax.Precision.HIGHEST,) * 2
    if (update := parameters.get("update_jaxpr")) is not None:
        types = [rounded(jnp.zeros((), v.aval.dtype)) for v in update.invars]
        changed["update_jaxpr"] = jax.make_jaxpr(
            lambda *a: [v.single for v in _evaluate(update, [_Value(x, x, True) for x in a])]
        )(*types).jaxpr
    return parameters | changed


def _bound(equation: Any, inputs: list[Any], parameters: dict[str, Any]) -> list[Any]:
    results = equation.primitive.bind(*inputs, **parameters)
    return results if equation.primitive.multiple_results else [results]
