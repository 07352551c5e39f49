"""The misfit of nodal values from the cells' polynomials, which the jumps between cells miss.

A field may be rough within a stencil and yet have the same fit in neighbouring cells, as it does
where two nodes nearly coincide. The paper's dissipation A leaves such a field free. This term

    K = Σ_cells (I - VP)ᵀ diag(θ g) (I - VP)

is not in the paper. It is symmetric and semidefinite, vanishes on polynomials of degree p, and has
no entry that A lacks. θ divides each node's weight g among the cells by its leverage in their fits.
"""

from functools import reduce
from operator import add
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.construction.reconstruction import Reconstruction
from jaxsbp.construction.traces import Trace
from jaxsbp.core.checks import as_field
from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import by_nodes, devices_in, spread
from jaxsbp.core.padding import pad, trim
from jaxsbp.core.shards import by_parts, from_halo, with_halo
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.tiles import Penalty, penalty_blocks

Vandermondes = tuple[Float[Array, "rows stencil basis"], ...]
Shares = tuple[Float[Array, "rows stencil"], ...]


class Misfit(eqx.Module):
    """K, for weights g at the nodes."""

    _trace: Trace
    _vandermondes: Vandermondes
    _shares: Shares
    _layout: Layout
    _count: int = eqx.field(static=True)

    def __init__(self, cells: Reconstruction, layout: Layout, nodes: Array) -> None:
        self._trace, self._layout, self._count = cells.trace, layout, len(nodes)
        self._vandermondes, self._shares = _stencil_terms(
            cells, pad(nodes, len(layout.pattern.order))
        )

    def matrix(self, g: Any) -> SparseMatrix:
        """The matrix K.

        Args:
            g: One weight for each node.
        """
        arrays = self._layout, self._trace, self._vandermondes, self._shares, self._padded(g, "g")
        return SparseMatrix(self._layout.pattern, _blocks(*arrays), self._count)

    def apply(self, g: Any, u: Any) -> Float[Array, "nodes ..."]:
        """The product Ku.

        Args:
            g: For each node, one weight or a matrix on the fields of u.
            u: A field, of shape (N,) or (N, ...).
        """
        arrays = self._trace, self._vandermondes, self._shares
        return trim(_apply(*arrays, self._padded(g, "g"), self._padded(u, "u")), self._count)

    def distance(self, u: Any) -> Float[Array, "nodes ..."]:
        """At each node, the root mean square of its distance from the cells' fits of u.

        Args:
            u: A field, of shape (N,) or (N, ...).
        """
        arrays = self._trace, self._vandermondes, self._shares, self._padded(u, "u")
        return trim(_distance(*arrays), self._count)

    def local_mean(self, u: Any) -> Float[Array, " nodes"]:
        """A mean of a scalar field over the stencils that hold each node. It keeps u's bounds.

        Args:
            u: One value for each node.
        """
        return trim(_local_mean(self._trace, self._shares, self._padded(u, "u")), self._count)

    def _padded(self, values: Any, name: str) -> Array:
        return pad(as_field(values, self._count, name, "node"), len(self._layout.pattern.order))

    def __repr__(self) -> str:
        return f"Misfit(nodes={self._count})"


@kernel()
def _stencil_terms(cells: Reconstruction, nodes: Array) -> tuple[Vandermondes, Shares]:
    """V and θ for each group of cells."""
    numbering = cells.trace.numbering
    return by_parts(devices_in(numbering), _terms_of_part, cells, spread(numbering, nodes))


def _terms_of_part(cells: Reconstruction, nodes: Array) -> tuple[Vandermondes, Shares]:
    trace, live = cells.trace, cells.panels.frames.live
    rows = sum(map(len, trace.nodes))
    cell = jnp.full(rows, -1).at[jnp.where(live, cells.row, rows)].set(jnp.arange(len(live)))
    vandermondes, leverages, total = [], [], jnp.zeros(len(nodes))
    for at, inverse in zip(trace.nodes, trace.inverses, strict=True):
        own, cell = cell[: len(at)], cell[len(at) :]
        basis = cells.bases.of(jnp.maximum(own, 0)).at(nodes[at] - cells.origin, cells.degree)
        vandermondes.append(jnp.where((own >= 0)[:, None, None], basis, 0.0))
        # Only round-off can make a leverage negative.
        leverages.append(abs((vandermondes[-1] * inverse).sum(axis=2)))
        total = total.at[at].add(leverages[-1])
    halo = None if trace.numbering is None else trace.numbering.halo
    total = with_halo(halo, from_halo(halo, total))
    total = jnp.where(total == 0, 1.0, total)
    shares = (part / total[at] for part, at in zip(leverages, trace.nodes, strict=True))
    return tuple(vandermondes), tuple(shares)


def _residual(vandermonde: Array, inverse: Array, u: Array) -> Float[Array, "rows stencil fields"]:
    """(I - VP) u on each stencil. With V and Pᵀ exchanged it is the transpose."""
    fit = (inverse[..., None] * u[:, :, None]).sum(axis=1)
    return u - (vandermonde[..., None] * fit[:, None]).sum(axis=2)


def weighted(g: Array, r: Float[Array, "... fields"]) -> Float[Array, "... fields"]:
    """Each row of r times its weight, which is a number or a matrix."""
    if g.ndim < r.ndim:
        return g[..., None] * r
    return reduce(add, (g[..., k] * r[..., k, None] for k in range(r.shape[-1])))


@kernel()
def _apply(trace: Trace, vandermondes: Vandermondes, shares: Shares, g: Array, u: Array) -> Array:
    def one_part(trace: Trace, vandermondes: Any, shares: Any, g: Array, u: Array) -> Array:
        total = jnp.zeros_like(u)
        for at, inverse, v, share in zip(
            trace.nodes, trace.inverses, vandermondes, shares, strict=True
        ):
            r = share[..., None] * _residual(v, inverse, u[at])
            total = total.at[at].add(_residual(inverse, v, weighted(g[at], r)))
        return total

    fields = g, u.reshape(len(u), -1)
    return by_nodes(trace.numbering, one_part, trace, vandermondes, shares, fields=fields).reshape(
        u.shape
    )


@kernel()
def _distance(trace: Trace, vandermondes: Vandermondes, shares: Shares, u: Array) -> Array:
    def one_part(trace: Trace, vandermondes: Any, shares: Any, u: Array) -> Array:
        total = jnp.zeros_like(u)
        for at, inverse, v, share in zip(
            trace.nodes, trace.inverses, vandermondes, shares, strict=True
        ):
            total = total.at[at].add(share[..., None] * _residual(v, inverse, u[at]) ** 2)
        return total

    fields = [u.reshape(len(u), -1)]
    squares = by_nodes(trace.numbering, one_part, trace, vandermondes, shares, fields=fields)
    return jnp.sqrt(squares).reshape(u.shape)


@kernel()
def _local_mean(trace: Trace, shares: Shares, u: Array) -> Array:
    def one_part(nodes: tuple[Array, ...], shares: Shares, u: Array) -> Array:
        total = jnp.zeros_like(u)
        for at, share in zip(nodes, shares, strict=True):
            weights = share.sum(axis=1, keepdims=True)
            sums = (share * u[at]).sum(axis=1, keepdims=True)
            total = total.at[at].add(share * (sums / jnp.where(weights == 0, 1.0, weights)))
        return total

    return by_nodes(trace.numbering, one_part, trace.nodes, shares, fields=[u])


def misfit_terms(trace: Trace, vandermondes: Vandermondes, shares: Shares, g: Array) -> tuple:
    """K as the `misfit` of a `Penalty`."""
    groups = zip(trace.nodes, vandermondes, shares, strict=True)
    return tuple((vandermonde, share * g[at]) for at, vandermonde, share in groups)


@kernel()
def _blocks(
    layout: Layout, trace: Trace, vandermondes: Vandermondes, shares: Shares, g: Array
) -> Array:
    def one_part(layout: Layout, trace: Trace, *arrays: Any) -> Array:
        penalty = Penalty(misfit=misfit_terms(trace, *arrays))
        return penalty_blocks(layout, trace.nodes, trace.inverses, penalty)

    arrays = layout, trace, vandermondes, shares, spread(layout.numbering, g)
    return by_parts(layout.pattern.devices, one_part, *arrays)
