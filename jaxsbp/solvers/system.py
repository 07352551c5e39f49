"""A user's problem, checked and reduced to what the solvers need."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial, reduce
from operator import and_
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats, listed, require_x64
from jaxsbp.core.fingerprints import fingerprint
from jaxsbp.core.functions import derivative_ignores
from jaxsbp.core.numbering import to_shards, with_numbering
from jaxsbp.core.padding import is_traced, on_device
from jaxsbp.core.team import Team
from jaxsbp.equations.jacobian import CoupledJacobian
from jaxsbp.equations.linear import LinearEquation
from jaxsbp.equations.linearization import Linearization
from jaxsbp.equations.problem import PreparedProblem
from jaxsbp.equations.storage import with_frozen_functions
from jaxsbp.errors import InputError
from jaxsbp.linalg.fields import per_node
from jaxsbp.linalg.maps import AutodiffMap, LinearMap, MatrixMap
from jaxsbp.linalg.pattern import Pattern
from jaxsbp.linalg.products import Matrix
from jaxsbp.solvers.members import is_built_in, own_member
from jaxsbp.solvers.resident import (
    Resident,
    check_shardable,
    renumbered_problem,
    warn_of_whole_state,
)


class BoundMethod(eqx.Module):
    """A problem's method. Its `version` changes with anything else that the method reads."""

    prepared: PreparedProblem
    name: str = eqx.field(static=True)
    version: Hashable = eqx.field(static=True, default=None)

    def __call__(self, *arguments: Any) -> Any:
        return getattr(self.prepared(), self.name)(*arguments)


class _Unassembled(eqx.Module):
    """A problem's `rhs`. A traced copy of an equation keeps no matrix, and assembles none."""

    problem: Any

    def __call__(self, t: Any, u: Any) -> Array:
        return jax.tree.map(lambda leaf: leaf, self.problem).rhs(t, u)


class System(eqx.Module):
    """du/dt = rhs(t, u). Every traced value that it depends on is one of its leaves.

    Attributes:
        rhs: The problem's own, as are `jacobian`, `linearized` and `positive` if it has them.
        load: rhs(t, 0), only if rhs is known to be a constant matrix times u, plus this.
        unassembled: `rhs` with no matrix, whose derivative by the data then passes through no
            assembly. Only a traced steady solve has it.
        mass: The diagonal of M.
        nodes: Their positions, for a coarse level. Only a problem with a `jacobian` has them.
        pattern: The sparsity of the operators.
        resident: The methods that can run in shards, if the operators are in parts.
        dim: The dimension of space.
        constraints: The columns of rhs that are held at zero, and are no rates of change.
        linear: Whether rhs is affine in u.
        built_in: Whether the problem is the library's. If not, `jacobian` is checked at each use.
    """

    rhs: Callable[[Any, Any], Array]
    jacobian: Callable[[Any, Any], Matrix] | None
    linearized: Callable[[Any, Any], Linearization] | None
    positive: Callable[[Any], dict[str, Array]] | None
    load: Callable[[Any], Array] | None
    unassembled: Callable[[Any, Any], Array] | None
    mass: Float[Array, " nodes"]
    nodes: Float[Array, "nodes dim"] | None
    pattern: Pattern | None
    resident: Resident
    dim: int = eqx.field(static=True)
    constraints: tuple[int, ...] = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    built_in: bool = eqx.field(static=True)

    @property
    def one_solve(self) -> bool:
        """Whether the steady state takes one linear solve, and no steps of Newton's method."""
        return self.linear and self.positive is None

    def jacobian_map(self, t: Any, u: Any) -> LinearMap:
        """J = ∂rhs/∂u at (t, u), by the problem's own matrix if it has one."""
        if self.jacobian is None or isinstance(matrix := self.jacobian(t, u), CoupledJacobian):
            return AutodiffMap(self.rhs, t, u)
        return MatrixMap(matrix)

    def in_shards(self, jacobian: LinearMap, t: Any, u: Any) -> tuple[LinearMap, Pattern | None]:
        """The same J on fields that stay in shards, and the order of those. Or else J and None."""
        if self.pattern is None or self.pattern.devices is None:
            return jacobian, None
        if isinstance(jacobian, MatrixMap):
            return with_numbering(jacobian, resident=True), self.pattern
        if self.resident.rhs is None:
            warn_of_whole_state(self.pattern)
            return jacobian, None
        return AutodiffMap(self.resident.rhs, t, to_shards(self.pattern, u)), self.pattern

    def evolving(self, values: Any, u: Any) -> Any:
        """Nodal values in a shape that multiplies u, with zeros for the constraints."""
        values = per_node(values, u) if values.ndim < u.ndim else values
        return (
            values * ~np.isin(np.arange(u.shape[1]), self.constraints)
            if self.constraints
            else values
        )

    def is_admissible(self, u: Any, last: Any = None, share: float = 0.0) -> Any:
        """Whether all that the problem needs to be positive exceeds its share of the last value."""
        if self.positive is None:
            return np.True_
        now, before = (self.positive(v.astype(float)) for v in (u, u if last is None else last))
        return reduce(and_, ((now[name] > share * before[name]).all() for name in now), np.True_)

    def shifted(self, t: Any, rates: Float[Array, " nodes"], centre: Array) -> "System":
        """rhs(t, u) - rates (u - centre), at this t whatever the time that it is called with."""
        rates = self.evolving(rates, centre) if self.constraints else rates
        inner = self.resident.rhs
        if inner is not None and self.pattern is not None:
            inner = Partial(
                _shifted, inner, t, *(to_shards(self.pattern, a) for a in (rates, centre))
            )
        return replace(
            self,
            rhs=Partial(_shifted, self.rhs, t, rates, centre),
            resident=Resident(inner),
            load=None,
            unassembled=None,
            jacobian=self.jacobian and Partial(_shifted_jacobian, self.jacobian, t, rates),
            linearized=self.linearized and Partial(_shifted_jacobian, self.linearized, t, rates),
        )


def _shifted(rhs: Callable, t: Any, rates: Array, centre: Array, _: Any, u: Array) -> Array:
    return rhs(t, u) - (per_node(rates, u) if rates.ndim == 1 else rates) * (u - centre)


def _shifted_jacobian(jacobian: Callable, t: Any, rates: Array, _: Any, u: Array) -> Any:
    return jacobian(t, u).add_diagonal(-rates)


def as_system(
    problem: Any, u0: Any, t: Any = 0.0, *, stepping: bool = False, steady: bool = False
) -> tuple[System, Array, bool]:
    """The system, the state (zero by default), and whether either is traced."""
    ops = checked_problem(problem).ops
    u, t, built_in = _state(problem, u0), as_time(t), is_built_in(problem)
    pattern = ops.skew[0].pattern if hasattr(ops, "skew") else None
    # A steady solve with our own matrix puts no method in a kernel.
    outside_kernels = steady and built_in and isinstance(problem, LinearEquation)

    def prepare(problem: Any, derive: bool = True) -> PreparedProblem:
        prepared = PreparedProblem(problem, derive)
        if built_in:
            # Our equations do not read the domain, and kernels then serve every outline.
            prepared = eqx.tree_at(lambda prepared: prepared.problem.ops.domain, prepared, None)
        if outside_kernels or is_traced(prepared):
            return prepared
        frozen = with_frozen_functions(prepared)
        return prepared if is_traced(frozen) else frozen

    prepared = prepare(problem)
    # Only a result shows whether the problem's functions close over traced values.
    rate = _without_derivatives(prepared)().rhs(*_without_derivatives((t, u)))
    hidden = is_traced(rate)
    traced = hidden or is_traced(prepared, u, t)
    if pattern is not None and not traced:
        Team(pattern.devices).check_same("the state or the problem's data", (u, np.asarray(rate)))
    _check_rate(rate, u, traced)

    def explicit(method: Callable, *arguments: Any) -> Any:
        """The method, with the traced values that it reads as its leaves."""
        return eqx.filter_closure_convert(lambda *a: method(*a), *arguments) if hidden else method

    def method(name: str, *arguments: Any, given: Any = True, of: Any = prepared) -> Any:
        member = own_member(problem, name) if name == "jacobian" else getattr(problem, name, None)
        if not (given and callable(member)):
            return None
        bound = BoundMethod(of, name)
        if hidden:
            return explicit(bound, *arguments)
        if jax.tree_util.all_leaves([problem]):
            # A plain object may have changed since the last call, so it shares no compiled kernel.
            return lambda *a: bound(*a)
        if name not in ("rhs", "load") or outside_kernels:
            return bound
        arrays, rest = eqx.partition(_without_derivatives(bound), eqx.is_array)
        version = fingerprint(lambda arrays, *a: eqx.combine(arrays, rest)(*a), arrays, *arguments)
        return BoundMethod(of, name, version)

    rhs, claimed = method("rhs", t, u), bool(getattr(problem, "linear", False))
    constant = built_in and claimed and not getattr(problem, "_unsteady", True)
    jacobian = method("jacobian", t, u)
    system = System(
        rhs=rhs,
        jacobian=jacobian,
        linearized=method("linearized", t, u),
        positive=method("positive", u),
        load=method("load", t, given=stepping and constant and u.shape[1:2] != u.shape[:1]),
        unassembled=explicit(_Unassembled(problem), t, u) if traced and steady else None,
        mass=ops.mass,
        nodes=jacobian and _without_derivatives(ops.nodes),
        pattern=pattern,
        resident=Resident(),
        dim=ops.nodes.shape[1],
        constraints=tuple(getattr(problem, "constraints", ())),
        linear=claimed and (built_in or derivative_ignores(1, rhs, t, u)),
        built_in=built_in,
    )
    if (
        pattern is None
        or pattern.devices is None
        or not _runs_in_shards(problem, system, u, stepping)
    ):
        return system, u, traced
    matrix = jacobian(t, u) if system.load else None
    inner = with_numbering(prepare(renumbered_problem(problem), matrix is None), resident=True)
    resident = Resident.of(partial(method, of=inner), pattern, t, u, matrix)
    if not built_in and resident.rhs is not None:
        plain, found, *state = _without_derivatives((rhs, resident.rhs, t, u))
        check_shardable(type(problem).__name__, plain, found, pattern, *state)
    return replace(system, resident=resident), u, traced


def _runs_in_shards(problem: Any, system: System, u: Array, stepping: bool) -> bool:
    """Whether the problem can be renumbered, and a solver may need more than its matrix."""
    if system.built_in and system.jacobian and not (system.linearized or stepping):
        return False
    # With as many fields as nodes, a constant for each field would pass for nodal values.
    if u.shape[1:2] == u.shape[:1] or jax.tree_util.all_leaves([problem]):
        return False
    return system.built_in or bool(own_member(problem, "shardable"))


def _without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def checked_problem(problem: Any) -> Any:
    require_x64()
    if not (hasattr(problem, "ops") and callable(getattr(problem, "rhs", None))):
        raise InputError(
            f"A problem has .ops and .rhs(t, u), and this {type(problem).__name__} does not. "
            "Pass an equation, such as Advection(ops, velocity)."
        )
    if not is_traced(problem.ops):
        problem.ops.check()
    return problem


def as_time(t: Any) -> Float[Array, ""]:
    """A time as `System.rhs` takes it: a float64 array that is not weakly typed."""
    return jnp.asarray(t, np.float64) if is_traced(t) else on_device(np.float64(t))


def _state(problem: Any, u0: Any) -> Array:
    count = len(problem.ops.mass)
    u = as_floats(np.zeros(getattr(problem, "state_shape", count)) if u0 is None else u0, "u0")
    if u.shape[:1] != (count,) or u.size == 0:
        raise InputError(
            f"u0 has shape {u.shape}, but there are {count} nodes. "
            f"Give one row per node, as ({count},) or ({count}, ...)."
        )
    return on_device(u)


def _check_rate(rate: Any, u: Array, traced: bool) -> None:
    if np.shape(rate) != u.shape:
        raise InputError(
            f"rhs(t, u) has shape {np.shape(rate)} for a state of shape {u.shape}, and the two "
            "must agree. Give a u0 with the shape of the problem's state."
        )
    if traced:
        return
    bad = np.flatnonzero(~np.isfinite(np.asarray(rate)).reshape(len(u), -1).all(axis=1))
    if len(bad):
        raise InputError(
            f"rhs(t, u0) is NaN or infinite at nodes {listed(bad)}. Check the problem's data "
            "there, and give a u0 at which the equation is defined."
        )
