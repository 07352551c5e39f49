"""Flux differencing (Fisher and Carpenter 2013), with a boundary that has no nodes (Chan 2018)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsbp.construction.operators import Operators
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced
from jaxsbp.core.sizes import MAX_OVERALLOCATED_NODES

# The sizes that a list of pairs may have on small clouds, which then share their kernels.
SIZES = 8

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

    pairs: tuple[Int[Array, " pairs"], Int[Array, " pairs"], Float[Array, "pairs dim"]]
    trace: tuple[Int[Array, " entries"], Int[Array, " entries"], Float[Array, " entries"]]
    weights: Float[Array, " points"]

    def __init__(self, ops: Operators) -> None:
        spare = len(ops.mass) <= MAX_OVERALLOCATED_NODES
        self.pairs, self.weights = _without_zeros(spare, *ops.pairs), ops.boundary.weights
        point, node, value = ops.boundary.entries()
        self.trace = _without_zeros(spare, point, node, _where_weighted(value, point, self.weights))

    def interior(self, flux: Flux, state: Any) -> Float[Array, "nodes ..."]:
        """2 Σⱼ F(uᵢ, uⱼ, Sᵢⱼ), from one flux for each pair.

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
        i, j, skew = self.pairs
        f = jax.vmap(flux)(_rows(state, i), _rows(state, j), skew)
        return 2 * _zeros(state, f).at[i].add(f).at[j].add(-f)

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
        point, node, value = self.trace
        f = jax.vmap(flux)(_rows(state, node), _rows(outer, point), normals[point])
        if centred:
            f -= _zeros(outer, f).at[point].add((value * f.T).T)[point]
        return _zeros(state, f).at[node].add((self.weights[point] * value * f.T).T)


@kernel()
def _where_weighted(value: Array, point: Array, weights: Array) -> Array:
    return value * (weights != 0)[point]


def _without_zeros(spare: bool, rows: Any, columns: Any, values: Any) -> Any:
    """With `spare`, as many zeros stay as give the entries one of a few sizes."""
    if is_traced(rows, values):
        return rows, columns, values
    kept: Any = np.asarray(values).reshape(len(rows), -1).any(axis=1)
    if spare:
        kept[np.flatnonzero(~kept)[: -kept.sum() % (len(kept) // SIZES + 1)]] = True
    return jax.device_put(tuple(np.asarray(a)[kept] for a in (rows, columns, values)))


def _rows(state: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a)[index], state)


def _zeros(state: Any, like: Array) -> Array:
    return jnp.zeros((len(jax.tree.leaves(state)[0]), *like.shape[1:]))
