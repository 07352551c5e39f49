"""Burgers' equation, by entropy-stable flux differencing."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.checks import as_floats
from jaxsbp.construction.operators import Operators
from jaxsbp.equations.data import Datum, checked_operators, checked_state, non_negative, root
from jaxsbp.equations.differencing import FluxDifferencing
from jaxsbp.errors import InputError
from jaxsbp.linearization import Linearization


class Burgers(eqx.Module):
    """du/dt + d·∇(u²/2) = s, with u = g where the characteristics enter.

    The flux F(a, b, n) = d·n (a² + ab + b²) / 6 conserves the entropy ½uᵀMu. The boundary has
    Godunov's flux, and the dissipation is εA with each face's term times the wave speed |d||u|.

    Args:
        ops: The operators.
        direction: d, a constant vector.
        inflow: g, as a constant or a function f(x, t).
        source: s, likewise.
        dissipation: ε.
    """

    ops: Operators
    differencing: FluxDifferencing
    direction: Float[Array, " dim"]
    inflow: Datum
    source: Datum
    dissipation: Float[Array, ""]

    def __init__(
        self,
        ops: Operators,
        direction: Any,
        *,
        inflow: Any = 0.0,
        source: Any = 0.0,
        dissipation: Any = 0.25,
    ) -> None:
        self.ops, self.differencing = checked_operators(ops), FluxDifferencing(ops)
        direction = as_floats(direction, "direction")
        if direction.size != ops.dim or direction.ndim > 1:
            raise InputError(
                f"direction must have {ops.dim} components, but has shape {direction.shape}."
            )
        self.direction = direction.reshape(ops.dim)
        self.inflow = Datum(inflow, "inflow", ops.dim)
        self.source = Datum(source, "source", ops.dim)
        self.dissipation = non_negative(dissipation, "dissipation", 0)

    def rhs(self, t: Any, u: Any) -> Float[Array, " nodes"]:
        """du/dt."""
        ops = self.ops
        g, s = self.inflow.checked(ops.boundary.points, t), self.source.checked(ops.nodes, t)
        arrays = self.direction, self.dissipation, checked_state(u, ops.mass.shape), g, s
        return _rate(ops.boundary, ops.faces, ops.mass, self.differencing, *arrays)

    def linearized(self, t: Any, u: Any) -> Linearization:
        """Nearly d rhs / du, which speeds up Newton's method."""
        wall, faces = self.ops.boundary, self.ops.faces
        entering = jnp.maximum(-wall.interpolate(u) * (wall.normals @ self.direction), 0)
        speed = _wave_speed(faces, self.direction, u)
        parts = jnp.outer(u, self.direction), jnp.ones_like(u), entering, self.dissipation * speed
        return Linearization(self.ops, *(part[..., None, None] for part in parts))

    def fastest_inflow(self, t: Any) -> tuple[Any, Any]:
        """The greatest speed of a wave that enters at time t, and its state."""
        wall = self.ops.boundary
        g = self.inflow.checked(wall.points, t)
        g = g * (g * (wall.normals @ self.direction) < 0)
        return abs(g).max() * jnp.linalg.norm(self.direction), g[abs(g).argmax()]

    def __repr__(self) -> str:
        return f"Burgers({self.ops!r})"


def _wave_speed(faces: Any, direction: Array, u: Array) -> Float[Array, " faces"]:
    return root(direction @ direction * faces.local_mean(u**2))


@jax.jit
def _rate(
    wall: Any,
    faces: Any,
    mass: Array,
    differencing: FluxDifferencing,
    direction: Array,
    dissipation: Array,
    u: Array,
    g: Array,
    s: Array,
) -> Array:
    def flux(a: Array, b: Array, normal: Array) -> Array:
        return (direction * normal).sum() * (a * a + a * b + b * b) / 6

    trace, slope = wall.interpolate(u), wall.normals @ direction
    leaving, entering = jnp.where(slope * trace > 0, trace, 0), jnp.where(slope * g < 0, g, 0)
    godunov = slope * jnp.maximum(leaving**2, entering**2) / 2
    speed = _wave_speed(faces, direction, u)
    total = differencing.interior(flux, u) + differencing.boundary(flux, u, trace, wall.normals)
    total += wall.lift(godunov) + faces.lift(dissipation * speed * faces.jump(u))
    return s - total / mass
