"""`jax.jit` for kernels that, on a small cloud, take longer to compile than to run."""

from collections.abc import Callable
from functools import wraps
from importlib.metadata import version
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A call is small if its arguments hold fewer numbers than this.
SMALL = 2**22
# These shorten compilation on a CPU at no cost to a small kernel. Later versions lack the second.
QUICK: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2}
if version("jaxlib").startswith("0.9."):
    QUICK["xla_cpu_use_fusion_emitters"] = False

# Later versions keep this function in the first module.
_trace_state = next(
    module.get_opaque_trace_state
    for module in (jax.extend.core, jax.core)
    if hasattr(module, "get_opaque_trace_state")
)
with jax.ensure_compile_time_eval():
    _UNTRACED = _trace_state()


def kernel(
    *static: str, light: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """The named arguments are static. A `light` kernel is not worth optimising if it is small."""

    def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        options = QUICK | {"xla_backend_optimization_level": 0} if light else QUICK
        usual = jax.jit(function, static_argnames=static)
        quick = jax.jit(function, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            return (quick if _small_call(arguments) else usual)(*arguments, **named)

        return call

    return compiled


def _small_call(arguments: tuple[Any, ...]) -> bool:
    """Only a `jit` outside all transformations takes options."""
    if _trace_state() != _UNTRACED or jax.default_backend() != "cpu":
        return False
    return sum(leaf.size for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)) < SMALL
