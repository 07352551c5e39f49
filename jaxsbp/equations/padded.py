"""Operators and matrices at their padded size, so that clouds of similar size share kernels."""

from typing import Any

import jax
from jaxtyping import Array

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import namespace, on_device, pad


def padded_operators(ops: Operators) -> Operators:
    """The operators with no node count, domain or names. Padding nodes have the weight 1."""
    size = len(ops.skew[0].pattern.order)
    return replaced(
        ops,
        nodes=pad(jax.lax.stop_gradient(ops.nodes), size),
        mass=_ones_for_zeros(pad(ops.mass, size)),
        skew=tuple(replaced(matrix, size=size) for matrix in ops.skew),
        boundary=replaced(ops.boundary, _count=size, _names=()),
        faces=replaced(ops.faces, _count=size),
        **dict.fromkeys(("domain", "_cells", "_locator", "_status")),
    )


def padded_misfit(ops: Operators) -> Misfit:
    return replaced(ops.misfit, _count=len(ops.skew[0].pattern.order))


def padded_field(ops: Operators, u: Any) -> Array:
    """Nodal values, with zeros at the padding nodes."""
    return pad(u, len(ops.skew[0].pattern.order))


@jax.custom_jvp
def _ones_for_zeros(mass: Array) -> Array:
    return on_device(namespace(mass).where(namespace(mass).equal(mass, 0), 1.0, mass))


_ones_for_zeros.defjvp(lambda mass, change: (_ones_for_zeros(*mass), change[0]))
