"""The product of a matrix in strips with fields, by the C++ of `strips.cc` or else in JAX.

A strip is a fixed number of dense blocks, all in the same group of four rows. A block has one
column or four. `columns` counts in blocks, and `rows` is the sorted group of each strip.
Strips that are only padding may lie one group beyond the last.

The C++ serves a CPU. Any other device, an exported program and a transposed product take the JAX.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

from jaxsbp.core import native

HEIGHT = 4

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def multiply(
    values: Float[Array, "strips blocks 4 width"],
    columns: Int[Array, "strips blocks"],
    rows: Int[Array, " strips"],
    u: Float[Array, "nodes ..."],
    size: int,
) -> Float[Array, "size ..."]:
    """Au, where A has `size` rows. A strip holds a multiple of four blocks."""
    dtype = jnp.result_type(values, u)
    fields = u.reshape(len(u), -1).astype(dtype)
    # Outside `by_parts`, the types under a mesh say more than this primitive keeps track of.
    mesh = jax.sharding.get_abstract_mesh()
    plain = dtype.name in native.TARGETS and (mesh.empty or mesh.are_all_axes_manual)
    product = _PRODUCT.bind if plain and native.available() else in_jax
    columns, rows = columns.astype(np.int32), rows.astype(np.int32)
    return product(values.astype(dtype), columns, rows, fields, size=size).reshape(
        size, *u.shape[1:]
    )


def in_jax(values: Array, columns: Array, rows: Array, u: Array, *, size: int) -> Array:
    width = values.shape[3]
    near = u.reshape(len(u) // width, width, u.shape[1]).at[columns].get(**IN_BOUNDS)
    if width == 1:
        parts = (values * near).sum(axis=1)
    else:
        parts = (values[:, None] * near.transpose(0, 3, 1, 2)[:, :, :, None]).sum(axis=(2, 4))
    # Fused into the scatter, the products would run on one thread.
    parts = jax.lax.optimization_barrier(parts)
    parts = parts if width == 1 else parts.swapaxes(1, 2)
    total = jnp.zeros((size // HEIGHT, *parts.shape[1:]), parts.dtype)
    total = total.at[rows].add(parts, indices_are_sorted=True, wrap_negative_indices=False)
    return total.reshape(size, u.shape[1])


def _in_cpp(values: Array, columns: Array, rows: Array, u: Array, *, size: int) -> Any:
    result = jax.ShapeDtypeStruct((size, u.shape[1]), u.dtype)
    return jax.ffi.ffi_call(native.TARGETS[u.dtype.name], result)(values, columns, rows, u)


def _on_cpu(context: Any, *arrays: Any, size: int) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(in_jax if exported else _in_cpp, False)(context, *arrays, size=size)


def _transpose(cotangent: Any, values: Any, columns: Any, rows: Any, u: Any, *, size: int) -> list:
    def pulled(product: Any, unknown: Any) -> Array:
        like = jax.ShapeDtypeStruct(unknown.aval.shape, unknown.aval.dtype)
        return jax.linear_transpose(product, like)(ad.instantiate_zeros(cotangent))[0]

    if ad.is_undefined_primal(u):
        return [None, None, None, pulled(partial(in_jax, values, columns, rows, size=size), u)]
    return [pulled(lambda v: in_jax(v, columns, rows, u, size=size), values), None, None, None]


def _batch(arrays: Sequence[Any], axes: Sequence[Any], *, size: int) -> tuple[Any, int]:
    """A batch of fields is more fields."""
    if any(axis is not None for axis in axes[:3]):
        return jax.vmap(partial(in_jax, size=size), tuple(axes))(*arrays), 0
    return multiply(*arrays[:3], jnp.moveaxis(arrays[3], axes[3], 1), size), 1  # type: ignore[call-arg]


_PRODUCT = Primitive("jaxsbp_strips")
_PRODUCT.def_impl(_in_cpp)
_PRODUCT.def_abstract_eval(
    lambda values, columns, rows, u, *, size: u.update(shape=(size, u.shape[1]), weak_type=False)
)
ad.defjvp(
    _PRODUCT,
    lambda change, values, *rest, size: _PRODUCT.bind(change, *rest, size=size),
    None,
    None,
    lambda change, *arrays, size: _PRODUCT.bind(*arrays[:3], change, size=size),
)
ad.primitive_transposes[_PRODUCT] = _transpose
batching.primitive_batchers[_PRODUCT] = _batch
mlir.register_lowering(_PRODUCT, mlir.lower_fun(in_jax, False))
mlir.register_lowering(_PRODUCT, _on_cpu, platform="cpu")
