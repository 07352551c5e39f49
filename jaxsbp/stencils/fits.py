"""The operators of one cell. V is the Vandermonde matrix of its stencil and F its taper."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxsbp.core.chunks import chunked
from jaxsbp.core.compilation import kernel
from jaxsbp.core.polynomials import basis_size, monomials
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.integrals import Bases
from jaxsbp.stencils.groups import Stencils
from jaxsbp.stencils.tapers import fit_taper, taper

# A column of FV that keeps less than this share of its length in QR makes the stencil singular.
SINGULAR = 1e-12


class Fit(NamedTuple):
    """For one group: the nodes in each cell's own coordinates, and Pᵀ as `inverse`."""

    local: Float[Array, "rows stencil dim"]
    inverse: Float[Array, "rows stencil basis"]
    singular: Bool[Array, " rows"]


class CellRule(NamedTuple):
    """For one group: `weights` of least norm, and an orthonormal `span` of FV to degree 2p-1.

    `volumes` are the mean of the nodal volumes near each cell.
    """

    taper: Float[Array, "rows stencil"]
    span: Float[Array, "rows stencil basis"]
    weights: Float[Array, "rows stencil"]
    volumes: Float[Array, " rows"]


class CellRules(NamedTuple):
    """`volumes` share the domain among the nodes."""

    groups: tuple[CellRule, ...]
    volumes: Float[Array, " nodes"]


def least_norm_rule(
    f: Float[Array, " stencil"],
    vandermonde: Float[Array, "stencil basis"],
    moments: Float[Array, " moments"],
    exact: int,
) -> tuple[Float[Array, "stencil exact"], Float[Array, " stencil"], Bool[Array, ""]]:
    """w = FQR⁻ᵀb with FV = QR: of the rules with Vᵀw = b, the one with the least |F⁻¹w|.

    The first `exact` moments bind, as in (5). Any later ones are met by regularised least squares,
    through extra rows in FV, with one step of iterative refinement.
    """
    scaled, size = f[:, None] * vandermonde, vandermonde.shape[1]
    if size > exact:
        slack = TUNING.moment_regularisation * jnp.linalg.norm(scaled[:, exact:])
        scaled = jnp.vstack([scaled, slack * jnp.eye(size)[exact:]])
    q, r = jnp.linalg.qr(scaled)
    regular = jnp.diagonal(r) ** 2 > SINGULAR**2 * (r**2).sum(axis=0)
    y = solve_triangular(r, moments[:size], trans="T")
    if size > exact:
        residual = slack * (q[len(f) :] @ y)
        y += solve_triangular(r, jnp.pad(residual, (exact, 0)), trans="T")
    return q[: len(f), :exact], f * (q[: len(f)] @ y), ~regular.all()


def left_inverse(
    g: Float[Array, " stencil"], vandermonde: Float[Array, "stencil basis"]
) -> Float[Array, "basis stencil"]:
    """P = (diag(g) V)⁺ diag(g), the weighted least-squares fit, so that PV = I."""
    q, r = jnp.linalg.qr(g[:, None] * vandermonde)
    return solve_triangular(r, q.T * g)


@kernel("degree", "devices")
def fit_cells(
    groups: tuple[Stencils, ...],
    bases: Bases,
    nodes: Array,
    moments: Array,
    degree: int,
    devices: Mesh | None = None,
) -> tuple[tuple[Fit, ...], CellRules]:
    """`nodes` are offsets, in the inner order."""

    def one_cell(x: Array, stencil: Stencils, moments: Array) -> tuple[Array, ...]:
        listed, gaps = jnp.arange(len(x)) < stencil.count, x @ stencil.metric
        f = g = 1.0 * listed
        if stencil.tapered:
            f = taper(gaps, listed, stencil.stretch)
            g = fit_taper(gaps, f)
        vandermonde = monomials(x, max(2 * degree - 1, 2 * stencil.tapered))
        p = left_inverse(g, vandermonde[:, : basis_size(degree, x.shape[1])])
        exact = basis_size(2 * degree - 1, x.shape[1])
        return f, p.T, *least_norm_rule(f, vandermonde, moments, exact)

    fits, parts, volumes = [], [], jnp.zeros(len(nodes))
    for group in groups:
        local = bases.of(group.cells).local(nodes[group.nodes])
        own = moments[group.cells] * group.live[:, None]
        f, inverse, span, weights, singular = chunked(one_cell, local, group, own, devices=devices)
        share = f**TUNING.volume_taper_power
        share /= share.sum(axis=1, keepdims=True)
        # A sliver's volume turns negative when the boundary moves past it.
        volumes = volumes.at[group.nodes].add(share * jnp.abs(own[:, :1]))
        fits.append(Fit(local, inverse, singular))
        parts.append((group, share, (f, span, weights)))
    rules = (
        CellRule(*rule, (share * volumes[g.nodes]).sum(axis=1) * g.live) for g, share, rule in parts
    )
    return tuple(fits), CellRules(tuple(rules), volumes)
