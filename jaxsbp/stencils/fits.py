"""The operators of one cell. V is the Vandermonde matrix of its stencil and F its taper."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.core.chunks import chunked
from jaxsbp.core.compilation import kernel
from jaxsbp.core.polynomials import basis_size, monomials
from jaxsbp.core.shards import Halo, by_parts, devices_of, from_halo, with_halo
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.integrals import Bases
from jaxsbp.linalg.qr import thin_qr
from jaxsbp.stencils.groups import Extent, Groups, Stencils
from jaxsbp.stencils.tapers import taper

# A column of FV that keeps less than this share of its length in QR makes the stencil singular.
SINGULAR = 1e-12


class Fit(NamedTuple):
    """For one group: the nodes in each cell's own coordinates, and Pᵀ on the first of them."""

    local: Float[Array, "rows stencil dim"]
    inverse: Float[Array, "rows fit basis"]
    singular: Bool[Array, " rows"]


class CellRule(NamedTuple):
    """For one group: `weights` of least norm, and what projects out FV = QR to degree 2p - 1.

    Q would be the largest array of a build, so `triangle` holds only the entries of R⁻¹.
    `volumes` are the mean of the nodal volumes near each cell.
    """

    local: Float[Array, "rows stencil dim"]
    taper: Float[Array, "rows stencil"]
    triangle: Float[Array, "rows entries"]
    weights: Float[Array, "rows stencil"]
    volumes: Float[Array, " rows"]

    def factors(self) -> tuple[Float[Array, "... stencil basis"], Float[Array, "... basis basis"]]:
        """FV and R⁻¹."""
        size, dim = math.isqrt(2 * self.triangle.shape[-1]), self.local.shape[-1]
        degree = next(k for k in itertools.count() if basis_size(k, dim) == size)
        row, column = np.ogrid[:size, :size]
        inverse = self.triangle[..., (column * (column + 1) // 2 + row) * (row <= column)]
        return self.taper[..., None] * monomials(self.local, degree), inverse * (row <= column)


class CellRules(NamedTuple):
    """`volumes` share the domain among the nodes."""

    groups: tuple[CellRule, ...]
    volumes: Float[Array, " nodes"]


def least_norm_rule(
    f: Float[Array, " stencil"],
    vandermonde: Float[Array, "stencil basis"],
    moments: Float[Array, " moments"],
    exact: int,
) -> tuple[Float[Array, " entries"], Float[Array, " stencil"], Bool[Array, ""]]:
    """w = FQR⁻ᵀb with FV = QR: of the rules with Vᵀw = b, the one with the least |F⁻¹w|.

    The first `exact` moments bind, as in (5). Any later ones are met by regularised least squares,
    through extra rows in FV. Iterative refinement makes up for that, and for taking FVR⁻¹ as Q.
    """
    scaled, size = f[:, None] * vandermonde, vandermonde.shape[1]
    extended = scaled
    if size > exact:
        slack = TUNING.moment_regularisation * jnp.linalg.norm(scaled[:, exact:])
        extended = jnp.vstack([scaled, slack * jnp.eye(size)[exact:]])
    inverse, z = thin_qr(extended)[1], jnp.zeros(len(f))
    regular = SINGULAR**2 * (extended**2).sum(axis=0) * jnp.diagonal(inverse) ** 2 < 1
    for n in (size, size, exact):
        z += least_norm_step(scaled[:, :n], inverse[:n, :n], moments[:n], z)
    return inverse.T[np.tril_indices(exact)], f * z, ~regular.all()


def least_norm_step(scaled: Array, inverse: Array, moments: Any, z: Array) -> Array:
    """The least change in z that gives (FV)ᵀz these moments, from FV and R⁻¹."""
    return scaled @ (inverse @ ((moments - z @ scaled) @ inverse))


def left_inverse(
    g: Float[Array, " stencil"], vandermonde: Float[Array, "stencil basis"]
) -> Float[Array, "basis stencil"]:
    """P = (diag(g) V)⁺ diag(g), the weighted least-squares fit, so that PV = I."""
    q, inverse = thin_qr(g[:, None] * vandermonde)
    return inverse @ (q.T * g)


def fit_cells(
    groups: Groups, halo: Halo | None, bases: Bases, nodes: Array, moments: Array, degree: int
) -> tuple[tuple[Fit, ...], CellRules]:
    """`nodes` are offsets, in the inner order."""
    fits, rules = _fit_cells(groups, halo, bases, nodes, moments, degree)
    # As two results of a kernel, the coordinates would be stored twice.
    shared = (rule._replace(local=fit.local) for fit, rule in zip(fits, rules.groups, strict=True))
    return fits, rules._replace(groups=tuple(shared))


@kernel("degree")
def _fit_cells(
    groups: Groups, halo: Halo | None, bases: Bases, nodes: Array, moments: Array, degree: int
) -> tuple[tuple[Fit, ...], CellRules]:
    return by_parts(
        devices_of(halo), _fit_part, groups, halo, bases, nodes, moments, shared=(degree,)
    )


def _fit_part(
    groups: Groups, halo: Halo | None, bases: Bases, nodes: Array, moments: Array, degree: int
) -> tuple[tuple[Fit, ...], CellRules]:
    def one_cell(x: Array, stencil: Stencils, moments: Array) -> tuple[Array, ...]:
        def weighted(gaps: Array, extent: Extent) -> Array:
            listed = jnp.arange(len(gaps)) < extent.count
            return taper(gaps, listed, extent.stretch) if stencil.tapered else 1.0 * listed

        gaps = x @ stencil.metric
        f, g = weighted(gaps, stencil.rule), weighted(gaps[: stencil.fit_width], stencil.fit)
        vandermonde = monomials(x, max(2 * degree - 1, 2 * stencil.tapered))
        p = left_inverse(g, vandermonde[: len(g), : basis_size(degree, x.shape[1])])
        exact = basis_size(2 * degree - 1, x.shape[1])
        return f, p.T, *least_norm_rule(f, vandermonde, moments, exact)

    parts: list[Any] = []
    nodes = with_halo(halo, nodes)
    fits, volumes = [], jnp.zeros(len(nodes))
    for group in groups:
        local = bases.of(group.cells).local(nodes[group.nodes])
        own = moments[group.cells] * group.live[:, None]
        f, inverse, triangle, weights, singular = chunked(one_cell, local, group, own)
        share = f**TUNING.volume_taper_power
        share /= share.sum(axis=1, keepdims=True)
        # A sliver's volume turns negative when the boundary moves past it.
        volumes = volumes.at[group.nodes].add(share * jnp.abs(own[:, :1]))
        fits.append(Fit(local, inverse, singular))
        parts.append((group, share, (None, f, triangle, weights)))
    near = with_halo(halo, volumes := from_halo(halo, volumes))
    rules = (
        CellRule._make((*rule, (share * near[g.nodes]).sum(axis=1) * g.own))
        for g, share, rule in parts
    )
    return tuple(fits), CellRules(tuple(rules), volumes)
