"""Linear advection in the energy-stable, skew-symmetric form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.checks import as_field
from jaxsbp.construction.operators import Operators
from jaxsbp.equations.data import (
    Datum,
    check_finite,
    checked_operators,
    columns,
    non_negative,
    root,
    sampled,
)
from jaxsbp.errors import InputError
from jaxsbp.padding import namespace
from jaxsbp.sparse import SparseMatrix


class Advection(eqx.Module):
    """du/dt + a·∇u = s, with u = g where the flow enters. With Qₖ = Sₖ + ½Eₖ,

        M du/dt = -½ Σₖ (aₖQₖ - Qₖᵀaₖ) u + ½ M (∇·a) u - RᵀB (½|aₙ| Ru + min(aₙ, 0) g) - εAu + Ms.

    Args:
        ops: The operators.
        velocity: a, as a constant vector or a function f(x).
        inflow: g, as a constant or a function f(x, t).
        source: s, likewise.
        dissipation: ε.
        speed: What multiplies each face's term of A in place of |a|: a constant or f(x).
    """

    ops: Operators
    matrix: SparseMatrix
    entering: Float[Array, " points"]
    inflow: Datum
    source: Datum
    steady_load: Float[Array, "nodes ..."] | None

    linear = True

    def __init__(
        self,
        ops: Operators,
        velocity: Any,
        *,
        inflow: Any = 0.0,
        source: Any = 0.0,
        dissipation: Any = 0.25,
        speed: Any = None,
    ) -> None:
        self.ops = checked_operators(ops)
        self.inflow = Datum(inflow, "inflow", ops.dim)
        self.source = Datum(source, "source", ops.dim)
        field = Datum(velocity, "velocity", ops.dim, timed=False)
        wall, faces = ops.boundary, ops.faces

        def a(x: Array) -> Array:
            if (value := field(x)).size != ops.dim or value.ndim > 1:
                raise InputError(
                    f"velocity must have {ops.dim} components, but has shape {value.shape}."
                )
            return value.reshape(ops.dim)

        at_nodes, at_wall, at_faces = (
            sampled(a, x, "velocity") for x in (ops.nodes, wall.points, faces.points)
        )
        xp = namespace(at_nodes, at_wall, at_faces, ops.mass, wall.normals)
        normals = xp.asarray(wall.normals)
        normal_speed = (at_wall * normals).sum(axis=1)
        if speed is None:
            speed = root((at_faces**2).sum(axis=1))
        else:
            speed = non_negative(
                Datum(speed, "speed", ops.dim, timed=False).at(faces.points), "speed", 1
            )
        matrix = wall.matrix(abs(normal_speed) / 2)
        matrix += faces.matrix(non_negative(dissipation, "dissipation", 0) * speed)
        for skew, normal, a_k in zip(ops.skew, normals.T, at_nodes.T, strict=True):
            if field.constant:
                # The velocity then commutes with E, which drops out.
                matrix += skew.scale(rows=a_k)
            else:
                half = (skew + wall.matrix(normal / 2)).scale(rows=a_k / 2)
                matrix += half - half.T
        matrix = matrix.scale(rows=-1 / xp.asarray(ops.mass))
        if not field.constant:
            spreading = sampled(
                lambda x: jnp.trace(jax.jacfwd(a)(x)) / 2, ops.nodes, "The divergence of velocity"
            )
            matrix = matrix.add_diagonal(spreading)
        self.matrix, self.entering = matrix, xp.maximum(-normal_speed, 0)
        self.steady_load = None
        if self.inflow.constant and self.source.constant:
            self.steady_load = self.load(0.0)

    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        """du/dt."""
        u = as_field(u, len(self.ops.mass), "u", "node")
        product, load = self.matrix @ u, self.load(t)
        xp = namespace(product, load)
        load = columns(xp.asarray(load), u, "The inflow or source")
        return jax.device_put(xp.asarray(product) + load)

    def jacobian(self, t: Any, u: Any) -> SparseMatrix:
        """d rhs / du, which depends on neither t nor u."""
        return self.matrix

    def load(self, t: Any) -> Float[Array, "nodes ..."]:
        """rhs(t, 0): what the inflow and the source add to du/dt."""
        if self.steady_load is not None:
            return self.steady_load
        ops = self.ops
        g, s = self.inflow.at(ops.boundary.points, t), self.source.at(ops.nodes, t)
        xp = namespace(g, s, self.entering, ops.mass)
        # Data need not exist where the flow leaves.
        g = (xp.where(self.entering > 0, g.T, 0.0) * self.entering).T
        check_finite(g, ops.boundary.points, "inflow")
        check_finite(s, ops.nodes, "source")
        lifted = (xp.asarray(ops.boundary.lift(g)).T / xp.asarray(ops.mass)).T
        widest = max(lifted, s, key=np.ndim)
        return columns(lifted, widest, "inflow") + columns(s, widest, "source")

    def __repr__(self) -> str:
        return f"Advection({self.ops!r})"
