"""Sound in a fluid at rest."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats, nan_unless
from jaxsbp.core.padding import namespace
from jaxsbp.core.tuning import TUNING
from jaxsbp.equations.conditions import Condition, each_once, stored_map, stored_names
from jaxsbp.equations.coupled import CoupledEquation, held, padded_form, with_scalar
from jaxsbp.equations.data import Datum, checked_operators, checked_state, non_negative, within
from jaxsbp.equations.storage import stored
from jaxsbp.equations.weak_form import Node, Terms, WeakForm


class Constants(NamedTuple):
    """c at the nodes and at the points, ε, the weights of the energy, the outside states, and χ."""

    speed: Array
    boundary_speed: Array
    dissipation: Array
    density: Array
    outside: Condition
    fixed: Array


class Acoustics(CoupledEquation):
    """dv/dt = -∇p and dp/dt = -c² ∇·v + s, for the velocity v and the pressure p.

    The state has shape (N, d + 1): v, and then p. A boundary is rigid unless it is absorbing.
    Within rigid walls the `energy` is conserved if there is no dissipation, and otherwise it cannot
    grow. An absorbing boundary takes the wave that enters along its normal from the state outside.

    Args:
        ops: The operators.
        speed: c, as a number, nodal values or a function f(x).
        absorbing: The names of boundaries with a fluid at rest outside, or a map from names to the
            state outside, as a constant or a function f(x, t).
        source: s, as a constant, nodal values or a function f(x, t).
        dissipation: ε, which weighs the jumps and the misfit as in `Advection`.

    Example:
        A plane wave enters at one end of a duct, and leaves at the other.

        >>> import jax.numpy as jnp
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        >>> wave = lambda x, t: jnp.sin(x[0] - t)[..., None] * jnp.array([1.0, 0.0, 1.0])
        >>> duct = sbp.Acoustics(ops, absorbing={"x-": wave, "x+": 0.0})
        >>> state = sbp.rk4(duct, wave(ops.nodes.T, 0.0), 1.0).u
        >>> bool(abs(state - wave(ops.nodes.T, 1.0)).max() < 1e-3)
        True
    """

    speed: Any
    absorbing: Any
    source: Any
    dissipation: Float[Array, ""]

    linear = True

    def __init__(
        self,
        ops: Operators,
        speed: Any = 1.0,
        *,
        absorbing: Any = (),
        source: Any = 0.0,
        dissipation: Any = 0.25,
    ) -> None:
        self.ops = checked_operators(ops)
        if not isinstance(absorbing, Mapping):
            absorbing = dict.fromkeys(stored_names(absorbing, "absorbing"), 0.0)
        self.speed = stored(speed, "speed", ops.dim, timed=False)
        self.absorbing = stored_map(absorbing, "absorbing", ops.dim)
        self.source = stored(source, "source", ops.dim)
        self.dissipation = as_floats(dissipation, "dissipation")
        self._keep(self._derive(assemble=True))

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of the state."""
        return len(self.ops.mass), self.ops.dim + 1

    def energy(self, state: Any) -> Float[Array, ""]:
        """½ ∫ |v|² + p² / c².

        Args:
            state: The velocity and the pressure.
        """
        squares = self._derived()[1].density * checked_state(state, self.state_shape) ** 2
        return self.ops.integrate(squares.sum(axis=1) / 2)

    def _constants(self) -> Constants:
        ops = checked_operators(self.ops)
        c, outside = (
            within(ops, self.speed, "speed", 0, np.inf),
            Condition.named(ops, self.absorbing, "absorbing"),
        )
        rigid = Condition.elsewhere(ops, 0.0, "rigid", outside)
        fixed = with_scalar(held(ops, Condition((), ()), rigid), axes=2)
        fixed = nan_unless(each_once(ops, {"absorbing": outside}), fixed)
        speed = Datum(self.speed, "speed", ops.dim, timed=False)
        # A mean of nodal values stays positive.
        at_points = ops.boundary.local_mean(c) if speed.nodal(ops) else speed.at_boundary(ops, None)
        density = namespace(c).where(np.arange(ops.dim + 1) < ops.dim, 1.0, c[:, None] ** -2)
        dissipation = non_negative(self.dissipation, "dissipation", 0)
        return Constants(c, at_points, dissipation, density, outside, fixed)

    def _weak_form(self, constants: Constants, t: Any) -> WeakForm:
        ops, source = self.ops, Datum(self.source, "source", self.ops.dim)
        outside, s = constants.outside.at(ops, t, self.state_shape[1:]), source.at_nodes(ops, t)
        return padded_form(
            ops,
            Partial(_interior, constants.dissipation),
            Partial(_boundary, constants.dissipation),
            coefficients=constants.speed,
            data=(constants.boundary_speed, constants.outside.count(ops), outside),
            fixed=constants.fixed,
            value=np.zeros(outside.shape),
            source=source.with_shape(s, ())[:, None] * constants.density * np.eye(ops.dim + 1)[-1],
            density=constants.density,
            # Sound crosses a layer as fast as it runs along it.
            shrinking=0.0,
        )


def _interior(dissipation: Array, node: Node, state: Array, gradient: Array) -> Terms:
    c, dim = node.coefficients, len(state) - 1
    flux = -state[-1] * jnp.eye(dim + 1, dim)
    damping = dissipation * jnp.append(c * jnp.ones(dim), 1 / c)
    reaction = jnp.append(jnp.zeros(dim), -jnp.trace(gradient[:-1]))
    return Terms(flux, reaction, jnp.zeros(dim + 1), damping, damping)


def _boundary(
    dissipation: Array, data: tuple, normal: Array, state: Array, gradient: Array
) -> Array:
    """The upwind flux. On a wall it is the exact response at the default dissipation."""
    (c, is_open, outside), v, p = data, state[:-1] @ normal, state[-1]
    # The wave p - cv runs inwards, and is replaced by that of the state outside.
    change = (outside[-1] - c * outside[:-1] @ normal - (p - c * v)) / 2
    passing = jnp.append(-(p + change) * normal, change / c)
    reflected = jnp.append(-dissipation / TUNING.dissipation * c * v * normal, 0.0)
    return is_open * passing + (1 - is_open) * reflected
