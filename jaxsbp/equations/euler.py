"""The Euler equations of an ideal gas, by entropy-stable flux differencing."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats, concrete, located, nan_unless
from jaxsbp.core.padding import namespace
from jaxsbp.equations import gas
from jaxsbp.equations.data import (
    Datum,
    checked_operators,
    checked_state,
    confined,
    nodal_areas,
    non_negative,
)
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
from jaxsbp.equations.linearization import Linearization
from jaxsbp.equations.problem import Equation
from jaxsbp.equations.storage import stored
from jaxsbp.errors import InputError


class Scheme(NamedTuple):
    """The checked constants, the far field's points, and the operators' parts.

    `areas` are h^(d-1) at the nodes.
    """

    gamma: Float[Array, ""]
    dissipation: Float[Array, ""]
    open: Bool[Array, " points"]
    differencing: FluxDifferencing
    misfit: Misfit
    areas: Float[Array, " nodes"]


class Euler(Equation):
    """du/dt + ∇·f(u) = 0 for u = (ρ, ρv, E), with p = (γ - 1)(E - ½ρ|v|²).

    The interior and slip walls conserve mass, energy and entropy. The dissipation of `Advection`
    acts on the entropy variables w, with the weight λH, where H = ∂u/∂w and λ is a wave speed.
    So it can only lower the entropy. The far field is imposed on the waves that enter.

    Args:
        ops: The operators.
        farfield: The conservative state outside, as a constant or a function f(x, t).
            Without it every boundary is a slip wall.
        walls: The names of the slip walls.
        gamma: The ratio of specific heats.
        dissipation: ε.
    """

    farfield: Any
    walls: tuple[str, ...] = eqx.field(static=True)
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
        self.ops = checked_operators(ops)
        self.farfield = None if farfield is None else stored(farfield, "farfield", ops.dim)
        self.walls = (walls,) if isinstance(walls, str) or not np.iterable(walls) else tuple(walls)
        self.gamma = as_floats(gamma, "gamma")
        self.dissipation = as_floats(dissipation, "dissipation")
        self._keep(self._derive(assemble=True))
        self._outside(0.0)

    @property
    def differencing(self) -> FluxDifferencing:
        return self._derived().differencing

    @property
    def open(self) -> Bool[Array, " points"]:
        """Which boundary points meet the far field."""
        return self._derived().open

    def rhs(self, t: Any, u: Any) -> States:
        """du/dt."""
        ops = self.ops
        return _rate(ops.faces, ops.mass, self._derived(), self._edge(t), self._checked(u))

    def linearized(self, t: Any, u: Any) -> Linearization:
        """Nearly d rhs / du, which speeds up Newton's method."""
        scheme = self._derived()
        flux, to_w, wall, faces, nodes = _coefficients(self.ops.faces, scheme, self._edge(t), u)
        return Linearization(self.ops, flux, to_w, wall, faces, misfit=scheme.misfit.matrix(nodes))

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

    def check(self) -> None:
        """Raise the error that a transformation turned into NaN. The data are taken at t = 0."""
        self._derive(assemble=False), self._outside(0.0)

    def _derive(self, assemble: bool) -> Scheme:
        ops, gamma = checked_operators(self.ops), as_floats(self.gamma, "gamma")
        if gamma.ndim or ((known := concrete(gamma)) is not None and not known > 1):
            raise InputError(f"gamma must be one number above 1, not {gamma!s:.60}.")
        is_open = (ops.boundary.weights != 0) & (self.farfield is not None)
        for name in self.walls:
            is_open &= ~ops.boundary.on(name)
        return Scheme(
            gamma=nan_unless(gamma > 1, gamma),
            dissipation=non_negative(self.dissipation, "dissipation", 0),
            open=is_open,
            differencing=FluxDifferencing(ops),
            misfit=ops.misfit,
            areas=nodal_areas(ops),
        )

    def _checked(self, u: Any) -> States:
        u = checked_state(u, (len(self.ops.mass), self.ops.dim + 2))
        self._check_positive(u, self.ops.nodes, "The state")
        return u

    def _edge(self, t: Any) -> Edge:
        gamma, dissipation, is_open, *_ = self._derived()
        return Edge(self.ops.boundary, is_open, self._outside(t), gamma, dissipation)

    def _outside(self, t: Any) -> Any:
        """The far field at every boundary point. Those on walls borrow an open one's."""
        if self.farfield is None:
            return None
        ops, is_open = self.ops, self.open
        datum = Datum(self.farfield, "farfield", ops.dim)
        u = datum.shaped(datum.at_boundary(ops, t, is_open), (ops.dim + 2,))
        self._check_positive(u, confined(ops.boundary.points, is_open), "farfield")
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


def _wave_speed(state: gas.Gas, gamma: Array) -> Array:
    """λ. Unlike |v| + c, it has a derivative where the gas is at rest."""
    return jnp.sqrt((state.velocity**2).sum(axis=-1) + gamma / state.beta)


def _dissipation(mean: gas.Gas, jump: Array, gamma: Array) -> Array:
    """λH times a jump in w."""
    return _wave_speed(mean, gamma) * gas.state_change(mean, jump, gamma)


_dissipation_matrices = jax.vmap(jax.jacfwd(_dissipation, 1), (0, None, None))


@jax.jit
def _rate(faces: Any, mass: Array, scheme: Scheme, edge: Edge, u: States) -> States:
    gamma, differencing = edge.gamma, scheme.differencing
    state, w = variables(u, gamma)
    total = differencing.interior(partial(gas.conservative_flux, gamma=gamma), state)
    total += boundary_terms(edge, differencing, state, w)
    damping = jax.vmap(_dissipation, (0, 0, None))(local_mean(faces, state), faces.jump(w), gamma)
    weights = scheme.areas[:, None, None] * _dissipation_matrices(state, w[0], gamma)
    total += edge.dissipation * (faces.lift(damping) + scheme.misfit.apply(weights, w))
    return -total / mass[:, None]


@jax.jit
def _coefficients(
    faces: Any, scheme: Scheme, edge: Edge, u: States
) -> tuple[Array, Array, Array, Array, Array]:
    gamma, axes = edge.gamma, jnp.eye(u.shape[1] - 2)
    state, w = variables(u, gamma)

    def at_node(u: Array) -> tuple[Array, Array]:
        g = gas.from_state(u, gamma)
        fluxes = jax.vmap(gas.conservative_flux, (None, None, 0, None))(g, g, axes, gamma)
        return fluxes, gas.entropy_variables(g, gamma)

    on_faces = edge.dissipation * _dissipation_matrices(local_mean(faces, state), w[0], gamma)
    on_nodes = edge.dissipation * _wave_speed(state, gamma) * scheme.areas
    fluxes, to_variables = jax.vmap(jax.jacfwd(at_node))(u)
    return fluxes, to_variables, boundary_slopes(edge, state), on_faces, on_nodes
