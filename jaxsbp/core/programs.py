"""Compiled programs, of which a process keeps a bounded number."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from importlib.metadata import version
from typing import Any

import jax

from jaxsbp.core import cache
from jaxsbp.core.functions import nested_programs
from jaxsbp.core.padding import is_traced

# One gradient needs some 30 programs. Each holds up to 200 of Linux's 65,530 memory maps.
MAX_PROGRAMS = 256
# A program is small if its arguments hold fewer numbers than this.
SMALL = 2**22
# A small program takes far longer to compile than to run, and these shorten that on a CPU.

QUICK: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_backend_optimization_level": 0,
}
# Later versions lack this option.
if version("jaxlib").startswith("0.9."):
    QUICK["xla_cpu_use_fusion_emitters"] = False

# A hashable function of arrays. Equal recipes compute the same.
Recipe = Callable[..., Any]


class Program:
    """A recipe on arrays of given types. It is traced and compiled when first needed."""

    def __init__(self, recipe: Recipe, types: tuple[Any, ...]) -> None:
        self._key = recipe, [(t.shape, t.dtype.name, t.weak_type) for t in types]
        self._shapes = [
            jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types
        ]
        small = jax.default_backend() == "cpu" and sum(t.size for t in types) < SMALL

        # JAX keeps what it compiles for as long as this function lives.
        def run(*arrays: Any) -> Any:
            return recipe(*arrays)

        run.__name__ = str(recipe)
        self.inlined = jax.jit(run)
        # Only a `jit` outside all transformations takes options.
        self._alone = jax.jit(run, compiler_options=QUICK if small else None)

    def __call__(self, *arrays: Any) -> Any:
        """Run on concrete arrays."""
        return self._executable(*arrays)

    @property
    def results(self) -> Any:
        """The shapes and types of the results."""
        return self._saved[1] if self._saved else self._traced[1]

    @property
    def reads_tracers(self) -> bool:
        """Whether a user's function in the recipe closes over a traced value."""
        return not self._saved and is_traced(self._traced[0].consts)

    @cached_property
    def _traced(self) -> tuple[Any, Any]:
        return jax.make_jaxpr(self.inlined, return_shape=True)(*self._shapes)

    @cached_property
    def _entry(self) -> cache.Entry | None:
        return cache.entry(self._key)

    @cached_property
    def _saved(self) -> tuple[Any, Any] | None:
        return self._entry and self._entry.load()

    @cached_property
    def _executable(self) -> Callable[..., Any]:
        if self._saved:
            return self._saved[0]
        if self._entry is None or _has_callback(self._traced[0]):
            return self._alone
        compiled = self._alone.lower(*self._shapes).compile()
        self._entry.save(compiled, self.results)
        return compiled


def program(recipe: Recipe, arrays: Any) -> Program:
    """The program for these arrays, or for arrays of these types."""
    types = tuple(a if isinstance(a, jax.core.ShapedArray) else jax.typeof(a) for a in arrays)
    return _kept(recipe, types, jax.config.read("jax_enable_x64"))


@lru_cache(MAX_PROGRAMS)
def _kept(recipe: Recipe, types: tuple[Any, ...], x64: bool) -> Program:
    return Program(recipe, types)


def _has_callback(traced: Any) -> bool:
    equations = (equation for part in nested_programs(traced) for equation in part.eqns)
    return any("callback" in equation.primitive.name for equation in equations)
