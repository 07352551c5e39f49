"""Flux differencing (Fisher and Carpenter 2013), with a boundary that has no nodes (Chan 2018)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsbp.construction.operators import Operators
from jaxsbp.core.numbering import Numbering, collected, devices_in, renumbered, shifted, spread
from jaxsbp.core.padding import pad, trim
from jaxsbp.core.shards import by_parts, replicate
from jaxsbp.equations.data import or_first
from jaxsbp.equations.entries import BoundaryEntries, SkewRows, boundary_entries, skew_rows
from jaxsbp.linalg.pattern import BLOCK, Pattern
from jaxsbp.linalg.sparse import warn_of_listing
from jaxsbp.linalg.strips import IN_BOUNDS

# The strips go in a loop of this many steps. With no loop, XLA computes a node's state anew for
# each of its entries, and each flux anew for each sum.
BATCHES = 4

Flux = Callable[[Any, Any, Float[Array, " dim"]], Array]


class FluxDifferencing(eqx.Module):
    """The divergence of a nonlinear flux f, in a form that conserves an entropy.

    It needs a two-point flux F(a, b, n), which is symmetric in the states a and b, is linear in the
    vector n, and has F(u, u, n) = f(u)·n. Then

        M ∇·f ≈ interior(F, u) + boundary(F, u, ũ, n) + RᵀB f*,

    where ũ is the state on the boundary and f* the numerical flux through it. The sum is
    conservative. If F conserves an entropy with variables w, and w(ũ) = Rw, then only f* changes
    that entropy. A state is any pytree whose leaves have a row for each node, or for each boundary
    point.

    Args:
        ops: The operators.

    Example:
        For f = (u, 0) and the mean of two states as F, this is the derivative along x.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> def flux(a, b, n):
        ...     return n[0] * (a + b) / 2
        >>> sums, u, n = sbp.FluxDifferencing(ops), nodes[:, 0] ** 2, ops.boundary.normals
        >>> trace = ops.boundary.interpolate(u)
        >>> total = sums.interior(flux, u) + sums.boundary(flux, u, trace, n)
        >>> total += ops.boundary.lift(n[:, 0] * trace)
        >>> bool(abs(total / ops.mass - 2 * nodes[:, 0]).max() < 1e-9)
        True
    """

    weights: Float[Array, " points"]
    _rows: SkewRows
    _entries: BoundaryEntries
    _pattern: Pattern | None
    _numbering: Numbering | None

    def __init__(self, ops: Operators) -> None:
        self.weights, self._rows, self._entries = (
            ops.boundary.weights,
            skew_rows(ops),
            boundary_entries(ops),
        )
        self._numbering = ops.boundary._trace.numbering
        self._pattern = None if self._numbering is None else ops.skew[0].pattern

    @property
    def pairs(self) -> tuple[Int[Array, " pairs"], Int[Array, " pairs"], Float[Array, "pairs dim"]]:
        """i, j and Sᵢⱼ above the diagonal. Padding has value 0, and may repeat any position."""
        nodes, columns, skew, _ = self._rows
        if (pattern := self._pattern) is not None:
            warn_of_listing(pattern)
            numbers = pattern.at_columns(pattern.order).reshape(-1, BLOCK * pattern.halo.end)  # type: ignore[union-attr]
            numbers, nodes, columns, skew = replicate((numbers, *self._rows[:3]), pattern.devices)
            nodes, columns = (renumbered(numbers, local) for local in (nodes, columns))
        i, j = (
            a.ravel() for a in jnp.broadcast_arrays(nodes[:, None, :, None], columns[:, :, None])
        )
        return i, j, jnp.stack([(i < j) * s.ravel() for s in skew], axis=1)

    @property
    def trace(self) -> tuple[Int[Array, " nnz"], Int[Array, " nnz"], Float[Array, " nnz"]]:
        """The points, nodes and values of R, with padding likewise."""
        if (devices := devices_in(self._numbering)) is None:
            return self._entries[:3]
        warn_of_listing(self._numbering)
        numbering, (points, nodes, values) = replicate(
            (self._numbering, self._entries[:3]), devices
        )
        points = shifted(points, devices.size, len(self.weights) // devices.size)
        return points, numbering.in_user_numbers(nodes), values

    def interior(self, flux: Flux, state: Any) -> Float[Array, "nodes ..."]:
        """2 Σⱼ F(uᵢ, uⱼ, Sᵢⱼ), row by row. Each pair is met twice, and so no sum is scattered.

        Args:
            flux: F, for one pair of states and one vector.
            state: u, at the nodes.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> x = ops.nodes[:, 0]
            >>> total = sbp.FluxDifferencing(ops).interior(lambda a, b, n: n[0] * a * b, x)
            >>> bool(abs(total.sum()).max() < 1e-9)
            True
        """
        if (pattern := self._pattern) is None:
            return _interior(self._rows, state, flux)
        near = jax.tree.map(
            lambda a: pattern.at_columns(pattern.to_inner_order(_filled(a, pattern))), state
        )
        total = by_parts(pattern.devices, partial(_interior, flux=flux), self._rows, near)
        return trim(pattern.to_user_order(total), len(jax.tree.leaves(state)[0]))

    def boundary(
        self, flux: Flux, state: Any, outer: Any, normals: Array, *, centred: bool = True
    ) -> Float[Array, "nodes ..."]:
        """Σ_q B_q R_qi (F_qi - Σⱼ R_qj F_qj), with F_qi = F(uᵢ, ũ_q, n_q).

        This stands for E ∘ F, since E is not diagonal.

        Args:
            flux: F, for one pair of states and one vector.
            state: u, at the nodes.
            outer: ũ, at the boundary's points.
            normals: n, at the boundary's points.
            centred: Whether to subtract the inner sum.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> sums, x, n = sbp.FluxDifferencing(ops), ops.nodes[:, 0], ops.boundary.normals
            >>> trace = ops.boundary.interpolate(x)
            >>> total = sums.boundary(lambda a, b, n: n[0] * a * b, x, trace, n)
            >>> bool(abs(total.sum()).max() < 1e-9)
            True
        """

        def one_part(entries: BoundaryEntries, state: Any, outer: Any, normals: Array) -> Array:
            point, node, _, to_points, to_nodes = entries
            f = jax.vmap(flux)(_rows(state, node), _rows(outer, point), _rows(normals, point))
            return to_nodes(f - _rows(to_points(f), point) if centred else f)

        if (numbering := self._numbering) is None:
            return one_part(self._entries, state, outer, normals)
        near = jax.tree.map(lambda a: spread(numbering, _filled(a, numbering)), state)
        total = by_parts(numbering.devices, one_part, self._entries, near, outer, normals)
        return collected(numbering, total, len(jax.tree.leaves(state)[0]))


def _filled(field: Any, numbering: Numbering) -> Array:
    size = len(numbering.order)
    return or_first(jnp.arange(size) < len(field), pad(field, size))


def _interior(rows: SkewRows, state: Any, flux: Flux) -> Float[Array, "nodes ..."]:
    def of_strip(nodes: Array, columns: Array, skew: tuple[Array, ...]) -> Array:
        of_block = jax.vmap(jax.vmap(flux, (None, 0, 0)), (0, None, 0))
        arguments = _rows(state, nodes), _rows(state, columns), jnp.stack(skew, axis=-1)
        return jax.vmap(of_block, (None, 0, 0))(*arguments).sum(axis=(0, 2))

    sums = _in_batches(jax.vmap(of_strip), list(rows[:3]))
    return 2 * rows.total(sums.reshape(-1, *sums.shape[2:]))


def _in_batches(function: Callable[..., Array], arrays: list[Any]) -> Array:
    """`function` of the arrays' rows, in a loop.

    A step stores the result of the step before. XLA would otherwise fuse the work into the store,
    which it runs on one thread.
    """
    steps = math.gcd(len(arrays[0]), BATCHES)
    size = len(arrays[0]) // steps

    def batch(step: Any) -> Array:
        rows = partial(jax.lax.dynamic_slice_in_dim, start_index=step * size, slice_size=size)
        return function(*jax.tree.map(rows, arrays))

    first = jnp.zeros_like(jax.eval_shape(batch, 0))
    last, earlier = jax.lax.scan(lambda done, step: (batch(step), done), first, jnp.arange(steps))
    return jnp.concatenate([*earlier[1:], last])


def _rows(state: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a).at[index].get(**IN_BOUNDS), state)
