"""The terms of Nitsche's method, for second derivatives with weak boundary values.

χ marks what is fixed at each point of the boundary. It is 0 or 1, or a projection on the fields.
These functions are parts of kernels, and take operators at their padded size.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.small import inverse
from jaxsbp.cutcells.integrals import length
from jaxsbp.equations.data import nodal_metric
from jaxsbp.linalg.sparse import SparseMatrix


def fixed_part(chi: Array, values: Float[Array, "points ..."]) -> Float[Array, "points ..."]:
    """χ times the values."""
    return (values.T * chi).T if chi.ndim == 1 else (chi * values[:, None]).sum(axis=2)


def weak_gradient(
    ops: Operators, chi: Array, u: Array | None, g: Any
) -> Float[Array, "nodes ... dim"]:
    """Du - M⁻¹RᵀBN(χRu - g), where g = χg. With no u, it is the part that comes from g."""
    boundary = ops.boundary
    if u is not None:
        trace = boundary.interpolate(u)
        g += trace / 2 - fixed_part(chi, trace)
    total = boundary.lift(jnp.einsum("p...,pa->p...a", g, boundary.normals))
    if u is not None:
        total += jnp.stack([skew @ u for skew in ops.skew], axis=-1)
    return (total.T / ops.mass).T


def weak_divergence(ops: Operators, chi: Array, q: Array) -> Float[Array, "nodes ..."]:
    """-M⁻¹GᵀMq, for the matrix G of `weak_gradient`. It lets no flux pass where χ = 0."""
    outward = normal_part(ops, q)
    on_boundary = ops.boundary.lift(fixed_part(chi, outward) - outward / 2)
    return (sum((s @ q[..., axis] for axis, s in enumerate(ops.skew)), on_boundary).T / ops.mass).T


def gradient_matrices(ops: Operators, chi: Float[Array, " points"]) -> list[SparseMatrix]:
    """MG for each axis."""
    normals = ops.boundary.normals.T * (0.5 - chi)
    return [skew + ops.boundary.matrix(n) for skew, n in zip(ops.skew, normals, strict=True)]


def second_derivatives(
    ops: Operators, weak: list[SparseMatrix], k: Float[Array, "nodes dim dim"]
) -> tuple[tuple[SparseMatrix, SparseMatrix], ...]:
    """The factors of -M⁻¹GᵀMkG, from the `gradient_matrices`."""
    factors = []
    for axis, mg in enumerate(weak):
        flux = [other.scale(rows=k[:, axis, to] / ops.mass) for to, other in enumerate(weak)]
        factors.append((mg.T.scale(rows=-1 / ops.mass), sum(flux[1:], flux[0])))
    return tuple(factors)


def normal_part(ops: Operators, q: Array) -> Float[Array, "points ..."]:
    """n·Rq."""
    return jnp.einsum("p...a,pa->p...", ops.boundary.interpolate(q), ops.boundary.normals)


def diffusive_speed(k: Float[Array, "... dim dim"], metric: Any, h: Array) -> Float[Array, "..."]:
    """The mean of k in the coordinates in which the cloud is even, over the spacing."""
    k = k if metric is None else metric @ k @ metric
    return jnp.trace(k, axis1=-2, axis2=-1) / k.shape[-1] / h


def boundary_penalty(ops: Operators, speed: Array) -> Float[Array, "points ..."]:
    """σ, for a speed at the nodes that is measured in the cloud's metric."""
    return (ops.boundary.local_mean(speed).T * boundary_shrink(ops)).T


def boundary_shrink(ops: Operators) -> Any:
    """|nG⁻¹|: the spacing across the boundary, over the longest one there."""
    if (metric := nodal_metric(ops)) is None:
        return 1.0
    return length((ops.boundary.normals[:, None] @ ops.boundary.local_mean(inverse(metric)))[:, 0])
