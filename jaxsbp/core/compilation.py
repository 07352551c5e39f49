"""`kernel`, the library's `jax.jit`, which compiles less under `grad`, `jvp` and `vmap`.

Under those, `jax.jit` compiles a new forward program, and takes no compiler options. A kernel is
a primitive of its own instead. Its value comes from the program that a plain call uses, such as
the one that `plan` compiled. Its tangents, its pullback and its batches are kernels in turn.
Inside the user's `jit` or a loop there is only one program, and a kernel is a plain part of it.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import wraps
from itertools import compress
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsbp.core.padding import is_traced, pad, padded_size, trim, under_jit
from jaxsbp.core.programs import Recipe, program
from jaxsbp.core.shards import gathered
from jaxsbp.core.sizes import MIN_PADDED_NODES

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Mask = tuple[bool, ...]


def kernel(
    *static: str, iterative: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Compile a function of pytrees.

    Arrays, and arguments that are numbers, are traced. Other leaves and the named arguments are
    static. An `iterative` kernel loops for as long as its data ask, and so is always optimised.
    A pullback repeats the work that it needs, so a kernel that solves should have no derivative,
    and leave that to a kernel which takes its result.
    """

    def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)

        def marked(name: str, value: Any) -> Any:
            if name in static:
                return _Static(value)
            return np.asarray(value) if isinstance(value, int | float) else value

        @wraps(function)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            given = signature.bind(*arguments, **named)
            given.apply_defaults()
            given.arguments = {name: marked(name, value) for name, value in given.arguments.items()}
            leaves, structure = jax.tree.flatten((given.args, given.kwargs))
            arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
            rest = tuple(None if eqx.is_array(leaf) else (leaf, type(leaf)) for leaf in leaves)
            own = program(recipe := _Call(function, structure, rest, iterative), arrays)
            disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
            if disabled or under_jit() or own.reads_tracers:
                return own.inlined(*map(_unfoldable, arrays))
            if not is_traced(arrays):
                return own(*arrays)
            return _bound(recipe, arrays)

        return call

    return compiled


def rowwise(function: Callable[..., Result]) -> Callable[..., Result]:
    """For arithmetic that treats each row of its arrays alike, and is written for NumPy and JAX.

    It runs in NumPy on concrete arrays, and otherwise as one kernel at a padded size.
    """
    compiled = kernel()(function)

    @wraps(function)
    def call(*arrays: Any) -> Result:
        if not is_traced(arrays):
            return function(*jax.tree.map(gathered, arrays))
        if under_jit():
            return function(*arrays)
        count = max(len(a) for a in jax.tree.leaves(arrays) if np.ndim(a))
        size = padded_size(count, MIN_PADDED_NODES)
        results = compiled(*jax.tree.map(lambda a: pad(a, size) if np.ndim(a) else a, arrays))
        return jax.tree.map(lambda result: trim(result, count), results)

    return call


def _unfoldable(array: Any) -> Any:
    """XLA folds constants in an interpreter, which takes minutes to assemble a matrix."""
    return array if is_traced(array) or not array.ndim else jax.lax.optimization_barrier(array)


@dataclass(frozen=True)
class _Static:
    value: Any


@dataclass(frozen=True)
class _Call:
    """`rest` has each static leaf with its type, and None in the place of each array."""

    function: Callable[..., Any]
    structure: Any
    rest: tuple[Any, ...]
    iterative: bool

    def __call__(self, *arrays: Any) -> Any:
        given = iter(arrays)
        leaves = (next(given) if leaf is None else leaf[0] for leaf in self.rest)
        arguments, named = self.structure.unflatten(
            leaf.value if type(leaf) is _Static else leaf for leaf in leaves
        )
        return self.function(*arguments, **named)

    def __str__(self) -> str:
        return self.function.__name__


@dataclass(frozen=True)
class _Tangents:
    """(arguments, tangents of the `varied` ones) ↦ the tangents of the results that are floats."""

    of: Recipe
    varied: Mask

    def __call__(self, *arrays: Any) -> list[Any]:
        primals, tangents = arrays[: len(self.varied)], arrays[len(self.varied) :]

        def floats(*varied: Any) -> list[Any]:
            results = _replayed(self.of, _merged(self.varied, varied, primals))
            return list(filter(_is_float, results))

        return jax.jvp(floats, tuple(compress(primals, self.varied)), tangents)[1]

    def __str__(self) -> str:
        return f"{self.of}_tangents"


@dataclass(frozen=True)
class _Pullback:
    """(arguments, cotangents of the `used` floats) ↦ the cotangents of the `varied` arguments.

    One that the results do not depend on is None, so that no earlier kernel pulls back its zeros.
    """

    of: Recipe
    varied: Mask
    used: Mask

    def __call__(self, *arrays: Any) -> list[Any]:
        primals, cotangents = arrays[: len(self.varied)], arrays[len(self.varied) :]
        found: list[Any] = [None] * sum(self.varied)

        def record(_: None, changes: tuple[Any, ...]) -> tuple[Any, ...]:
            found[:] = (None if isinstance(c, SymbolicZero) else c for c in changes)
            return changes

        watched = jax.custom_vjp(lambda *varied: varied)
        watched.defvjp(lambda *varied: (tuple(v.value for v in varied), None), record, True)

        def floats(*varied: Any) -> tuple[Any, ...]:
            results = _replayed(self.of, _merged(self.varied, watched(*varied), primals))
            return tuple(compress(filter(_is_float, results), self.used))

        jax.vjp(floats, *compress(primals, self.varied))[1](cotangents)
        return found

    def __str__(self) -> str:
        return f"{self.of}_pullback"


@dataclass(frozen=True)
class _Batch:
    of: Recipe
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Any) -> list[Any]:
        return jax.vmap(lambda *arrays: _replayed(self.of, arrays), self.axes)(*arrays)

    def __str__(self) -> str:
        return f"{self.of}_batch"


def _bound(recipe: Recipe, arrays: Sequence[Any]) -> Any:
    structure: Any = jax.tree.structure(program(recipe, arrays).results)
    return structure.unflatten(_KERNEL.bind(*arrays, recipe=recipe))


def _replayed(recipe: Recipe, arrays: Sequence[Any]) -> list[Any]:
    return program(recipe, arrays).replay(*arrays)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _merged(mask: Iterable[bool], marked: Iterable[Any], others: Iterable[Any]) -> list[Any]:
    """`others`, with the `marked` values in the places of the mask."""
    marked = iter(marked)
    return [next(marked) if m else other for m, other in zip(mask, others, strict=True)]


def _result_types(*types: Any, recipe: Recipe) -> list[Any]:
    if isinstance(recipe, _Tangents):
        # Reverse mode then never traces the tangents.
        primals = _result_types(*types[: len(recipe.varied)], recipe=recipe.of)
        return list(filter(_is_float, primals))
    results = jax.tree.leaves(program(recipe, types).results)
    return [jax.core.ShapedArray(r.shape, r.dtype, r.weak_type) for r in results]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, recipe: Recipe) -> tuple[Any, Any]:
    results = _KERNEL.bind(*primals, recipe=recipe)
    varied = tuple(
        _is_float(p) and type(t) is not ad.Zero for p, t in zip(primals, tangents, strict=True)
    )
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if not any(varied):
        return results, zeros
    changes = _KERNEL.bind(*primals, *compress(tangents, varied), recipe=_Tangents(recipe, varied))
    return results, _merged(map(_is_float, results), changes, zeros)


def _transpose(cotangents: Sequence[Any], *arrays: Any, recipe: Recipe) -> list[Any]:
    linear, none = tuple(map(ad.is_undefined_primal, arrays)), [None] * len(arrays)
    used = tuple(type(c) is not ad.Zero for c in cotangents)
    if not any(used):
        return none
    if isinstance(recipe, _Tangents) and not any(linear[: len(recipe.varied)]):
        primals = arrays[: len(recipe.varied)]
        varied = _merged(recipe.varied, linear[len(primals) :], recipe.varied)
        pullback = _Pullback(recipe.of, tuple(varied), used)
    else:
        # A linear function is its own derivative, at any point.
        zeros = (np.zeros(a.aval.shape, a.aval.dtype) for a in compress(arrays, linear))
        floats = (_is_float(c.aval if type(c) is ad.Zero else c) for c in cotangents)
        primals = tuple(_merged(linear, zeros, arrays))
        pullback = _Pullback(recipe, linear, tuple(compress(used, floats)))
    return _merged(linear, _bound(pullback, [*primals, *compress(cotangents, used)]), none)


def _batch(arrays: Sequence[Any], axes: Sequence[Any], *, recipe: Recipe) -> tuple[Any, Any]:
    results = _KERNEL.bind(*arrays, recipe=_Batch(recipe, tuple(axes)))
    return results, [0] * len(results)


_KERNEL = Primitive("jaxsbp_kernel")
_KERNEL.multiple_results = True
_KERNEL.def_impl(lambda *arrays, recipe: jax.tree.leaves(program(recipe, arrays)(*arrays)))
_KERNEL.def_abstract_eval(_result_types)
ad.primitive_jvps[_KERNEL] = _jvp
ad.primitive_transposes[_KERNEL] = _transpose
batching.primitive_batchers[_KERNEL] = _batch
mlir.register_lowering(_KERNEL, mlir.lower_fun(lambda *arrays, recipe: _replayed(recipe, arrays)))
