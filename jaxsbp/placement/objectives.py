"""What the optimisers minimise: a scalar function of the operators."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.chunks import chunked
from jaxsbp.construction.cells import left_inverse
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.errors import InputError
from jaxsbp.padding import is_traced
from jaxsbp.planning.stencils import taper
from jaxsbp.polynomials import monomials

Objective = Callable[[Operators], Any]

# The taper of the richer fit ends this far beyond the last node, so that every node counts in it.
STRETCH = 1.05
# A fit that misses PV = I by more than this is singular.
SINGULAR = 1e-6


def compiled(objective: Objective) -> Callable[[Operators], Float[Array, ""]]:
    """The objective under `jit`, with a check of what it returns."""
    if not callable(objective):
        raise InputError(f"objective must be a function of the operators, not {objective!r:.60}.")

    @jax.jit
    def scalar(ops: Operators) -> Array:
        try:
            value = objective(ops)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The objective cannot be traced by JAX. Write it with jax.numpy in place of numpy "
                "or float, and with jnp.where in place of if."
            ) from error
        if not (isinstance(value, jax.Array | float) and jnp.ndim(value) == 0) or not (
            jnp.issubdtype(jnp.result_type(value), jnp.floating)
        ):
            raise InputError(
                f"The objective must return a real scalar, not {value!r:.60}. Reduce a field with "
                "ops.integrate or ops.l2_error."
            )
        return jnp.asarray(value, float)

    return scalar


def error_estimate(ops: Operators, u: Any) -> Float[Array, ""]:
    """‖uₚ₊₁ - uₚ‖, the L2 distance between fits of u of degrees p + 1 and p on the same stencils.

    It is zero where u is a polynomial of degree p, and stands in for `ops.l2_error` where no exact
    solution is known. It sees how well the nodes resolve u, and not the error carried from upstream.
    """
    if not isinstance(ops, Operators):
        raise InputError(f"ops must come from operators or build, not be {ops!r:.60}.")
    cells, regular = _next_terms(ops._cells, ops._padded(ops.nodes))
    if not is_traced(regular) and not regular:
        ops.check()
        raise InputError(
            f"Some stencils do not determine a polynomial of degree {ops.degree + 1}. Use the "
            "default stencil, on nodes that do not lie on a few lines."
        )
    return replace(ops, _cells=cells).l2_error(u, lambda x: 0.0)


@jax.jit
def _next_terms(cells: Reconstruction, nodes: Array) -> tuple[Reconstruction, Array]:
    """The reconstruction by Pₚ₊₁ - Pₚ, and whether every Pₚ₊₁ exists. It is NaN if not."""
    stencils, degree = cells.trace.nodes, cells.degree + 1
    # A stencil's padding repeats its first node.
    listed = (stencils != stencils[:, :1]).at[:, 0].set(True)
    local = cells.bases.local(nodes[stencils] - cells.origin)
    richer, regular = chunked(partial(_fit, degree=degree), local, listed)
    difference = richer.at[:, : cells.trace.inverse.shape[1]].add(-cells.trace.inverse)
    trace = replace(cells.trace, inverse=difference * jnp.where(regular.all(), 1.0, jnp.nan))
    return replace(cells, trace=trace, degree=degree), regular.all()


def _fit(x: Float[Array, "stencil dim"], listed: Array, degree: int) -> tuple[Array, Array]:
    vandermonde = monomials(x, degree)
    inverse = left_inverse(taper(x, listed, jnp.array(STRETCH)), vandermonde)
    return inverse, jnp.abs(inverse @ vandermonde - jnp.eye(len(inverse))).max() <= SINGULAR
