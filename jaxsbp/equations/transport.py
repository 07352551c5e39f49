"""The terms that advection and diffusion share, as a matrix or as their action on a field."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import namespace
from jaxsbp.equations.data import Datum, check_finite, nodal_areas, safe_sqrt, sampled
from jaxsbp.errors import InputError
from jaxsbp.linalg.sparse import SparseMatrix


class Flow(NamedTuple):
    """a at the nodes, aₙ on the boundary, and ∇·a, which a uniform flow has none of."""

    velocity: Float[Array, "nodes dim"]
    normal: Float[Array, " points"]
    divergence: Float[Array, " nodes"] | None

    @staticmethod
    def of(datum: Datum, ops: Operators, t: Any) -> "Flow":
        def vectors(values: Array) -> Array:
            check_components(values.shape[1:], ops)
            return values.reshape(-1, ops.dim)

        def divergence_at(x: Array) -> Array:
            return jnp.trace(jax.jacfwd(lambda x: datum(x, t).reshape(ops.dim))(x))

        velocity, at_boundary = vectors(datum.at_nodes(ops, t)), vectors(datum.at_boundary(ops, t))
        divergence = ops.divergence(velocity) if datum.nodal(ops) else None
        if callable(datum.value):
            divergence = sampled(divergence_at, ops.nodes)
            check_finite(divergence, ops.nodes, "The divergence of velocity")
        xp = namespace(at_boundary, ops.boundary.normals)
        normal = (xp.asarray(at_boundary) * xp.asarray(ops.boundary.normals)).sum(axis=1)
        return Flow(velocity, normal, divergence)

    @property
    def speed(self) -> Float[Array, " nodes"]:
        return safe_sqrt((self.velocity**2).sum(axis=1))

    @property
    def entering(self) -> Float[Array, " points"]:
        """max(-aₙ, 0). All upwinding comes from here, so its derivatives agree where aₙ = 0."""
        return namespace(self.normal).where(self.normal >= 0, 0.0, -self.normal)


def check_components(shape: tuple[int, ...], ops: Operators) -> None:
    """Refuse a velocity that has this shape at a point, unless it is a vector."""
    if np.prod(shape) != ops.dim or len(shape) > 1:
        raise InputError(
            f"velocity must have {ops.dim} components, but has shape {shape}. Give one vector, a "
            f"function of one point, or nodal values of shape {ops.nodes.shape}."
        )


class TransportTerms(NamedTuple):
    """L = ½ (∇·a) - M⁻¹ (½ Σₖ (aₖQₖ - Qₖᵀaₖ) + RᵀBR + A + K), with Qₖ = Sₖ + ½Eₖ.

    The sum is the skew-symmetric form of the paper's (24), and A is its dissipation (15).
    `boundary`, `faces` and `nodes` weigh RᵀBR, A and the misfit K. A term that is None is left out.
    """

    boundary: Float[Array, " points"]
    nodes: Float[Array, " nodes"] | None
    faces: Float[Array, " faces"] | None = None
    flow: Flow | None = None

    @staticmethod
    def upwind(ops: Operators, flow: Flow, damping: Array, entering: Array) -> "TransportTerms":
        """Advection, with ε|a| as `damping` at the nodes, and the penalty `entering` on inflow."""
        on_nodes, on_faces = damping * nodal_areas(ops), ops.faces.local_mean(damping)
        return TransportTerms(flow.normal / 2 + entering, on_nodes, on_faces, flow)

    def matrix(self, ops: Operators, misfit: Misfit) -> SparseMatrix:
        """L."""
        boundary, flow, xp = ops.boundary, self.flow, namespace(ops.mass, ops.boundary.normals)
        total = boundary.matrix(self.boundary)
        if self.nodes is not None:
            total += misfit.matrix(self.nodes)
        if self.faces is not None:
            total += ops.faces.matrix(self.faces)
        if flow is None:
            return total.scale(rows=-1 / xp.asarray(ops.mass))
        normals = xp.asarray(boundary.normals)
        for skew, n, a in zip(ops.skew, normals.T, flow.velocity.T, strict=True):
            if flow.divergence is None:
                # The velocity then commutes with E, which drops out.
                total += skew.scale(rows=a)
            else:
                half = (skew + boundary.matrix(n / 2)).scale(rows=a / 2)
                total += half - half.T
        total = total.scale(rows=-1 / xp.asarray(ops.mass))
        return total if flow.divergence is None else total.add_diagonal(flow.divergence / 2)

    def apply(self, ops: Operators, misfit: Misfit, u: Array) -> Float[Array, "nodes ..."]:
        """L u, with no matrix."""
        parts = ops.skew, ops.boundary, ops.faces, ops.mass
        return _apply(self, *parts, misfit, u.reshape(len(u), -1)).reshape(u.shape)


@kernel()
def _apply(
    terms: TransportTerms,
    skew: tuple[SparseMatrix, ...],
    boundary: Any,
    faces: Any,
    mass: Array,
    misfit: Misfit,
    u: Float[Array, "nodes fields"],
) -> Array:
    trace, flow, rate = boundary.interpolate(u), terms.flow, jnp.zeros(())
    total = boundary.lift(terms.boundary[:, None] * trace)
    if terms.nodes is not None:
        total += misfit.apply(terms.nodes, u)
    if terms.faces is not None:
        total += faces.lift(terms.faces[:, None] * faces.jump(u))
    if flow is not None:
        for matrix, n, a in zip(skew, boundary.normals.T, flow.velocity.T, strict=True):
            n, a = n[:, None], a[:, None]
            if flow.divergence is None:
                total += a * (matrix @ u)
            else:
                total += a * (matrix @ u + boundary.lift(n * trace) / 2) / 2
                total += (matrix @ (a * u) - boundary.lift(n * boundary.interpolate(a * u)) / 2) / 2
        if flow.divergence is not None:
            rate = flow.divergence[:, None] * u / 2
    return rate - total / mass[:, None]
