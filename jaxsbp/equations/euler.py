"""The Euler equations of an ideal gas, by entropy-stable flux differencing."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats, concrete, located, nan_unless
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import namespace
from jaxsbp.equations import gas
from jaxsbp.equations.conservation import ConservationLaw, Scheme
from jaxsbp.equations.data import Datum, checked_operators, checked_state, restricted
from jaxsbp.equations.gas_boundary import GasBoundary, States, local_mean, variables
from jaxsbp.equations.linearization import Linearization
from jaxsbp.equations.storage import stored
from jaxsbp.errors import InputError


class Euler(ConservationLaw):
    """du/dt + ∇·f(u) = 0 for u = (ρ, ρv, E), with p = (γ - 1)(E - ½ρ|v|²).

    The scheme is `FluxDifferencing` with Ranocha's flux. Its interior and its slip walls conserve
    mass, energy and entropy. The far field is imposed on the waves that enter.

    The dissipation of `Advection`, the paper's (15) and the misfit, acts on the entropy variables
    w. Its weight is λH, where H = ∂u/∂w and λ is a wave speed, so it can only lower the entropy.
    Nothing limits oscillations at a shock.

    Args:
        ops: The operators.
        farfield: The conservative state outside, as a constant or a function f(x, t).
            Without it every boundary is a slip wall.
        walls: The names of the slip walls.
        gamma: γ, the ratio of specific heats.
        dissipation: ε, the factor on the dissipation.

    Example:
        A uniform stream along a channel is steady.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> problem = sbp.Euler(ops, farfield=sbp.Euler.state(1, [0.3, 0], 1), walls=["y-", "y+"])
        >>> u = sbp.Euler.state(1 + 0 * ops.mass, [0.3, 0], 1)
        >>> u.shape, bool(abs(problem.rhs(0.0, u)).max() < 1e-9)
        ((144, 4), True)
    """

    farfield: Any
    walls: tuple[str, ...] = eqx.field(static=True)
    gamma: Float[Array, ""]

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
        self._data_at(0.0)

    @property
    def open(self) -> Bool[Array, " points"]:
        """Which boundary points meet the far field."""
        return self._derived().constants[1]

    def rhs(self, t: Any, u: Any) -> States:
        """du/dt.

        Args:
            t: The time.
            u: The state, of shape (N, d + 2).

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> u = sbp.Euler.state(1 + 0 * ops.mass, [0.0], 1.0)
            >>> bool(abs(sbp.Euler(ops).rhs(0.0, u)).max() < 1e-9)
            True
        """
        return _rhs(self.ops.mass, self._derived(), self._boundary(t), self._checked(u))

    def linearized(self, t: Any, u: Any) -> Linearization:
        """An approximation of ∂rhs/∂u, which speeds up Newton's method.

        Args:
            t: The time.
            u: The state, of shape (N, d + 2).

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> u = sbp.Euler.state(1 + 0 * ops.mass, [0.0], 1.0)
            >>> sbp.Euler(ops).linearized(0.0, u).to_scipy().shape
            (36, 36)
        """
        ops, scheme = self.ops, self._derived()
        flux, to_w, wall, faces, on_nodes = _coefficients(ops.faces, scheme, self._boundary(t), u)
        return Linearization(ops, flux, to_w, wall, faces, misfit=scheme.misfit.matrix(on_nodes))

    def force(self, u: Any, name: str, t: Any = 0.0) -> Float[Array, " dim"]:
        """∮ p n on the named boundary: the momentum that the scheme passes through it.

        Args:
            u: The state, of shape (N, d + 2).
            name: The name of a wall.
            t: The time of the far field.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> u = sbp.Euler.state(1 + 0 * ops.mass, [0.0], 1.0)
            >>> round(float(sbp.Euler(ops).force(u, "x+")[0]), 8)
            1.0
        """
        rule = self.ops.boundary
        return rule.weights * rule.on(name) @ self._boundary(t).wall_momentum(self._checked(u))

    @staticmethod
    def state(density: Any, velocity: Any, pressure: Any, gamma: Any = 1.4) -> Array:
        """(ρ, ρv, E), at one point or at many.

        Args:
            density: ρ.
            velocity: v, with its components along the last axis.
            pressure: p.
            gamma: γ, the ratio of specific heats.

        Example:
            >>> import jaxsbp as sbp
            >>> sbp.Euler.state(2.0, [3.0, 0.0], 1.0, gamma=1.5).tolist()
            [2.0, 6.0, 0.0, 11.0]
        """
        rho, v, p = (jnp.asarray(a, float) for a in (density, velocity, pressure))
        energy = p / (gamma - 1) + rho * (v * v).sum(axis=-1) / 2
        rho = jnp.broadcast_to(rho, energy.shape)[..., None]
        return jnp.concatenate([rho, rho * v, energy[..., None]], axis=-1)

    def pressure(self, u: Any) -> Float[Array, "..."]:
        """p = (γ - 1)(E - ½ρ|v|²).

        Args:
            u: One state or many, with (ρ, ρv, E) along the last axis.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> float(sbp.Euler(ops, gamma=1.5).pressure([2.0, 6.0, 11.0]))
            1.0
        """
        u, gamma = map(namespace(u, self.gamma).asarray, (u, self.gamma))
        return (gamma - 1) * (u[..., -1] - (u[..., 1:-1] ** 2).sum(axis=-1) / (2 * u[..., 0]))

    def entropy(self, u: Any) -> Float[Array, " nodes"]:
        """-ρ log(p / ρ^γ) / (γ - 1), whose integral cannot grow inside walls.

        Args:
            u: The state, of shape (N, d + 2).

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> u = sbp.Euler.state(1 + 0 * ops.mass, [0.0], 1.0)
            >>> bool(abs(sbp.Euler(ops).entropy(u)).max() < 1e-9)
            True
        """
        rho = self._checked(u)[:, 0]
        return rho * (self.gamma * jnp.log(rho) - jnp.log(self.pressure(u))) / (self.gamma - 1)

    def positive(self, u: Any) -> dict[str, Array]:
        """What must stay positive, by name. The solvers watch it.

        Args:
            u: The state, of shape (N, d + 2).

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> u = sbp.Euler.state(1 + 0 * ops.mass, [0.0], 1.0)
            >>> list(sbp.Euler(ops).positive(u))
            ['density', 'pressure']
        """
        return {"density": u[:, 0], "pressure": self.pressure(u)}

    def fastest_inflow(self, t: Any) -> tuple[Any, Any]:
        """The greatest wave speed of the far field, and its state.

        Args:
            t: The time.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> problem = sbp.Euler(ops, farfield=sbp.Euler.state(1.4, [0.5], 1.0))
            >>> round(float(problem.fastest_inflow(0.0)[0]), 8)
            1.5
        """
        if (u := self._data_at(t)) is None:
            return 0.0, None
        sound = (self.gamma * self.pressure(u) / u[:, 0]) ** 0.5
        speed = (u[:, 1:-1] ** 2).sum(axis=1) ** 0.5 / u[:, 0] + sound
        return speed.max() * self.open.any(), namespace(speed).asarray(u)[speed.argmax()]

    def _constants(self) -> tuple[Float[Array, ""], Bool[Array, " points"]]:
        """γ, and which boundary points are open."""
        ops, gamma = self.ops, as_floats(self.gamma, "gamma")
        if gamma.ndim or ((known := concrete(gamma)) is not None and not known > 1):
            raise InputError(f"gamma must be one number above 1, not {gamma!s:.60}.")
        is_open = (ops.boundary.weights != 0) & (self.farfield is not None)
        for name in self.walls:
            is_open &= ~ops.boundary.on(name)
        return nan_unless(gamma > 1, gamma), is_open

    def _checked(self, u: Any) -> States:
        u = checked_state(u, (len(self.ops.mass), self.ops.dim + 2))
        self._check_positive(u, self.ops.nodes, "The state")
        return u

    def _boundary(self, t: Any) -> GasBoundary:
        (gamma, is_open), dissipation, *_ = scheme = self._derived()
        return GasBoundary(scheme.parts.boundary, is_open, self._data_at(t), gamma, dissipation)

    def _data_at(self, t: Any) -> Any:
        """The far field at every boundary point. Those on walls repeat an open one's."""
        if self.farfield is None:
            return None
        ops, is_open = self.ops, self.open
        datum = Datum(self.farfield, "farfield", ops.dim)
        u = datum.with_shape(datum.at_boundary(ops, t, is_open), (ops.dim + 2,))
        self._check_positive(u, restricted(ops.boundary.points, is_open), "farfield")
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


@kernel()
def _rhs(mass: Array, scheme: Scheme, boundary: GasBoundary, u: States) -> States:
    gamma, differencing, (_, faces, misfit) = boundary.gamma, scheme.differencing, scheme.parts
    state, w = variables(u, gamma)
    total = differencing.interior(partial(gas.conservative_flux, gamma=gamma), state)
    total += boundary.terms(differencing, state, w)
    damping = jax.vmap(_dissipation, (0, 0, None))(local_mean(faces, state), faces.jump(w), gamma)
    weights = scheme.areas[:, None, None] * _dissipation_matrices(state, w[0], gamma)
    total += boundary.dissipation * (faces.lift(damping) + misfit.apply(weights, w))
    return -total / mass[:, None]


@kernel()
def _coefficients(faces: Any, scheme: Scheme, boundary: GasBoundary, u: States) -> tuple:
    """The four coefficients of a `Linearization`, and the weights of its misfit."""
    gamma, axes = boundary.gamma, jnp.eye(u.shape[1] - 2)
    state, w = variables(u, gamma)

    def at_node(u: Array) -> tuple[Array, Array]:
        g = gas.from_state(u, gamma)
        fluxes = jax.vmap(gas.conservative_flux, (None, None, 0, None))(g, g, axes, gamma)
        return fluxes, gas.entropy_variables(g, gamma)

    on_faces = boundary.dissipation * _dissipation_matrices(local_mean(faces, state), w[0], gamma)
    on_nodes = boundary.dissipation * _wave_speed(state, gamma) * scheme.areas
    fluxes, to_variables = jax.vmap(jax.jacfwd(at_node))(u)
    return fluxes, to_variables, boundary.jacobians(state), on_faces, on_nodes
