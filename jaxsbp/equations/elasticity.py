"""Linear elasticity of an isotropic body."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import nan_unless
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import trim
from jaxsbp.equations.conditions import Condition, each_once, stored_map, stored_names
from jaxsbp.equations.coupled import CoupledEquation, held, padded_form
from jaxsbp.equations.data import Datum, checked_operators, within
from jaxsbp.equations.rigid import refuse_free_motion
from jaxsbp.equations.storage import stored
from jaxsbp.equations.weak_form import Node, Terms, WeakForm, at_nodes, gradient
from jaxsbp.errors import InputError


class Constants(NamedTuple):
    """Lamé's λ and μ and the density at the nodes, the conditions, and χ."""

    lame: tuple[Array, Array]
    density: Array
    displacement: Condition
    traction: Condition
    pressure: Condition
    fixed: Array


class Elasticity(CoupledEquation):
    """ρ d²u/dt² = ∇·σ + s, with the stress σ = λ (∇·u) I + μ (∇u + ∇uᵀ), for the displacement u.

    The state has shape (N, d), and `rhs` is the acceleration. `solve_steady` gives the equilibrium,
    and `eigenmodes` the squares of the angular frequencies. The equation is of second order in
    time, so `rk4` and `sdirk` refuse it. A boundary that is not named is free.

    The scheme is that of `Diffusion`, with μ in its penalties. It is symmetric, and only the rigid
    motions have no energy.

    Args:
        ops: The operators.
        young: Young's modulus, as a number, nodal values or a function f(x).
        poisson: Poisson's ratio, likewise, above -1 and below 0.5.
        plane: In 2D, "strain" for a long body, or "stress" for a thin plate of unit thickness.
        density: ρ, likewise. Only frequencies depend on it.
        source: s, the force on a unit of volume, as a vector, nodal values or a function f(x, t).
        displacement: A map from boundary names to u, given likewise.
        traction: A map from boundary names to σn, for the outward normal n.
        pressure: A map from boundary names to p, which is the traction -pn.
        rollers: The names of boundaries that slide along themselves, as planes of symmetry do.

    Example:
        A plate that is pulled with the stress 3 lengthens by 3 / E.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        >>> loads = {"traction": {"x+": [3.0, 0.0]}, "rollers": ["x-", "y-"]}
        >>> plate = sbp.Elasticity(ops, 100.0, 0.3, plane="stress", **loads)
        >>> u = sbp.solve_steady(plate)
        >>> round(float(ops.interpolate(u, [1.0, 0.5])[0]), 8)
        0.03
        >>> round(float(plate.force(u, "x-")[0]), 8)
        -3.0
    """

    young: Any
    poisson: Any
    density: Any
    source: Any
    displacement: Any
    traction: Any
    pressure: Any
    plane: str = eqx.field(static=True)
    rollers: tuple[str, ...] = eqx.field(static=True)

    linear = True

    def __init__(
        self,
        ops: Operators,
        young: Any,
        poisson: Any,
        *,
        plane: str = "strain",
        density: Any = 1.0,
        source: Any = 0.0,
        displacement: Any = None,
        traction: Any = None,
        pressure: Any = None,
        rollers: Any = (),
    ) -> None:
        self.ops, dim = checked_operators(ops), ops.dim
        if plane not in ("strain", "stress") or (plane == "stress" and dim == 3):
            raise InputError(f'plane must be "strain", or in 2D "stress", not {plane!r:.60}.')
        self.young = stored(young, "young", dim, timed=False)
        self.poisson = stored(poisson, "poisson", dim, timed=False)
        self.density = stored(density, "density", dim, timed=False)
        self.source = stored(source, "source", dim)
        self.displacement = stored_map(displacement, "displacement", dim)
        self.traction = stored_map(traction, "traction", dim)
        self.pressure = stored_map(pressure, "pressure", dim)
        self.plane, self.rollers = plane, stored_names(rollers, "rollers")
        self._keep(self._derive(assemble=True))

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of the state."""
        return self.ops.nodes.shape

    @property
    def time_order(self) -> int:
        """The order of the derivative in time that `rhs` gives."""
        return 2

    def stress(self, u: Any) -> Float[Array, "nodes dim dim"]:
        """σ at the nodes. In plane strain, the stress across the plane is ν (σxx + σyy).

        It comes from the scheme's own gradient, which counts any gap between u and a support.

        Args:
            u: The displacement.
        """
        ops, _, form, u = self._arguments(0.0, u)
        return trim(_nodal_stress(ops, form, u), self.state_shape[0])

    def force(self, u: Any, name: str) -> Float[Array, " dim"]:
        """∮ σn, the force on the body through the named boundary. At a support it is the reaction.

        The forces balance the source exactly, and are dual consistent.

        Args:
            u: The displacement.
            name: The name of a boundary.
        """
        return self._boundary_integral(0.0, u, name)

    def steady_state(self, solve: Callable[[Any], Array]) -> Float[Array, "nodes dim"]:
        """What `solve_steady` returns, unless the supports leave a body free to move.

        Args:
            solve: The steady solver for a regular problem, which `solve_steady` passes in.
        """
        refuse_free_motion(self.ops, self._derived()[1].fixed)
        return solve(self)

    def _constants(self) -> Constants:
        ops, thin = checked_operators(self.ops), self.plane == "stress"
        young, density = (within(ops, getattr(self, n), n, 0, np.inf) for n in ("young", "density"))
        nu = within(ops, self.poisson, "poisson", -1, np.nextafter(0.5, 1) if thin else 0.5)
        # A bar is free to contract, and so has the modulus E.
        nu = nu * (ops.dim > 1)
        mu = young / (2 + 2 * nu)
        lame = 2 * mu * nu / (1 - (1 if thin else 2) * nu), mu
        kinds = "displacement", "traction", "pressure", "rollers"
        named = {kind: Condition.named(ops, getattr(self, kind), kind) for kind in kinds}
        displacement, traction, pressure, rollers = named.values()
        fixed = nan_unless(each_once(ops, named), held(ops, displacement, rollers))
        return Constants(lame, density[:, None], displacement, traction, pressure, fixed)

    def _weak_form(self, constants: Constants, t: Any) -> WeakForm:
        ops, vector, source = self.ops, (self.ops.dim,), Datum(self.source, "source", self.ops.dim)
        return padded_form(
            ops,
            _interior,
            _boundary,
            coefficients=constants.lame,
            data=(constants.traction.at(ops, t, vector), constants.pressure.at(ops, t, ())),
            fixed=constants.fixed,
            value=constants.displacement.at(ops, t, vector),
            source=source.spread(source.at_nodes(ops, t), vector),
            density=constants.density,
        )


def _interior(node: Node, u: Array, w: Array) -> Terms:
    (lam, mu), none = node.coefficients, jnp.zeros_like(u)
    speed = none + node.diffusive_speed(mu)
    stress = lam * jnp.trace(w) * jnp.eye(len(u)) + mu * (w + w.T)
    return Terms(stress, none, speed, none, speed)


def _boundary(data: tuple[Array, Array], normal: Array, u: Array, w: Array) -> Array:
    traction, pressure = data
    return traction - pressure * normal


@kernel()
def _nodal_stress(ops: Operators, form: WeakForm, u: Array) -> Array:
    return at_nodes(form.interior, ops, form, u, gradient(ops, form, u)).flux
