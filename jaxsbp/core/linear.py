"""Linear maps that run on the host, even under `grad`, so that neither direction is compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Map = Callable[[Any], Any]


def linear_map(forward: Map, backward: Map, x: Any, shape: tuple[int, ...]) -> jax.Array:
    """`forward(x)`, which has this shape and the type of x. `backward` is its transpose.

    Both must serve concrete and traced arrays, and close over no traced value.
    """
    return _LINEAR.bind(x, forward=forward, backward=backward, shape=shape)


def _transpose(cotangent: Any, x: Any, *, forward: Map, backward: Map, shape: Any) -> list[Any]:
    like = x.aval if ad.is_undefined_primal(x) else x
    return [linear_map(backward, forward, cotangent, like.shape)]


def _batch(
    arrays: Sequence[Any], axes: Sequence[int], *, forward: Map, **_: Any
) -> tuple[Any, int]:
    return jax.vmap(forward, axes[0])(arrays[0]), 0


_LINEAR = Primitive("jaxsbp_linear_map")
_LINEAR.def_impl(lambda x, *, forward, **_: jax.device_put(forward(x)))
_LINEAR.def_abstract_eval(lambda x, *, shape, **_: jax.core.ShapedArray(shape, x.dtype))
ad.deflinear2(_LINEAR, _transpose)
batching.primitive_batchers[_LINEAR] = _batch
mlir.register_lowering(_LINEAR, mlir.lower_fun(lambda x, *, forward, **_: forward(x), False))
