"""Which of a problem's optional members agree with its `rhs`, which alone defines the problem."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsbp.core.padding import namespace, under_jit
from jaxsbp.equations.problem import Problem
from jaxsbp.linalg.fields import per_node, random_field, weighted_norm
from jaxsbp.linalg.probing import MAX_MISMATCH
from jaxsbp.linalg.products import Matrix, map_factors
from jaxsbp.linalg.sparse import SparseMatrix

# The relative step, and the tolerance, of the central difference that tests a concrete Jacobian.
DIFFERENCE_STEP = 1e-5
# The relative round-off in one value of rhs.
ROUND_OFF = 1e-14
# A steady state leaves a residual below this share of what a random change of its own size gives.
MAX_STEADY_RESIDUAL = 1e-8


def is_built_in(problem: Any) -> bool:
    """Whether the problem is one of ours, with none of its members replaced by a subclass."""
    if not isinstance(problem, Problem):
        return False
    kinds = [kind for kind in type(problem).__mro__ if kind is not object]
    ours = [kind for kind in kinds if kind.__module__.partition(".")[0] in ("jaxsbp", "equinox")]
    members = {name for kind in ours for name in vars(kind) if not name.startswith(("__", "_abc"))}
    added = {name for kind in kinds if kind not in ours for name in vars(kind)}
    return not members & (added | {field.name for field in fields(problem)})


def own_member(problem: Any, name: str) -> Any:
    """A member, unless it was written for the `rhs` of a base class or of another object."""
    member = getattr(problem, name, None)
    owner, rhs_owner = (getattr(method, "__self__", None) for method in (member, problem.rhs))
    if owner is not None and rhs_owner is not None and owner is not rhs_owner:
        return None
    spaces = [getattr(problem, "__dict__", {}), *map(vars, type(problem).__mro__)]

    def depth(name: str) -> int:
        return next((k for k, space in enumerate(spaces) if name in space), 0)

    return member if depth(name) <= max(depth("rhs"), 1) else None


def jacobian_matches(matrix: Matrix, rhs: Callable, t: Any, u: Any) -> Any:
    """Whether a matrix is ∂rhs/∂u at (t, u), by its product with a random field."""
    xp = jnp if under_jit() else namespace(matrix, rhs, t, u)
    # No entry of the direction is small, so no column of the matrix goes untested.
    u, field = xp.asarray(u), random_field(u.shape)
    direction = np.sign(field) + np.tanh(field)
    if xp is jnp:
        v, tolerance, noise = direction, MAX_MISMATCH, np.zeros(())
        wanted = jax.jvp(lambda u: rhs(t, u), (u,), (jnp.asarray(v),))[1]
    else:
        scale = np.where(u == 0, abs(u).max() or 1.0, abs(u))
        v, tolerance = DIFFERENCE_STEP * direction * scale, DIFFERENCE_STEP
        up, down = (np.asarray(rhs(t, jax.device_put(u + step))) for step in (v, -v))
        wanted, noise = (up - down) / 2, ROUND_OFF * abs(up)
    sizes = map_factors(lambda a: SparseMatrix(a.pattern, abs(a.blocks), a.size), matrix)
    found, size = matrix @ v, sizes @ abs(v)
    xp = namespace(found, wanted)
    return (abs(xp.asarray(found) - wanted) <= tolerance * xp.asarray(size) + noise).all()


def is_steady(problem: Any, u: Array) -> Any:
    """Whether rhs(0, u) = 0. Where a constant may be added to u, its mean does not count."""
    mass = abs(problem.ops.mass)
    u, level = jax.lax.stop_gradient((u, abs(u).max(axis=0)))
    residual, product = jax.linearize(lambda u: problem.rhs(jnp.zeros(()), u), u)
    allowed = MAX_STEADY_RESIDUAL * weighted_norm(mass, product(level * random_field(u.shape)))
    singular = weighted_norm(mass, product(level * jnp.ones_like(u))) <= allowed
    mean = (per_node(mass, u) * residual).sum(axis=0) / mass.sum()
    return weighted_norm(mass, residual - jnp.where(singular, mean, 0.0)) <= allowed
