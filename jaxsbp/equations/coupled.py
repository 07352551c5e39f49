"""What the equations of coupled fields share: each gives a `WeakForm`, and the rest follows."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import namespace, on_device, pad, trim
from jaxsbp.equations import weak_form
from jaxsbp.equations.conditions import Condition
from jaxsbp.equations.data import checked_state
from jaxsbp.equations.jacobian import CoupledJacobian
from jaxsbp.equations.padded import padded_field, padded_operators
from jaxsbp.equations.problem import Equation, shared_terms
from jaxsbp.equations.weak_form import Damping, WeakForm


class CoupledEquation(Equation):
    """Its scheme is its `Damping`, and then whatever `_constants` gives."""

    @property
    @abc.abstractmethod
    def state_shape(self) -> tuple[int, ...]:
        """The shape of the state."""

    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        """du/dt.

        Args:
            t: The time.
            u: The state.
        """
        rate = trim(_rate(*self._arguments(t, u)), self.state_shape[0])
        return rate if len(self.state_shape) > 1 else on_device(_scalar(rate))

    def jacobian(self, t: Any, u: Any) -> CoupledJacobian:
        """J = ∂rhs/∂u, which has `J @ v`, `add_diagonal` and `to_scipy`.

        Args:
            t: The time.
            u: The state.
        """
        ops, damping, form, u = self._arguments(t, u)
        return CoupledJacobian(ops, damping, form, u, np.zeros(u.shape), self.state_shape)

    def linearized(self, t: Any, u: Any) -> CoupledJacobian:
        """The same matrix. It preconditions the solves of a subclass that changes `rhs`.

        Args:
            t: The time.
            u: The state.
        """
        return CoupledEquation.jacobian(self, t, u)

    @abc.abstractmethod
    def _constants(self) -> Any:
        """The coefficients and the conditions, checked."""

    @abc.abstractmethod
    def _weak_form(self, constants: Any, t: Any) -> WeakForm:
        """The equation at time t, from `padded_form`."""

    def _derive(self, assemble: bool) -> tuple[Damping, Any]:
        constants = self._constants()
        return shared_terms(Damping.of, self.ops), constants

    def _data_at(self, t: Any) -> WeakForm:
        return self._weak_form(self._derived()[1], t)

    def _arguments(self, t: Any, u: Any) -> tuple[Operators, Damping, WeakForm, Array]:
        damping, constants = self._derived()
        u = padded_field(self.ops, checked_state(u, self.state_shape))
        form = self._weak_form(constants, t)
        return padded_operators(self.ops), damping, form, u.reshape(len(u), -1)

    def _boundary_integral(self, t: Any, u: Any, name: str) -> Float[Array, " fields"]:
        """∮ n·flux over the named boundary."""
        ops, _, form, u = self._arguments(t, u)
        return _boundary_integral(ops, form, u, self.ops.boundary.on(name))


def padded_form(
    ops: Operators,
    interior: Callable,
    boundary: Callable,
    *,
    coefficients: Any,
    data: Any,
    fixed: Any,
    value: Any,
    source: Any,
    density: Any = 1.0,
    shrinking: Any = 1.0,
    gauge: Any = None,
) -> WeakForm:
    """A `WeakForm` from arrays with a row for each node or point, and `value` with its fields."""
    size, shape = len(ops.skew[0].pattern.order), (len(ops.mass), value.shape[1])
    source, density = (namespace(a).broadcast_to(a, shape) for a in (source, density))
    nodal, s, rho = jax.tree.map(lambda a: pad(a, size), (coefficients, source, density))
    interior, boundary = (f if isinstance(f, Partial) else Partial(f) for f in (interior, boundary))
    real, powers = pad(np.ones(shape[0], bool), size), shrinking * np.ones(shape[1])
    return WeakForm(interior, boundary, nodal, data, real, fixed, value, s, rho, powers, gauge)


def held(ops: Operators, wholly: Condition, normally: Condition) -> Float[Array, "points dim dim"]:
    """χ for a vector that is fixed on some parts, and whose normal part is fixed on others."""
    normals = namespace(ops.boundary.normals).asarray(ops.boundary.normals)
    across = normally.count(ops)[:, None, None] * normals[:, None] * normals[:, :, None]
    return wholly.count(ops)[:, None, None] * np.eye(ops.dim) + across


def with_scalar(values: Array, axes: int = 1) -> Array:
    """Vectors or tensors, with zeros for one more field."""
    return namespace(values).pad(values, [(0, 0)] + [(0, 1)] * axes)


_rate = kernel()(weak_form.rate)


def _scalar(fields: Array) -> Array:
    return namespace(fields).asarray(fields)[:, 0]


@kernel()
def _boundary_integral(ops: Operators, form: WeakForm, u: Array, on: Array) -> Array:
    return jnp.tensordot(ops.boundary.weights * on, weak_form.boundary_flux(ops, form, u), axes=1)
