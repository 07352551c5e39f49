"""How a problem keeps a datum: as an array, or as a function whose arrays are leaves."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats
from jaxsbp.core.fingerprints import digest, fingerprint, lift_numbers
from jaxsbp.core.functions import TRACING_ERRORS, check_point_function


@dataclass(frozen=True)
class FunctionCode:
    """A function without its arrays. `program` is the jaxpr of one that is traced only once."""

    version: Hashable
    dim: int
    timed: bool
    state_shapes: tuple[tuple[int, ...], ...]
    function: Any = field(compare=False)
    program: Jaxpr | None = field(compare=False)


class Function(eqx.Module):
    """A user's function, whose arrays are leaves and whose attributes are its own.

    A coefficient f(x) is traced once, so it keeps the values that it read when it was given. The
    arrays among those are leaves too, since they may be traced.

    A `frozen` function is traced once even if it is `timed`, and its plain numbers are leaves as
    well. So those with the same formula have the same static data, and share their kernels.
    After x, it may take arrays with the `state_shapes` in place of a time.
    """

    _arrays: Any
    _constants: list[Any]
    _code: FunctionCode = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        dim: int,
        timed: bool,
        frozen: bool = False,
        state_shapes: tuple[tuple[int, ...], ...] = (),
    ) -> None:
        # A frozen function keeps its arrays as constants, and no trace of its own structure.
        arrays, rest = (None, function) if frozen else eqx.partition(function, eqx.is_array)
        self._arrays, self._constants = _copied(arrays), []

        def call(arrays: Any, *arguments: Any) -> Array:
            return jnp.asarray(eqx.combine(arrays, rest)(*arguments), float)

        if timed and not frozen:
            version = fingerprint(call, arrays, np.zeros(dim), 0.0)
            self._code = FunctionCode((version, rest), dim, timed, (), rest, None)
        else:
            more = np.zeros(1) if timed else map(np.zeros, state_shapes)
            program = jax.make_jaxpr(call)(arrays, np.zeros(dim), *more)
            program = lift_numbers(program) if frozen else program
            self._constants = _copied(list(program.consts))
            version = digest(program.jaxpr)
            self._code = FunctionCode(version, dim, timed, state_shapes, rest, program.jaxpr)

    def __call__(self, x: Float[Array, " dim"], *more: Any) -> Array:
        if (program := self._code.program) is not None:
            given = (x, *more) if self._code.timed or self._code.state_shapes else (x,)
            inputs = jax.tree.leaves(self._arrays) + [jnp.asarray(a, float) for a in given]
            types = [(np.shape(a), jnp.result_type(a)) for a in inputs]
            traced: list[Any] = [v.aval for v in program.invars]
            if types == [(a.shape, a.dtype) for a in traced]:
                return jaxpr_as_fun(ClosedJaxpr(program, self._constants))(*inputs)[0]
        return jnp.asarray(self._original()(x, *more), float)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._original(), name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so the function is traced again."""
        code = self._code
        frozen = bool(code.state_shapes)
        return Function, (self._original(), code.dim, code.timed, frozen, code.state_shapes)

    def __deepcopy__(self, memo: Any) -> "Function":
        return self

    def _original(self) -> Any:
        return eqx.combine(self._arrays, self._code.function)


def _copied(arrays: Any) -> Any:
    """NumPy's arrays may be overwritten by their owner."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else np.array(a), arrays)


def with_frozen_functions(tree: Any) -> Any:
    """A copy for one solve, whose functions keep the values that they read now."""

    def frozen(leaf: Any) -> Any:
        # One that needs a concrete time serves a steady solve, and is explained where it fails.
        with suppress(*TRACING_ERRORS):
            if isinstance(leaf, Function) and not leaf._code.state_shapes:
                return Function(leaf, leaf._code.dim, leaf._code.timed, frozen=True)
        return leaf

    return jax.tree.map(frozen, tree, is_leaf=lambda node: isinstance(node, Function))


def stored(value: Any, name: str, dim: int, *, timed: bool = True) -> Any:
    """A datum as a problem keeps it: an array or a `Function`."""
    if not callable(value):
        return as_floats(value, name)
    if isinstance(value, Function) and takes_time(value) == timed:
        return value
    check_point_function(value, name, "f(x, t)" if timed else "f(x)", dim, *(0.0,) * timed)
    return Function(value, dim, timed)


def stored_by_name(data: Any, name: str, dim: int) -> Any:
    """The same for one datum, or for a map from boundary names to data."""
    if isinstance(data, Mapping):
        return {key: stored(value, f"{name}[{key!r}]", dim) for key, value in data.items()}
    return stored(data, name, dim)


def takes_time(value: Any) -> bool:
    """Whether this is a function with two required positional parameters."""
    if isinstance(value, Function):
        return value._code.timed
    if isinstance(value, eqx.Partial):
        value = partial(value.func, *value.args, **value.keywords)
    # A wrapper's own parameters count. One that has only *args, as from `jit`, passes them on.
    for follow in (False, True):
        # Arrays and some built-in functions have no signature.
        with suppress(TypeError, ValueError):
            parameters = inspect.signature(value, follow_wrapped=follow).parameters.values()
            if positional := [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]:
                return sum(p.default is p.empty for p in positional) == 2
    return False
