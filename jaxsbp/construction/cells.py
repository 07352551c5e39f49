"""The operators of one cell. V is the Vandermonde matrix of its stencil and F its taper."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxsbp.chunks import chunked
from jaxsbp.construction.integrals import Bases
from jaxsbp.planning.stencils import Stencils, taper
from jaxsbp.polynomials import basis_size, derivatives, monomials

# A column of FV that keeps less than this share of its length in QR makes the stencil singular.
SINGULAR = 1e-12


class Fits(NamedTuple):
    """`span` is an orthonormal basis of FV to degree 2p-1, and `weights` the least-norm rule.

    `volumes` share the domain among the nodes, and `cell_volumes` are their mean near each cell.
    """

    taper: Float[Array, "cells stencil"]
    span: Float[Array, "cells stencil basis"]
    weights: Float[Array, "cells stencil"]
    singular: Bool[Array, " cells"]
    volumes: Float[Array, " nodes"]
    cell_volumes: Float[Array, " cells"]


def least_norm_rule(
    f: Float[Array, " stencil"],
    vandermonde: Float[Array, "stencil basis"],
    moments: Float[Array, " basis"],
) -> tuple[Float[Array, "stencil basis"], Float[Array, " stencil"], Bool[Array, ""]]:
    """w = FQR⁻ᵀb with FV = QR: of the rules with Vᵀw = b, the one with the least |F⁻¹w|."""
    q, r = jnp.linalg.qr(f[:, None] * vandermonde)
    regular = jnp.diagonal(r) ** 2 > SINGULAR**2 * (r**2).sum(axis=0)
    return q, f * (q @ solve_triangular(r, moments, trans="T")), ~regular.all()


def left_inverse(
    f: Float[Array, " stencil"], vandermonde: Float[Array, "stencil basis"]
) -> Float[Array, "basis stencil"]:
    """P = (F³V)⁺F³, the weighted least-squares fit, so that PV = I."""
    q, r = jnp.linalg.qr(f[:, None] ** 3 * vandermonde)
    return solve_triangular(r, q.T * f**3)


def skew_factor(
    weights: Float[Array, " stencil"],
    vandermonde: Float[Array, "stencil basis"],
    slopes: Float[Array, "stencil basis dim"],
    inverse: Float[Array, "basis stencil"],
) -> Float[Array, "stencil basis dim"]:
    """W = MVₓ - ½PᵀVᵀMVₓ, which gives the cell's skew matrix as S = WP - (WP)ᵀ.

    This is the paper's S = GP - (GP)ᵀ + (GP)ᵀVP with G = MVₓ - ½EV, since VᵀEV = VᵀMVₓ + VₓᵀMV.
    """
    weighted = weights[:, None, None] * slopes
    stiffness = jnp.tensordot(vandermonde.T, weighted, axes=1)
    return weighted - jnp.tensordot(inverse.T, stiffness, axes=1) / 2


@partial(jax.jit, static_argnames=("degree", "mesh"))
def fit(
    stencils: Stencils,
    bases: Bases,
    live: Array,
    nodes: Array,
    moments: Array,
    degree: int,
    mesh: Mesh | None = None,
) -> Fits:
    """`nodes` are offsets, in the inner order."""

    def one_cell(x: Array, count: Array, stretch: Array, moments: Array) -> tuple[Array, ...]:
        listed = jnp.arange(len(x)) < count
        f = taper(x, listed, stretch) if stencils.tapered else 1.0 * listed
        return f, *least_norm_rule(f, monomials(x, 2 * degree - 1), moments)

    local = bases.local(nodes[stencils.nodes])
    f, span, weights, singular = chunked(
        one_cell, local, stencils.count, stencils.stretch, moments, mesh=mesh
    )
    share = f**4 / (f**4).sum(axis=1, keepdims=True)
    # A sliver's volume turns negative when the boundary moves past it.
    volumes = jnp.zeros(len(nodes)).at[stencils.nodes].add(share * jnp.abs(moments[:, :1]))
    near = (share * volumes[stencils.nodes]).sum(axis=1) * live
    return Fits(f, span, weights, singular, volumes, near)


def basis_slopes(vandermonde: Array, width: Array, degree: int, dim: int) -> Array:
    """Vₓ from V, for a basis in (x - anchor) / width."""
    lower = vandermonde[:, : basis_size(degree - 1, dim)]
    return jnp.tensordot(lower, derivatives(degree, dim), axes=1) / width
