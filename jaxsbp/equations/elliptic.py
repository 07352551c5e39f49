"""Second-order equations of one field or several, from their flux and reaction at a point."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import nan_unless, whole_number
from jaxsbp.core.functions import check_point_function, derivative_ignores
from jaxsbp.core.tuning import TUNING
from jaxsbp.equations.conditions import conditions, stored_map, stored_robin
from jaxsbp.equations.coupled import CoupledEquation, padded_form
from jaxsbp.equations.data import Datum, aligned, checked_operators, safe_sqrt
from jaxsbp.equations.storage import Function, stored, stored_by_name
from jaxsbp.equations.weak_form import Node, Terms, WeakForm
from jaxsbp.errors import InputError


class Elliptic(CoupledEquation):
    """du/dt = ∇·flux(x, u, ∇u) + reaction(x, u) + s, linear or not, for one field or several.

    Each part of the boundary has u = g, n·flux = f or n·flux + αu = f. The scheme is that of
    `Diffusion`, and its penalties follow the derivatives of the flux. JAX differentiates the two
    functions at each node, which gives the solvers the exact sparse Jacobian.

    Args:
        ops: The operators.
        flux: A function of one point x, and of u and ∇u there. For one field those have the shapes
            () and (d,), and for several (fields,) and (fields, d). The result has that of ∇u.
        fields: How many fields the state has, which is then of shape (N, fields). By default it
            is a scalar, of shape (N,).
        reaction: A function of x and u, whose result has the shape of u.
        source: s, as a constant, nodal values or a function f(x, t).
        dirichlet: g, likewise, on all that is left; or a map from boundary names to g.
        neumann: A map from boundary names to f, for the outward normal n.
        robin: A map from boundary names to (α, f), with α ≥ 0 for all fields or for each.

    Example:
        With the diffusivity 1 + u², the flux through a slab is the integral of that over u.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0], [1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 40, seed=0), domain, degree=2)
        >>> slab = sbp.Elliptic(ops, lambda x, u, du: (1 + u**2) * du, dirichlet=lambda x, t: x[0])
        >>> round(float(slab.flux(sbp.solve_steady(slab), "x+")), 4)
        1.3333
    """

    flux_function: Function
    reaction: Function | None
    source: Any
    dirichlet: Any
    neumann: Any
    robin: Any
    fields: int | None = eqx.field(static=True)
    _linear: bool = eqx.field(static=True)

    def __init__(
        self,
        ops: Operators,
        flux: Callable[[Array, Array, Array], Any],
        *,
        fields: int | None = None,
        reaction: Callable[[Array, Array], Any] | None = None,
        source: Any = 0.0,
        dirichlet: Any = 0.0,
        neumann: Any = None,
        robin: Any = None,
    ) -> None:
        self.ops = checked_operators(ops)
        self.fields = None if fields is None else whole_number(fields, "fields", 1)
        dim, u = ops.dim, self.state_shape[1:]
        self.flux_function = _stored(flux, "flux", "flux(x, u, grad_u)", dim, (u, (*u, dim)))
        self.reaction = reaction and _stored(reaction, "reaction", "reaction(x, u)", dim, (u,))
        self.source = stored(source, "source", dim)
        self.dirichlet = stored_by_name(dirichlet, "dirichlet", dim)
        self.neumann, self.robin = stored_map(neumann, "neumann", dim), stored_robin(robin, dim)
        self._linear = _is_affine(self.flux_function) and _is_affine(self.reaction)
        self._keep(self._derive(assemble=True))

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of the state."""
        return (len(self.ops.mass), *(() if self.fields is None else (self.fields,)))

    @property
    def linear(self) -> bool:
        """Whether the flux and the reaction are affine in u and ∇u."""
        return self._linear

    def flux(self, u: Any, name: str, t: Any = 0.0) -> Float[Array, "..."]:
        """∮ n·flux over the named boundary, as the scheme passes it, for each field of u.

        So the fluxes balance the source and the reaction exactly, and are dual consistent.

        Args:
            u: The state.
            name: The name of a boundary.
            t: The time of the boundary data.
        """
        return self._boundary_integral(t, u, name).reshape(self.state_shape[1:])

    def _constants(self) -> Any:
        ops, fields = checked_operators(self.ops), self.fields or 1
        value, given, alpha, covered = conditions(ops, self.dirichlet, self.neumann, self.robin)
        one_point: Any = np.zeros((1, *self.state_shape[1:]))
        alpha = aligned((alpha, one_point), "alpha of robin")[0]
        fixed = nan_unless(covered, value.count(ops))[:, None, None] * np.eye(fields)
        return value, given, alpha.reshape(len(alpha), -1), fixed

    def _weak_form(self, constants: Any, t: Any) -> WeakForm:
        ops, (value, given, alpha, fixed), shape = self.ops, constants, self.state_shape[1:]
        source = Datum(self.source, "source", ops.dim)
        s = source.spread(source.at_nodes(ops, t), shape)
        s, g, f = (
            a.reshape(len(a), -1) for a in (s, *(c.at(ops, t, shape) for c in (value, given)))
        )
        return padded_form(
            ops,
            Partial(_interior, self.flux_function, self.reaction),
            _boundary,
            coefficients=ops.nodes,
            data=(alpha, f),
            fixed=fixed,
            value=g,
            source=s,
        )


def _interior(flux: Function, reaction: Function | None, node: Node, u: Array, w: Array) -> Terms:
    x, (state, slope) = node.coefficients, flux._code.state_shapes

    def q(u: Array, w: Array) -> Array:
        return flux(x, u.reshape(state), w.reshape(slope)).reshape(w.shape)

    # Each field has the penalties of `Diffusion`, for its own velocity and diffusivity.
    a, k = jax.jacfwd(q, (0, 1))(u, w)
    speed = safe_sqrt(node.squared_speed(jnp.einsum("fif->fi", a)))
    diffusive, damping = (
        node.diffusive_speed(jnp.einsum("fifj->fij", k)),
        TUNING.dissipation * speed,
    )
    rate = jnp.zeros_like(u) if reaction is None else reaction(x, u.reshape(state)).reshape(u.shape)
    return Terms(q(u, w), rate, diffusive + speed, damping, diffusive + damping)


def _boundary(data: tuple[Array, Array], normal: Array, u: Array, w: Array) -> Array:
    alpha, f = data
    return f - alpha * u


def _stored(function: Any, name: str, call: str, dim: int, shapes: tuple) -> Function:
    """A function of x and of arrays of these shapes, whose result must have the last."""
    if not callable(function):
        raise InputError(f"{name} must be a function {call}, not {function!r:.60}.")
    result = check_point_function(
        lambda *a: jnp.asarray(function(*a)), name, call, dim, *map(np.zeros, shapes)
    )
    if result.shape != shapes[-1]:
        raise InputError(
            f"{call} has shape {result.shape} at a point, and must have {shapes[-1]}, since u has "
            f"shape {shapes[0]} there. For a state of several fields, give fields=."
        )
    return Function(function, dim, timed=False, frozen=True, state_shapes=shapes)


def _is_affine(function: Function | None) -> bool:
    if function is None:
        return True
    x, state = np.zeros(function._code.dim), tuple(map(np.zeros, function._code.state_shapes))
    return derivative_ignores(1, lambda x, state: function(x, *state), x, state)
