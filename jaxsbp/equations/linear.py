"""What the linear equations share: rhs = J(t) u + load(t)."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_field
from jaxsbp.core.compilation import rowwise
from jaxsbp.core.padding import on_device
from jaxsbp.equations.data import Datum, broadcast_fields, per_field
from jaxsbp.equations.problem import Equation
from jaxsbp.equations.storage import stored, takes_time
from jaxsbp.equations.transport import Flow, check_components
from jaxsbp.errors import InputError


class LinearEquation(Equation):
    """Its scheme has a `matrix`, if that is constant and was to be assembled."""

    velocity: Any

    linear = True

    @property
    def matrix(self) -> Any:
        """The Jacobian J = ∂rhs/∂u, unless the velocity depends on time."""
        if self._unsteady:
            raise InputError("With this velocity the matrix depends on time. Call jacobian(t, u).")
        return self._derived().matrix

    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        """du/dt = J(t) u + load(t).

        Args:
            t: The time.
            u: The state, of shape (N,), or (N, ...) for several fields that evolve alike.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> bool(abs(sbp.Advection(ops, [2.0]).rhs(0.0, ops.nodes[:, 0]) + 2).max() < 1e-9)
            True
        """
        u, scheme = as_field(u, len(self.ops.mass), "u", "node"), self._derived(assemble=False)
        product = self._apply(scheme, t, u) if scheme.matrix is None else scheme.matrix @ u
        problem = self
        if u.shape[1:2] == u.shape[:1]:
            data = per_field(self._forcing(), u)
            problem = eqx.tree_at(type(self)._forcing, self, data, is_leaf=lambda a: a is None)
        return on_device(_plus_load(product, problem.load(t)))

    def jacobian(self, t: Any, u: Any) -> Any:
        """J = ∂rhs/∂u.

        Args:
            t: The time.
            u: The state, on which J does not depend. It may be None.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> sbp.Advection(ops, lambda x, t: x + t).jacobian(1.0, None)
            SparseMatrix(12 x 12)
        """
        return self._assemble(self._derived(), t) if self._unsteady else self.matrix

    def load(self, t: Any) -> Float[Array, "nodes ..."]:
        """rhs(t, 0): what the source and the boundary data add to du/dt.

        Args:
            t: The time.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> problem = sbp.Advection(ops, [1.0], source=lambda x, t: t)
            >>> bool(abs(problem.load(3.0) - 3).max() < 1e-9)
            True
        """
        return self._data_at(t)

    @abc.abstractmethod
    def _assemble(self, scheme: Any, t: Any) -> Any:
        """J(t)."""

    @abc.abstractmethod
    def _apply(self, scheme: Any, t: Any, u: Array) -> Array:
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

    def _steady_flow(self) -> Flow | None:
        """The scheme's `flow`, which it has only for a velocity that does not depend on time."""
        return None if self._unsteady or self.velocity is None else self._sample_flow(None)

    def _flow(self, scheme: Any, t: Any) -> Any:
        """The flow at time t, or None without a velocity."""
        return self._sample_flow(t) if self._unsteady else scheme.flow

    def _sample_flow(self, t: Any) -> Flow:
        datum = Datum(self.velocity, "velocity", self.ops.dim, timed=self._unsteady)
        return Flow.of(datum, self.ops, t)


@rowwise
def _plus_load(product: Array, load: Array) -> Array:
    return product + broadcast_fields(load, product, "The source or a boundary datum")
