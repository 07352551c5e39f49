"""The skew-symmetric matrices S: each cell's (paper section 3.3.3), and their sum (12)."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.core.compilation import kernel
from jaxsbp.core.polynomials import basis_size, derivatives, monomials
from jaxsbp.core.shards import shard
from jaxsbp.cutcells.integrals import Integrals
from jaxsbp.linalg.sparse import Pattern
from jaxsbp.stencils.fits import Fit
from jaxsbp.stencils.plan import StencilPlan
from jaxsbp.stencils.tiles import Across, assemble, by_tile, product


def skew_factor(
    weights: Float[Array, " stencil"],
    vandermonde: Float[Array, "stencil basis"],
    slopes: Float[Array, "stencil dim basis"],
    transposed_inverse: Float[Array, "stencil basis"],
) -> Float[Array, "stencil dim basis"]:
    """W = MVₓ - ½PᵀVᵀMVₓ, which gives one cell's skew matrix as S = WP - (WP)ᵀ.

    This is the paper's (9), S = GP - (GP)ᵀ + (GP)ᵀVP with G = MVₓ - ½EV, where the left inverse P
    of V stands for its L⁻ᵀUᵀ. The cell's E of (7) is never formed: it interpolates by P too, so
    EV = PᵀVᵀEV, and VᵀEV = VᵀMVₓ + VₓᵀMV by the divergence theorem.
    """
    weighted = weights[:, None, None] * slopes
    return weighted - product(transposed_inverse, product(vandermonde.T, weighted)) / 2


def basis_slopes(vandermonde: Array, width: Array, degree: int, dim: int) -> Array:
    """Vₓ from V, for a basis in (x - anchor) / width."""
    lower = vandermonde[:, : basis_size(degree - 1, dim)]
    return product(lower, jnp.asarray(derivatives(degree, dim).swapaxes(1, 2))) * (1 / width)


def skew_matrices(
    stencils: StencilPlan,
    integrals: Integrals,
    fits: tuple[Fit, ...],
    cell_weights: tuple[Array, ...],
    degree: int,
) -> list[Float[Array, "blocks 4 4"]]:
    """S = Σ_cells S_c + ½ Σ_links (C - Cᵀ) for each axis, as in (12).

    A link joins the cells a and b, and C = P_aᵀ (∫ φ_a φ_bᵀ n) P_b, over their common faces.
    """
    halves = list(_halves(stencils, integrals, fits, cell_weights, degree))
    # Each half is freed before the next matrix is made.
    return [_less_transpose(stencils.layout.pattern, halves.pop(0)) for _ in range(len(halves))]


@kernel("degree")
def _halves(
    stencils: StencilPlan,
    integrals: Integrals,
    fits: tuple[Fit, ...],
    cell_weights: tuple[Array, ...],
    degree: int,
) -> tuple[Array, ...]:
    """For each axis, X with X - Xᵀ = S."""
    groups, layout = stencils

    def terms(x: Array, inverse: Array, weights: Array, width: Array) -> tuple[Array, Array]:
        vandermonde = monomials(x, degree)
        slopes = basis_slopes(vandermonde, width, degree, x.shape[1])
        # `assemble` forms PᵀYᵀ, so Y = -W gives X = -(WP)ᵀ.
        return inverse, -skew_factor(weights, vandermonde, slopes, inverse)

    data = [
        (tiles, by_tile((fit.local, fit.inverse, w, integrals.bases.width[group.cells])))
        for tiles, group, fit, w in zip(layout.tiles, groups, fits, cell_weights, strict=True)
    ]
    coupling = Partial(lambda coupling, link: coupling[link] / 2, integrals.coupling)
    return assemble(layout.pattern, terms, data, Across(tuple(f.inverse for f in fits), coupling))


@kernel()
def _less_transpose(pattern: Pattern, half: Array) -> Array:
    return shard(half - pattern.transpose(half), pattern.devices)
