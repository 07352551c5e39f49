"""What the linear equations share: rhs = J(t) u + load(t)."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_field
from jaxsbp.core.padding import namespace
from jaxsbp.equations.data import Datum, columns, per_field
from jaxsbp.equations.problem import Equation
from jaxsbp.equations.storage import stored, takes_time
from jaxsbp.equations.transport import check_components
from jaxsbp.errors import InputError


class LinearEquation(Equation):
    """`_derive` gives a record with the `matrix`, if it is constant and was to be assembled."""

    velocity: Any

    linear = True

    @property
    def matrix(self) -> Any:
        """d rhs / du."""
        if self._unsteady:
            raise InputError(
                "The velocity depends on time, so the matrix does. Call jacobian(t, u)."
            )
        return self._derived().matrix

    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        """du/dt."""
        u, derived = as_field(u, len(self.ops.mass), "u", "node"), self._derived(assemble=False)
        product = self._apply(derived, t, u) if derived.matrix is None else derived.matrix @ u
        problem = self
        if u.shape[1:2] == u.shape[:1]:
            data = per_field(self._forcing(), u)
            problem = eqx.tree_at(type(self)._forcing, self, data, is_leaf=lambda a: a is None)
        load = problem.load(t)
        xp = namespace(product, load)
        load = columns(xp.asarray(load), u, "The source or a boundary datum")
        return jax.device_put(xp.asarray(product) + load)

    def jacobian(self, t: Any, u: Any) -> Any:
        """d rhs / du, which does not depend on u."""
        return self._assemble(self._derived(), t) if self._unsteady else self.matrix

    @abc.abstractmethod
    def load(self, t: Any) -> Float[Array, "nodes ..."]:
        """rhs(t, 0): what the source and the boundary data add to du/dt."""

    def check(self) -> None:
        """Raise the error that a transformation turned into NaN. The data are taken at t = 0."""
        self._derive(assemble=False), self.load(0.0)

    @abc.abstractmethod
    def _assemble(self, derived: Any, t: Any) -> Any:
        """J(t)."""

    @abc.abstractmethod
    def _apply(self, derived: Any, t: Any, u: Array) -> Array:
        """J(t) u, with no matrix."""

    @abc.abstractmethod
    def _forcing(self) -> tuple[Any, ...]:
        """The fields that hold the source and the boundary data."""

    @property
    def _unsteady(self) -> bool:
        return takes_time(self.velocity)

    def _store_velocity(self, velocity: Any) -> None:
        self.velocity = stored(velocity, "velocity", self.ops.dim, timed=takes_time(velocity))
        if self._unsteady:
            at_point = jax.eval_shape(lambda x: self.velocity(x, 0.0), np.zeros(self.ops.dim))
            check_components(at_point.shape, self.ops)

    def _velocity(self) -> Datum:
        return Datum(self.velocity, "velocity", self.ops.dim, timed=self._unsteady)
