"""Incompressible flow, with the velocity and the pressure on the same nodes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import concrete, nan_unless
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import namespace
from jaxsbp.core.tuning import TUNING
from jaxsbp.equations.conditions import Condition, each_once, stored_names
from jaxsbp.equations.coupled import CoupledEquation, held, padded_form, with_scalar
from jaxsbp.equations.data import Datum, checked_operators, within
from jaxsbp.equations.storage import stored, stored_by_name
from jaxsbp.equations.weak_form import Node, Terms, WeakForm
from jaxsbp.errors import InputError

# The share of the flow through a closed boundary that its quadrature may leave unbalanced.
MAX_IMBALANCE = 1e-2
# The share of a tangential velocity that the error in the normals may turn into such a flow.
NORMAL_ERROR = 1e-6


class Constants(NamedTuple):
    """The viscosity at the nodes and on the outflow, the given velocity, the outflow, and χ."""

    viscosity: Array
    outflow_viscosity: Array
    velocity: Condition
    outflow: Array
    fixed: Array


class NavierStokes(CoupledEquation):
    """du/dt + u·∇u = ∇·σ + s and ∇·u = 0, with σ = ν (∇u + ∇uᵀ) - pI, at unit density.

    The state has shape (N, d + 1): the velocity u, and then the pressure p. The last column of
    `rhs` is the constraint, and no rate of change. So step it with `sdirk`, as `rk4` refuses it. A
    boundary that is not named is a wall with no slip. With no outflow, p has zero mean.

    Convection has the skew-symmetric form and the dissipation of `Advection`, and the viscous terms
    are those of `Elasticity`. The jumps and the misfit of p are penalised in the constraint, which
    lets p share the nodes of u. Without data, the kinetic energy in a closed domain cannot grow.

    Args:
        ops: The operators.
        viscosity: ν, as a number, nodal values or a function f(x).
        velocity: u on all that `outflow` and `slip` leave, as a vector, nodal values or a function
            f(x, t); or a map from boundary names to such data.
        outflow: The names of open boundaries, with ν ∂u/∂n = pn. Backflow there is damped.
        slip: The names of walls with no friction, such as planes of symmetry.
        source: s, given as a velocity is.
        inertia: Whether there is convection. Without it these are Stokes's equations.

    Example:
        Poiseuille's flow is exact at degree 2, and drags each wall along with the force 4ν.

        >>> import jax.numpy as jnp
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        >>> inflow = {"x-": lambda x, t: jnp.array([4 * x[1] * (1 - x[1]), 0.0])}
        >>> channel = sbp.NavierStokes(ops, 0.1, velocity=inflow, outflow=["x+"], inertia=False)
        >>> round(float(channel.force(sbp.solve_steady(channel), "y-")[0]), 8)
        0.4
    """

    viscosity: Any
    velocity: Any
    source: Any
    outflow: tuple[str, ...] = eqx.field(static=True)
    slip: tuple[str, ...] = eqx.field(static=True)
    inertia: bool = eqx.field(static=True)

    def __init__(
        self,
        ops: Operators,
        viscosity: Any,
        *,
        velocity: Any = 0.0,
        outflow: Any = (),
        slip: Any = (),
        source: Any = 0.0,
        inertia: bool = True,
    ) -> None:
        self.ops, self.inertia = checked_operators(ops), bool(inertia)
        self.viscosity = stored(viscosity, "viscosity", ops.dim, timed=False)
        self.velocity = stored_by_name(velocity, "velocity", ops.dim)
        self.source = stored(source, "source", ops.dim)
        self.outflow, self.slip = stored_names(outflow, "outflow"), stored_names(slip, "slip")
        self._keep(self._derive(assemble=True))

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of the state."""
        return len(self.ops.mass), self.ops.dim + 1

    @property
    def linear(self) -> bool:
        """Whether these are Stokes's equations."""
        return not self.inertia

    @property
    def constraints(self) -> tuple[int, ...]:
        """The columns of `rhs` that are held at zero."""
        return (self.ops.dim,)

    def force(self, state: Any, name: str, t: Any = 0.0) -> Float[Array, " dim"]:
        """-∮ σn, the force of the fluid on the named boundary. It is dual consistent.

        Args:
            state: The velocity and the pressure.
            name: The name of a boundary.
            t: The time of the boundary data.
        """
        passed, rule = self._boundary_integral(t, state, name), self.ops.boundary
        form = self._data_at(t)
        carried = rule.weights, rule.on(name), rule.normals, form.value, form.data[1]
        return _force(passed, float(self.inertia), rule.interpolate(state), *carried)

    def _constants(self) -> Constants:
        ops = checked_operators(self.ops)
        outflow, slip = (Condition.named(ops, getattr(self, n), n) for n in ("outflow", "slip"))
        named = isinstance(self.velocity, Mapping)
        given = Condition.named(ops, self.velocity if named else None, "velocity")
        given |= Condition.elsewhere(
            ops, 0.0 if named else self.velocity, "velocity", given, outflow, slip
        )
        once = each_once(ops, {"velocity": given, "outflow": outflow, "slip": slip})
        fixed = nan_unless(once, with_scalar(held(ops, given, slip), axes=2))
        viscosity, is_open = within(ops, self.viscosity, "viscosity", 0, np.inf), outflow.count(ops)
        at_boundary = Datum(self.viscosity, "viscosity", ops.dim, timed=False).at_boundary(
            ops, None
        )
        return Constants(viscosity, is_open * at_boundary, given, is_open, fixed)

    def _weak_form(self, constants: Constants, t: Any) -> WeakForm:
        ops, vector, source = self.ops, (self.ops.dim,), Datum(self.source, "source", self.ops.dim)
        velocity = constants.velocity.at(ops, t, vector)
        s, pressure = (
            with_scalar(source.spread(source.at_nodes(ops, t), vector)),
            np.eye(ops.dim + 1)[-1],
        )
        gauge = None
        if not self.outflow:
            s, gauge = (
                s + pressure * _mean_divergence(ops, velocity),
                pressure / constants.viscosity.mean(),
            )
        return padded_form(
            ops,
            _convected if self.inertia else _creeping,
            Partial(_boundary, np.array(float(self.inertia))),
            coefficients=constants.viscosity,
            data=(velocity, constants.outflow, constants.outflow_viscosity),
            fixed=constants.fixed,
            value=with_scalar(velocity),
            source=s,
            shrinking=1 - 2 * pressure,
            gauge=gauge,
        )


def _creeping(node: Node, state: Array, gradient: Array) -> Terms:
    return _terms(node, jnp.zeros(len(state) - 1), state, gradient)


def _convected(node: Node, state: Array, gradient: Array) -> Terms:
    return _terms(node, state[:-1], state, gradient)


def _terms(node: Node, a: Array, state: Array, gradient: Array) -> Terms:
    """The terms for a flow that the velocity a carries."""
    nu, u, p, w = node.coefficients, state[:-1], state[-1], gradient[:-1]
    stress = nu * (w + w.T) - p * jnp.eye(len(u))
    flux = jnp.vstack([stress - jnp.outer(u, a) / 2, jnp.zeros(len(u))])
    # The two speeds add as squares, which keeps the equations smooth where the fluid is at rest.
    viscous = node.diffusive_speed(nu)
    speed = jnp.sqrt(viscous**2 + node.squared_speed(a))
    damping, stabilisation = TUNING.dissipation * (speed - viscous), TUNING.pressure_penalty / speed

    def fields(velocity: Any, pressure: Any) -> Array:
        return jnp.append(velocity * jnp.ones(len(u)), pressure)

    reaction, misfit = fields(-w @ a / 2, -jnp.trace(w)), fields(viscous + damping, stabilisation)
    return Terms(flux, reaction, fields(viscous, 0.0), fields(damping, stabilisation), misfit)


def _boundary(inertia: Array, data: tuple, normal: Array, state: Array, gradient: Array) -> Array:
    """Upwinding where u = g, and on an outflow what is left of σn - ½(u·n)u, by its condition."""
    (g, is_open, nu), u, w = data, state[:-1], gradient[:-1]
    upwinding = abs(g @ normal) * (u - g) + is_open * abs(u @ normal) * u
    return jnp.append(nu * normal @ w - inertia * upwinding / 2, 0.0)


@kernel()
def _force(
    passed: Array,
    inertia: Any,
    state: Array,
    weights: Array,
    on: Array,
    normals: Array,
    g: Array,
    is_open: Array,
) -> Array:
    """The scheme's flux also holds half of the momentum that crosses the boundary."""
    u = (g + is_open[:, None] * state)[:, :-1]
    return -passed[:-1] - inertia * (weights * on * (u * normals).sum(axis=1)) @ u / 2


def _mean_divergence(ops: Operators, velocity: Array) -> Float[Array, ""]:
    """What the given velocity lets out of a closed domain, for each unit of its volume."""
    xp = namespace(ops.mass, ops.boundary, velocity)
    weights, normals, mass = map(xp.asarray, (ops.boundary.weights, ops.boundary.normals, ops.mass))
    outward = (velocity * normals).sum(axis=1)
    total, allowed = (
        weights @ outward,
        MAX_IMBALANCE * abs(outward) + NORMAL_ERROR * abs(velocity).sum(axis=1),
    )
    balanced = abs(total) <= abs(weights) @ allowed
    if (known := concrete((balanced, total))) is not None and not known[0]:
        raise InputError(
            f"The given velocity carries a net flow of {abs(known[1]):.3g} "
            f"{'out of' if known[1] > 0 else 'into'} the domain, and an incompressible fluid has "
            "nowhere else to go. Name an open boundary in outflow, or balance the velocity."
        )
    return nan_unless(balanced, total / mass.sum())
