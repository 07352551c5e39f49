"""Compiled programs, of which a process keeps a bounded number.

On a CPU, XLA compiles four times as fast if it does not optimise, and the program then runs about
three times as long. So a short program starts unoptimised, and is compiled again only once it has
lost far more time than that takes. Its work is counted and not timed, so that runs repeat exactly.
"""

import ctypes
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from importlib.metadata import version
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from jaxsbp.core import cache
from jaxsbp.core.functions import inner_programs, nested_programs
from jaxsbp.core.padding import is_traced

# One gradient needs some 40 programs. Each holds up to 200 of Linux's 65,530 memory maps.
MAX_PROGRAMS = 256
# Unoptimised, an operation on this many numbers loses about the time that optimising it takes.
SHORT = 2**20
# With this many numbers in its arguments and results, a program is part of a long run.
LARGE = 2**23
# A short program is optimised once its calls add up to this. Any sooner, and the next few clouds
# would wait for it.
REPEATED = 16 * SHORT
# Results of this many numbers may set the peak memory of a run.
HUGE = 2**26
# These shorten compilation at little cost to a short program. Later versions lack the second.
LEAN: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2}
if version("jaxlib").startswith("0.9."):
    LEAN["xla_cpu_use_fusion_emitters"] = False
UNOPTIMISED = LEAN | {"xla_backend_optimization_level": 0}

# A hashable function of arrays. Equal recipes compute the same.
Recipe = Callable[..., Any]


class Program:
    """A recipe on arrays of given types. It is traced and compiled when first needed."""

    def __init__(self, recipe: Recipe, types: tuple[Any, ...]) -> None:
        self._recipe, self._shapes = recipe, list(map(_shape_of, types))
        self._executable: Callable[..., Any] | None = None
        self._done = 0

        # JAX keeps what it compiles for as long as this function lives.
        def run(*arrays: Any) -> Any:
            return recipe(*arrays)

        run.__name__ = str(recipe)
        self._run, self.inlined = run, jax.jit(run)

    def __call__(self, *arrays: Any) -> Any:
        """Run on concrete arrays."""
        work = self._summary.work
        repeated = work < SHORT and self._done < REPEATED <= self._done + work
        if self._executable is None or repeated:
            with _without_collection():
                self._executable = self._compiled(LEAN if repeated else UNOPTIMISED)
        self._done += work
        if self._is_huge:
            _release_free_memory()
        return self._executable(*arrays)

    def replay(self, *arrays: Any) -> list[Any]:
        """The leaves of the results, an operation at a time. That is the quickest to transform."""
        return jaxpr_as_fun(self._traced[0])(*arrays)

    @property
    def results(self) -> Any:
        """The shapes and types of the results."""
        return self._summary.results

    @cached_property
    def reads_tracers(self) -> bool:
        """Whether a user's function in the recipe closes over a traced value."""
        return self._saved is None and is_traced(self._traced[0].consts)

    @cached_property
    def _is_huge(self) -> bool:
        return sum(result.size for result in jax.tree.leaves(self.results)) >= HUGE

    @cached_property
    def _summary(self) -> cache.Summary:
        if self._saved is not None:
            return self._saved[1]
        traced, results = self._traced
        numbers = sum(shape.size for shape in jax.tree.leaves((self._shapes, results)))
        if numbers >= LARGE or _iterates(self._recipe):
            return cache.Summary(results, SHORT)
        operations = sum(len(part.eqns) for part in nested_programs(traced))
        return cache.Summary(results, _numbers(traced) // (operations or 1))

    @cached_property
    def _traced(self) -> tuple[Any, Any]:
        with _without_collection():
            traced, results = jax.make_jaxpr(self._run, return_shape=True)(*self._shapes)
        return traced, jax.tree.map(_shape_of, results)

    @cached_property
    def _saved(self) -> tuple[Callable[..., Any], cache.Summary] | None:
        entry = cache.entry(self._recipe, self._shapes)
        return None if entry is None else entry.load()

    def _compiled(self, options: dict[str, Any]) -> Callable[..., Any]:
        if self._executable is None and self._saved is not None:
            return self._saved[0]
        short = self._summary.work < SHORT and jax.default_backend() == "cpu"
        chosen = options if short else None
        entry = cache.entry(self._recipe, self._shapes) if self._executable is None else None
        if entry is None or _has_callback(self._traced[0]):
            # Only a `jit` outside all transformations takes options.
            return jax.jit(self._run, compiler_options=chosen)
        return entry.compile(self.inlined, self._shapes, chosen, self._summary)


def program(recipe: Recipe, arrays: Any) -> Program:
    """The program for these arrays, or for arrays of these types."""
    types = tuple(a if isinstance(a, jax.core.ShapedArray) else jax.typeof(a) for a in arrays)
    return _kept(recipe, types, jax.config.read("jax_enable_x64"))


@lru_cache(MAX_PROGRAMS)
def _kept(recipe: Recipe, types: tuple[Any, ...], x64: bool) -> Program:
    return Program(recipe, types)


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    """The type of an array, without its devices."""
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)


def _iterates(recipe: Any) -> bool:
    return _iterates(recipe.of) if hasattr(recipe, "of") else recipe.iterative


def _numbers(traced: Any) -> int:
    """How many numbers a program computes. A loop of unknown length counts once."""
    total = 0
    for equation in traced.eqns:
        steps = equation.params["length"] if equation.primitive.name == "scan" else 1
        inner = steps * sum(map(_numbers, inner_programs(equation)))
        total += inner or sum(getattr(result.aval, "size", 0) for result in equation.outvars)
    return total


def _has_callback(traced: Any) -> bool:
    equations = (equation for part in nested_programs(traced) for equation in part.eqns)
    return any("callback" in equation.primitive.name for equation in equations)


def _release_free_memory() -> None:
    """glibc keeps what the host's stages have freed, but maps new memory for a large array."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on, and Python would search them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
