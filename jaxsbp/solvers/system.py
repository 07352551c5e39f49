"""A user's problem, checked and reduced to what the solvers need."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.checks import as_floats, listed, require_x64
from jaxsbp.errors import InputError
from jaxsbp.padding import is_traced
from jaxsbp.sparse import Pattern, SparseMatrix


class System(eqx.Module):
    """du/dt = rhs(t, u). Every traced value that it depends on is one of its leaves."""

    rhs: Callable[[Any, Any], Array]
    jacobian: Callable[[Any, Any], SparseMatrix] | None
    mass: Float[Array, " nodes"]
    pattern: Pattern | None
    dim: int = eqx.field(static=True)
    linear: bool = eqx.field(static=True)


def prepare(problem: Any, u0: Any, t: Any = 0.0) -> tuple[System, Array, bool]:
    """The system, the state (zero by default), and whether either is traced."""
    require_x64()
    if not (hasattr(problem, "ops") and callable(getattr(problem, "rhs", None))):
        raise InputError(
            f"A problem has .ops and .rhs(t, u), and this {type(problem).__name__} does not. "
            "Pass an equation, such as Advection(ops, velocity)."
        )
    ops = problem.ops
    if not is_traced(ops):
        ops.check()
    u, t = _state(u0, len(ops.mass)), instant(t)
    # Only a result shows whether the problem's functions close over traced values.
    rate = problem.rhs(t, u)
    _check_rate(rate, u)
    traced = is_traced(problem, u, t, rate)

    def method(name: str) -> Any:
        if traced:
            return eqx.filter_closure_convert(lambda t, u: getattr(problem, name)(t, u), t, u)
        if jax.tree_util.all_leaves([problem]):
            # A plain object may have changed since the last call, so it shares no compiled kernel.
            return lambda t, u: getattr(problem, name)(t, u)
        return Partial(_call, problem, name)

    system = System(
        rhs=method("rhs"),
        jacobian=method("jacobian") if callable(getattr(problem, "jacobian", None)) else None,
        mass=ops.mass,
        pattern=ops.skew[0].pattern if hasattr(ops, "skew") else None,
        dim=ops.nodes.shape[1],
        linear=bool(getattr(problem, "linear", False)),
    )
    return system, u, traced


def instant(t: Any) -> Float[Array, ""]:
    """A time as `System.rhs` takes it: a float64 array that is not weakly typed."""
    return jnp.asarray(t, np.float64) if is_traced(t) else jax.device_put(np.float64(t))


def per_node(weights: Any, u: Any) -> Any:
    """Nodal weights, shaped to multiply a field."""
    return weights.reshape((-1,) + (1,) * (u.ndim - 1))


def _call(problem: Any, name: str, t: Any, u: Any) -> Any:
    return getattr(problem, name)(t, u)


def _state(u0: Any, count: int) -> Array:
    u = as_floats(np.zeros(count) if u0 is None else u0, "u0")
    if u.shape[:1] != (count,) or u.size == 0:
        raise InputError(
            f"u0 has shape {u.shape}, but there are {count} nodes. "
            f"Give one row per node, as ({count},) or ({count}, ...)."
        )
    return u if is_traced(u) else jax.device_put(u)


def _check_rate(rate: Any, u: Array) -> None:
    if np.shape(rate) != u.shape:
        raise InputError(
            f"rhs(t, u) has shape {np.shape(rate)} for a state of shape {u.shape}, and the two "
            "must agree. Give a u0 with the shape of the problem's state."
        )
    if is_traced(rate):
        return
    bad = np.flatnonzero(~np.isfinite(np.asarray(rate)).reshape(len(u), -1).all(axis=1))
    if len(bad):
        raise InputError(
            f"rhs(t, u0) is NaN or infinite at nodes {listed(bad)}. Check the problem's data "
            "there, and give a u0 at which the equation is defined."
        )
