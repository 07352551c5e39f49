"""The terms that advection and diffusion share, as a matrix or as their action on a field."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.construction.penalties import penalty_matrix
from jaxsbp.core.compilation import rowwise
from jaxsbp.core.padding import namespace
from jaxsbp.equations.data import (
    Datum,
    across_faces,
    check_finite,
    nodal_areas,
    nodal_metric,
    safe_sqrt,
    sampled,
)
from jaxsbp.equations.padded import padded_field
from jaxsbp.errors import InputError
from jaxsbp.linalg.sparse import SparseMatrix


class Flow(NamedTuple):
    """a at the padded nodes, aₙ on the boundary, and ∇·a, which a uniform flow has none of."""

    velocity: Float[Array, "nodes dim"]
    normal: Float[Array, " points"]
    divergence: Float[Array, " nodes"] | None

    @staticmethod
    def of(datum: Datum, ops: Operators, t: Any) -> "Flow":
        def vectors(values: Array) -> Array:
            check_components(values.shape[1:], ops)
            return values if values.ndim == 2 else values[:, None]

        def divergence_at(x: Array) -> Array:
            return jnp.trace(jax.jacfwd(lambda x: datum(x, t).reshape(ops.dim))(x))

        velocity, at_boundary = vectors(datum.at_nodes(ops, t)), vectors(datum.at_boundary(ops, t))
        divergence = ops.divergence(velocity) if datum.nodal(ops) else None
        if callable(datum.value):
            divergence = sampled(divergence_at, ops.nodes)
            check_finite(divergence, ops.nodes, "The divergence of velocity")
        normal = _normal_part(at_boundary, ops.boundary.normals)
        velocity, divergence = jax.tree.map(partial(padded_field, ops), (velocity, divergence))
        return Flow(velocity, normal, divergence)

    @property
    def speed(self) -> Float[Array, " nodes"]:
        return safe_sqrt((namespace(self.velocity).asarray(self.velocity) ** 2).sum(axis=1))

    def speed_on(self, ops: Operators) -> Float[Array, " nodes"]:
        """|aG|, for the metric G in which the cloud is even. Across a layer it is the greater."""
        if (metric := nodal_metric(ops)) is None:
            return self.speed
        return self._replace(velocity=(self.velocity[:, None] @ metric)[:, 0]).speed

    @property
    def entering(self) -> Float[Array, " points"]:
        """max(-aₙ, 0). All upwinding comes from here, so its derivatives agree where aₙ = 0."""
        xp = namespace(self.normal)
        normal = xp.asarray(self.normal)
        return xp.where(normal >= 0, 0.0, -normal)


@rowwise
def _normal_part(vectors: Array, normals: Array) -> Array:
    return (vectors * normals).sum(axis=1)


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
    These methods are parts of kernels, and take operators at their padded size.
    """

    boundary: Float[Array, " points"]
    nodes: Float[Array, " nodes"] | None
    faces: Float[Array, " faces"] | None = None
    flow: Flow | None = None

    @staticmethod
    def upwind(ops: Operators, flow: Flow, damping: Array, entering: Array) -> "TransportTerms":
        """Advection, with ε|aG| as `damping` at the nodes, and the penalty `entering` on inflow."""
        on_nodes, on_faces = damping * nodal_areas(ops), ops.faces.local_mean(damping)
        on_faces = across_faces(ops.faces, on_faces)
        return TransportTerms(flow.normal / 2 + entering, on_nodes, on_faces, flow)

    def matrix(self, ops: Operators, misfit: Misfit) -> SparseMatrix:
        """L."""
        boundary, flow = ops.boundary, self.flow
        total = penalty_matrix(ops, misfit, self.boundary, self.faces, self.nodes)
        if flow is None:
            return total.scale(rows=-1 / ops.mass)
        for skew, n, a in zip(ops.skew, boundary.normals.T, flow.velocity.T, strict=True):
            if flow.divergence is None:
                # The velocity then commutes with E, which drops out.
                total += skew * a[0]
            else:
                half = (skew + boundary.matrix(n / 2)).scale(rows=a / 2)
                total += half - half.T
        total = total.scale(rows=-1 / ops.mass)
        return total if flow.divergence is None else total.add_diagonal(flow.divergence / 2)

    def apply(self, ops: Operators, misfit: Misfit, u: Array) -> Float[Array, "nodes ..."]:
        """L u, with no matrix."""
        boundary, faces, flow, shape = ops.boundary, ops.faces, self.flow, u.shape
        u = u.reshape(len(u), -1)
        trace, total = boundary.interpolate(u), jnp.zeros_like(u)
        on_boundary = self.boundary[:, None] * trace
        if self.nodes is not None:
            total += misfit.apply(self.nodes, u)
        if self.faces is not None:
            total += faces.lift(self.faces[:, None] * faces.jump(u))
        if flow is not None:
            for skew, n, a in zip(ops.skew, boundary.normals.T, flow.velocity.T, strict=True):
                n, a = n[:, None], a[:, None]
                if flow.divergence is None:
                    total += a * (skew @ u)
                else:
                    total += (a * (skew @ u + boundary.lift(n * trace) / 2) + skew @ (a * u)) / 2
                    on_boundary -= n * boundary.interpolate(a * u) / 4
            if flow.divergence is not None:
                total -= (ops.mass * flow.divergence)[:, None] * u / 2
        return (-(total + boundary.lift(on_boundary)) / ops.mass[:, None]).reshape(shape)
