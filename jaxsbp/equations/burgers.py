"""Burgers' equation, by entropy-stable flux differencing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats
from jaxsbp.equations.data import (
    Datum,
    checked_operators,
    checked_state,
    nodal_areas,
    non_negative,
    root,
)
from jaxsbp.equations.differencing import FluxDifferencing
from jaxsbp.equations.linearization import Linearization
from jaxsbp.equations.problem import Equation
from jaxsbp.equations.storage import stored
from jaxsbp.errors import InputError


class Scheme(NamedTuple):
    """The checked coefficients, and the operators' parts. `areas` are h^(d-1) at the nodes."""

    direction: Float[Array, " dim"]
    dissipation: Float[Array, ""]
    differencing: FluxDifferencing
    misfit: Misfit
    areas: Float[Array, " nodes"]


class Burgers(Equation):
    """du/dt + d·∇(u²/2) = s, with u = g where the characteristics enter.

    The flux F(a, b, n) = d·n (a² + ab + b²) / 6 conserves the entropy ½uᵀMu. The boundary has
    Godunov's flux, and the dissipation is that of `Advection`, with the wave speed |d||u|.

    Args:
        ops: The operators.
        direction: d, a constant vector.
        inflow: g, as a constant, nodal values or a function f(x, t).
        source: s, likewise.
        dissipation: ε.
    """

    direction: Float[Array, " dim"]
    inflow: Any
    source: Any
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
        self.ops, self.direction = checked_operators(ops), as_floats(direction, "direction")
        self.inflow = stored(inflow, "inflow", ops.dim)
        self.source = stored(source, "source", ops.dim)
        self.dissipation = as_floats(dissipation, "dissipation")
        self._keep(self._derive(assemble=True))

    @property
    def differencing(self) -> FluxDifferencing:
        return self._derived().differencing

    def rhs(self, t: Any, u: Any) -> Float[Array, " nodes"]:
        """du/dt."""
        ops, u = self.ops, checked_state(u, self.ops.mass.shape)
        data = self._inflow(t), self._source(t)
        return _rate(ops.boundary, ops.faces, ops.mass, self._derived(), u, *data)

    def linearized(self, t: Any, u: Any) -> Linearization:
        """Nearly d rhs / du, which speeds up Newton's method."""
        wall, scheme = self.ops.boundary, self._derived()
        entering = jnp.maximum(-wall.interpolate(u) * (wall.normals @ scheme.direction), 0)
        on_faces, on_nodes = _damping(self.ops.faces, scheme, u)
        flux, same, wall_part, face_part = (
            part[..., None, None]
            for part in (jnp.outer(u, scheme.direction), jnp.ones_like(u), entering, on_faces)
        )
        misfit = scheme.misfit.matrix(on_nodes)
        return Linearization(self.ops, flux, same, wall_part, face_part, misfit=misfit)

    def fastest_inflow(self, t: Any) -> tuple[Any, Any]:
        """The greatest speed of a wave that enters at time t, and its state."""
        g, direction = self._inflow(t), self._derived().direction
        g = jnp.where(g * (self.ops.boundary.normals @ direction) >= 0, 0.0, g)
        return abs(g).max() * jnp.linalg.norm(direction), g[abs(g).argmax()]

    def check(self) -> None:
        """Raise the error that a transformation turned into NaN. The data are taken at t = 0."""
        self._derive(assemble=False), self._inflow(0.0), self._source(0.0)

    def _derive(self, assemble: bool) -> Scheme:
        ops, direction = checked_operators(self.ops), as_floats(self.direction, "direction")
        if direction.size != ops.dim or direction.ndim > 1:
            raise InputError(
                f"direction must have {ops.dim} components, but has shape {direction.shape}."
            )
        constants = direction.reshape(ops.dim), non_negative(self.dissipation, "dissipation", 0)
        return Scheme(*constants, FluxDifferencing(ops), ops.misfit, nodal_areas(ops))

    def _inflow(self, t: Any) -> Float[Array, " points"]:
        datum = Datum(self.inflow, "inflow", self.ops.dim)
        return datum.shaped(datum.at_boundary(self.ops, t), ())

    def _source(self, t: Any) -> Float[Array, " nodes"]:
        datum = Datum(self.source, "source", self.ops.dim)
        return datum.shaped(datum.at_nodes(self.ops, t), ())


def _damping(faces: Any, scheme: Scheme, u: Array) -> tuple[Array, Array]:
    """The weights of A and of K. A mean of u² keeps them smooth where u changes its sign."""
    square = scheme.direction @ scheme.direction
    speeds = root(square * faces.local_mean(u**2)), root(square * scheme.misfit.local_mean(u**2))
    return scheme.dissipation * speeds[0], scheme.dissipation * speeds[1] * scheme.areas


@jax.jit
def _rate(
    wall: Any, faces: Any, mass: Array, scheme: Scheme, u: Array, g: Array, s: Array
) -> Array:
    direction, differencing = scheme.direction, scheme.differencing

    def flux(a: Array, b: Array, normal: Array) -> Array:
        return (direction * normal).sum() * (a * a + a * b + b * b) / 6

    trace, slope = wall.interpolate(u), wall.normals @ direction
    # A wave that runs along the boundary counts as leaving, so the flux is linear in the slope.
    leaving, entering = jnp.where(slope * trace < 0, 0, trace), jnp.where(slope * g >= 0, 0, g)
    # The derivative of `maximum` tests its result for equality, which a fused kernel may round off.
    godunov = slope * jnp.where(leaving**2 >= entering**2, leaving, entering) ** 2 / 2
    on_faces, on_nodes = _damping(faces, scheme, u)
    total = differencing.interior(flux, u) + differencing.boundary(flux, u, trace, wall.normals)
    total += wall.lift(godunov) + faces.lift(on_faces * faces.jump(u))
    return s - (total + scheme.misfit.apply(on_nodes, u)) / mass
