"""The Euler equations of an ideal gas, by entropy-stable flux differencing."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.checks import as_floats, concrete, located
from jaxsbp.construction.operators import Operators
from jaxsbp.equations import gas
from jaxsbp.equations.data import Datum, checked_operators, checked_state, confined, non_negative
from jaxsbp.equations.differencing import FluxDifferencing
from jaxsbp.equations.gas_boundary import (
    Edge,
    States,
    boundary_slopes,
    boundary_terms,
    local_mean,
    variables,
    wall_momentum,
)
from jaxsbp.errors import InputError
from jaxsbp.linearization import Linearization
from jaxsbp.padding import is_traced, namespace


class Euler(eqx.Module):
    """du/dt + ∇·f(u) = 0 for u = (ρ, ρv, E), with p = (γ - 1)(E - ½ρ|v|²).

    The interior and slip walls conserve mass, energy and entropy. The dissipation εJᵀBλHJw acts on
    the entropy variables w, with H = ∂u/∂w and a wave speed λ, so it can only lower the entropy.
    The far field is imposed on the waves that enter.

    Args:
        ops: The operators.
        farfield: The conservative state outside, as a constant or a function f(x, t).
            Without it every boundary is a slip wall.
        walls: The names of the slip walls.
        gamma: The ratio of specific heats.
        dissipation: ε.
    """

    ops: Operators
    differencing: FluxDifferencing
    farfield: Datum | None
    open: Bool[Array, " points"]
    gamma: Float[Array, ""]
    dissipation: Float[Array, ""]

    def __init__(
        self,
        ops: Operators,
        *,
        farfield: Any = None,
        walls: Any = (),
        gamma: Any = 1.4,
        dissipation: Any = 0.25,
    ) -> None:
        self.ops, self.differencing = checked_operators(ops), FluxDifferencing(ops)
        self.gamma = as_floats(gamma, "gamma")
        if self.gamma.ndim or not (is_traced(self.gamma) or self.gamma > 1):
            raise InputError(f"gamma must be one number above 1, not {gamma!r:.60}.")
        self.dissipation = non_negative(dissipation, "dissipation", 0)
        self.farfield = None if farfield is None else Datum(farfield, "farfield", ops.dim)
        self.open = (ops.boundary.weights != 0) & (farfield is not None)
        for name in [walls] if isinstance(walls, str) or not np.iterable(walls) else walls:
            self.open &= ~ops.boundary.on(name)
        self._outside(0.0)

    def rhs(self, t: Any, u: Any) -> States:
        """du/dt."""
        ops = self.ops
        return _rate(ops.faces, ops.mass, self.differencing, self._edge(t), self._checked(u))

    def linearized(self, t: Any, u: Any) -> Linearization:
        """Nearly d rhs / du, which speeds up Newton's method."""
        return Linearization(self.ops, *_coefficients(self.ops.faces, self._edge(t), u))

    def force(self, u: Any, name: str, t: Any = 0.0) -> Float[Array, " dim"]:
        """∮ p n on the named boundary: the momentum that the scheme passes through it."""
        wall = self.ops.boundary
        return wall.weights * wall.on(name) @ wall_momentum(self._edge(t), self._checked(u))

    @staticmethod
    def state(density: Any, velocity: Any, pressure: Any, gamma: Any = 1.4) -> Array:
        """(ρ, ρv, E), at one point or at many. The velocity's last axis has its components."""
        rho, v, p = (jnp.asarray(a, float) for a in (density, velocity, pressure))
        energy = p / (gamma - 1) + rho * (v * v).sum(axis=-1) / 2
        rho = jnp.broadcast_to(rho, energy.shape)[..., None]
        return jnp.concatenate([rho, rho * v, energy[..., None]], axis=-1)

    def pressure(self, u: Any) -> Float[Array, "..."]:
        """p, for states along the last axis."""
        u = namespace(u).asarray(u)
        return (self.gamma - 1) * (u[..., -1] - (u[..., 1:-1] ** 2).sum(axis=-1) / (2 * u[..., 0]))

    def entropy(self, u: Any) -> Float[Array, " nodes"]:
        """-ρ log(p / ρ^γ) / (γ - 1), whose integral cannot grow inside walls."""
        rho = self._checked(u)[:, 0]
        return rho * (self.gamma * jnp.log(rho) - jnp.log(self.pressure(u))) / (self.gamma - 1)

    def positive(self, u: Any) -> dict[str, Array]:
        """What must stay positive, by name. The solvers watch it."""
        return {"density": u[:, 0], "pressure": self.pressure(u)}

    def fastest_inflow(self, t: Any) -> tuple[Any, Any]:
        """The greatest wave speed of the far field at time t, and its state."""
        if (u := self._outside(t)) is None:
            return 0.0, None
        sound = (self.gamma * self.pressure(u) / u[:, 0]) ** 0.5
        speed = (u[:, 1:-1] ** 2).sum(axis=1) ** 0.5 / u[:, 0] + sound
        return speed.max() * self.open.any(), namespace(speed).asarray(u)[speed.argmax()]

    def _checked(self, u: Any) -> States:
        u = checked_state(u, (len(self.ops.mass), self.ops.dim + 2))
        self._check_positive(u, self.ops.nodes, "The state")
        return u

    def _edge(self, t: Any) -> Edge:
        return Edge(self.ops.boundary, self.open, self._outside(t), self.gamma, self.dissipation)

    def _outside(self, t: Any) -> Any:
        """The far field at every boundary point. Those on walls borrow an open one's."""
        if self.farfield is None:
            return None
        x = confined(self.ops.boundary.points, self.open)
        u = self.farfield.checked(x, t, (self.ops.dim + 2,))
        self._check_positive(u, x, "farfield")
        return u

    def _check_positive(self, u: Any, points: Array, name: str) -> None:
        if (known := concrete((u, points, self.gamma))) is None:
            return
        with np.errstate(all="ignore"):
            for quantity, values in (concrete(self.positive(known[0])) or {}).items():
                for row in np.flatnonzero(~(values > 0))[:1]:
                    raise InputError(
                        f"{name} has the {quantity} {values[row]:.3g} at {located(known[1][row])}, "
                        "which must be positive. It holds (ρ, ρv, E): see Euler.state."
                    )

    def __repr__(self) -> str:
        return f"Euler({self.ops!r})"


def _dissipation(mean: gas.Gas, jump: Array, gamma: Array) -> Array:
    """λH times a jump in w. Unlike |v| + c, this λ has a derivative where the gas is at rest."""
    speed = jnp.sqrt((mean.velocity**2).sum() + gamma / mean.beta)
    return speed * gas.state_change(mean, jump, gamma)


@jax.jit
def _rate(faces: Any, mass: Array, differencing: FluxDifferencing, edge: Edge, u: States) -> States:
    state, w = variables(u, edge.gamma)
    total = differencing.interior(partial(gas.conservative_flux, gamma=edge.gamma), state)
    total += boundary_terms(edge, differencing, state, w)
    damping = jax.vmap(_dissipation, (0, 0, None))(
        local_mean(faces, state), faces.jump(w), edge.gamma
    )
    return -(total + edge.dissipation * faces.lift(damping)) / mass[:, None]


@jax.jit
def _coefficients(faces: Any, edge: Edge, u: States) -> tuple[Array, ...]:
    gamma, axes = edge.gamma, jnp.eye(u.shape[1] - 2)
    state, w = variables(u, gamma)

    def at_node(u: Array) -> tuple[Array, Array]:
        g = gas.from_state(u, gamma)
        fluxes = jax.vmap(gas.conservative_flux, (None, None, 0, None))(g, g, axes, gamma)
        return fluxes, gas.entropy_variables(g, gamma)

    damping = jax.vmap(jax.jacfwd(_dissipation, 1), (0, None, None))
    on_faces = edge.dissipation * damping(local_mean(faces, state), w[0], gamma)
    return *jax.vmap(jax.jacfwd(at_node))(u), boundary_slopes(edge, state), on_faces
