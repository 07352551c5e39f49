"""The cell weights, changed within their moment conditions so that their sums are positive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxsbp.chunks import chunked
from jaxsbp.construction import barrier
from jaxsbp.construction.assembly import assemble
from jaxsbp.construction.cells import Fits
from jaxsbp.planning.layout import Layout
from jaxsbp.planning.plan import Norm
from jaxsbp.sparse import BLOCK


class Weights(NamedTuple):
    """`short` marks the nodes whose mass misses its bound. Nodes are in the inner order."""

    cells: Float[Array, "cells stencil"]
    mass: Float[Array, " nodes"]
    multipliers: Float[Array, " nodes"]
    short: Bool[Array, " nodes"]
    converged: Bool[Array, ""]


def _scaled_span(span: Array, factors: Array, cell: Array) -> Array:
    """diag(factors) Q, for each channel that `factors` has."""
    return jnp.einsum("sb,s...->sb...", span[cell], factors[cell])


def _without_polynomials(span: Float[Array, "stencil basis"], y: Float[Array, " stencil"]) -> Array:
    """Πy. A second projection removes the round-off that large multipliers leave in the first."""
    for _ in range(2):
        y -= (span * (span * y[:, None]).sum(axis=0)).sum(axis=1)
    return y


@jax.jit
def balance(norm: Norm, layout: Layout, stencils: Array, fits: Fits, count: Array) -> Weights:
    """w = w_min + v_c FΠy: y is Fλ for the barrier, the plan's for the LP, or else zero."""
    real = jnp.arange(len(fits.volumes)) < count

    def summed(weights: Array) -> Array:
        return jnp.zeros(len(real)).at[stencils].add(weights)

    weights, change, found, converged = fits.weights, norm.change, norm.multipliers, jnp.array(True)
    scale, bound = fits.cell_volumes[:, None] * fits.taper, jnp.zeros(())
    if norm.mode == "barrier":
        bound = norm.fraction * fits.volumes + norm.least
        left, right = (
            Partial(_scaled_span, fits.span, factor) for factor in (fits.taper, -scale[..., None])
        )
        (blocks,) = assemble(layout, left, right)
        squares = summed(scale * fits.taper).reshape(-1, BLOCK, 1) * jnp.eye(BLOCK)
        blocks = blocks.at[layout.pattern.diagonal].add(squares)
        # Padding nodes get an equation of their own, whose solution is 1.
        usual = fits.volumes.sum() / count
        b, v = (jnp.where(real, array, usual) for array in (summed(weights) - bound, fits.volumes))
        found, converged = barrier.multipliers(layout.pattern, blocks, b, v, norm.multipliers)
        change = fits.taper * found[stencils]
    if change is not None:
        weights = weights + scale * chunked(
            _without_polynomials, fits.span, change, mesh=layout.pattern.mesh
        )
    mass = summed(weights)
    short = real & ~(mass > (-jnp.inf if norm.mode == "unconstrained" else bound))
    return Weights(weights, jnp.where(real, mass, 1.0), found, short, converged)
