"""The skew-symmetric matrices S: each cell's (paper section 3.3.3), and their sum (12)."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.core.chunks import AT_ONCE, chunk_size
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import pad
from jaxsbp.core.polynomials import basis_size, derivatives, exponents, monomials
from jaxsbp.core.shards import by_parts
from jaxsbp.core.small import inverse
from jaxsbp.cutcells.integrals import Bases, link_moments
from jaxsbp.cutcells.panels import Links, Panels
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.stencils.fits import Fit
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.plan import StencilPlan
from jaxsbp.stencils.tiles import Across, assemble, by_tile, product

# So many pairs of blocks fit in the second-level cache.
BLOCKS_AT_ONCE = 2048


def skew_factor(
    weights: Float[Array, " stencil"],
    vandermonde: Float[Array, "stencil basis"],
    slopes: Float[Array, "stencil dim basis"],
    transposed_inverse: Float[Array, "fit basis"],
) -> Float[Array, "stencil dim basis"]:
    """W = MVₓ - ½PᵀVᵀMVₓ, which gives one cell's skew matrix as S = WP - (WP)ᵀ.

    This is the paper's (9), S = GP - (GP)ᵀ + (GP)ᵀVP with G = MVₓ - ½EV, where the left inverse P
    of V stands for its L⁻ᵀUᵀ. The cell's E of (7) is never formed: it interpolates by P too, so
    EV = PᵀVᵀEV, and VᵀEV = VᵀMVₓ + VₓᵀMV by the divergence theorem.
    """
    weighted = weights[:, None, None] * slopes
    fitted = product(transposed_inverse, product(vandermonde.T, weighted))
    return weighted - pad(fitted, len(weighted)) / 2


def basis_slopes(vandermonde: Array, basis: Bases, degree: int, dim: int) -> Array:
    """Vₓ from V, for one cell's basis."""
    lower = vandermonde[:, : basis_size(degree - 1, dim)]
    slopes = jnp.asarray(derivatives(degree, dim).swapaxes(1, 2))
    return product(lower, slopes if basis.metric is None else basis.metric @ slopes) * (
        1 / basis.width
    )


def link_coupling(moments: Array, left: Bases, right: Bases, degree: int) -> Array:
    """∫ φ_right n φ_leftᵀ from the link's moments, by the binomial theorem on φ_right.

    The left cell is the smaller, so little cancels.
    """
    dim = len(left.anchor)
    powers, every = exponents(degree, dim), exponents(2 * degree, dim)

    def number(wanted: np.ndarray) -> np.ndarray:
        return (wanted[..., None, :] == every).all(axis=-1).argmax(axis=-1)

    apart = right.gaps(left.anchor[None])[0]
    if left.metric is None:
        offsets = monomials(apart / right.width, degree)
        ratios = jnp.stack([(left.width / right.width) ** k for k in range(degree + 1)])
        binomials = scipy.special.comb(powers[:, None], powers).prod(axis=2)
        shift = binomials * offsets[number(powers[:, None] - powers)] * ratios[powers.sum(axis=1)]
    else:
        # The axes of the two cells differ, so φ_right is interpolated on a lattice in the left one.
        lattice = 2 * (powers / degree - 1 / (dim + 1))
        gaps = lattice @ inverse(left.metric) * left.width
        values = right._replace(anchor=-apart, period=None).at(gaps, degree)
        shift = values.T @ np.linalg.inv(monomials(lattice, degree)).T
    return product(shift, moments[dim * number(powers[:, None] + powers)[:, None] + np.c_[:dim]])


@kernel("degree")
def skew_matrices(
    stencils: StencilPlan,
    panels: Panels,
    quadrature: FaceQuadrature,
    bases: Bases,
    fits: tuple[Fit, ...],
    cell_weights: tuple[Array, ...],
    degree: int,
) -> list[Float[Array, "blocks 4 4"]]:
    """S = Σ_cells S_c + ½ Σ_links (C - Cᵀ) for each axis, as in (12).

    A link joins the cells a and b, and C = P_aᵀ (∫ φ_a φ_bᵀ n) P_b, over their common faces.
    """
    arrays = stencils, panels, quadrature, bases, fits, cell_weights
    return by_parts(stencils.layout.pattern.devices, _skew_of_part, *arrays, shared=(degree,))


def _skew_of_part(
    stencils: StencilPlan,
    panels: Panels,
    quadrature: FaceQuadrature,
    bases: Bases,
    fits: tuple[Fit, ...],
    cell_weights: tuple[Array, ...],
    degree: int,
) -> list[Float[Array, "blocks 4 4"]]:
    groups, layout = stencils

    def terms(x: Array, inverse: Array, weights: Array, basis: Bases) -> tuple[Array, Array]:
        vandermonde = monomials(x, degree)
        slopes = basis_slopes(vandermonde, basis, degree, x.shape[1])
        # `assemble` forms PᵀYᵀ, so Y = -W gives X = -(WP)ᵀ, and X - Xᵀ = S.
        return inverse, -skew_factor(weights, vandermonde, slopes, inverse)

    def coupling(moments: Array, bases: Bases, links: Links, link: Array) -> Array:
        sides = bases.of(links.left[link]), bases.of(links.right[link])
        return link_coupling(moments[link] / 2, *sides, degree)

    data = [
        (tiles, by_tile((fit.local, fit.inverse, w, bases.of(group.cells))))
        for tiles, group, fit, w in zip(layout.tiles, groups, fits, cell_weights, strict=True)
    ]
    moments = link_moments(panels, quadrature, bases, degree)
    inverses = tuple(fit.inverse for fit in fits)
    across = Across(inverses, Partial(coupling, moments, bases, panels.links))
    halves = assemble(layout.pattern, terms, data, across)
    return [layout.pattern.summed(_less_transpose(layout, half)) for half in halves]


@jax.custom_jvp
def _less_transpose(layout: Layout, half: Array) -> Array:
    """X - Xᵀ. A large one overwrites X, a few pairs of blocks at a time."""
    pattern, size = layout.pattern, chunk_size(BLOCKS_AT_ONCE)
    if half.size <= AT_ONCE:
        return half - pattern.mirrored(half)

    def overwrite(x: Array, upper: Array) -> tuple[Array, None]:
        lower = pattern.mirror[upper]
        skew = x[upper] - x[lower].mT
        return x.at[jnp.append(upper, lower)].set(jnp.vstack([skew, -skew.mT])), None

    upper = jnp.pad(layout.upper, (0, -len(layout.upper) % size), constant_values=len(half) - 1)
    return jax.lax.scan(overwrite, half, upper.reshape(-1, size))[0]


@_less_transpose.defjvp
def _less_transpose_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    pattern, change = primals[0].pattern, tangents[1]
    return _less_transpose(*primals), change - pattern.mirrored(change)
