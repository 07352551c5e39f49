"""The eigenvalues and modes of a self-adjoint linear problem, and the derivatives of the values."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import concrete, nan_unless, whole_number
from jaxsbp.core.control import on_host, shaped
from jaxsbp.core.padding import namespace, on_device
from jaxsbp.equations.chain_rule import assemble
from jaxsbp.equations.jacobian import CoupledJacobian
from jaxsbp.errors import InputError
from jaxsbp.linalg.direct import Assembler, assemble_scalar
from jaxsbp.linalg.fields import per_node
from jaxsbp.linalg.lanczos import lowest_modes
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.linalg.probing import with_probed
from jaxsbp.solvers.linear import warn_of_factorising
from jaxsbp.solvers.system import System, as_system, as_time


class Eigenmodes(NamedTuple):
    """What `eigenmodes` returns.

    Attributes:
        values: The eigenvalues, in rising order.
        modes: One state for each, of shape (count, N, ...).

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        >>> values, modes = sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 3)
        >>> modes.shape
        (3, 144)
    """

    values: Float[Array, " count"]
    modes: Float[Array, "count nodes ..."]


def eigenmodes(problem: Any, count: int) -> Eigenmodes:
    """The smallest λ with -Jφ = λφ, where J = ∂rhs/∂u is self-adjoint, and their modes φ.

    For `Diffusion` they are rates of decay, and for `Elasticity` squares of angular frequencies.
    The modes are orthonormal in M, and the largest entry of each is positive. With a density that
    varies, M is weighted by the density over its mean.

    The values have first derivatives, dλ = -φᵀM dJ φ. A repeated eigenvalue is listed as often as
    it occurs, with any orthonormal basis of its modes. Only the sum over such a cluster then has
    a derivative, and that of the sum is right. Derivatives of the modes are NaN.

    Args:
        problem: A linear problem, such as `Diffusion` with no velocity, or `Elasticity`. Its source
            and its boundary values play no part.
        count: How many to find.

    Returns:
        The `.values` and the `.modes`.

    Raises:
        InputError: The problem is not linear, or not self-adjoint. Under a JAX transformation the
            latter gives NaN instead.

    Example:
        The square has the eigenvalues π² (m² + n²).

        >>> import numpy as np
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        >>> print((sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 3).values / np.pi**2).round())
        [2. 5. 5.]
    """
    system, u, _ = as_system(problem, None, steady=True)
    count = whole_number(count, "count", 1, u.size)
    if not system.linear:
        raise InputError(
            f"eigenmodes needs a linear problem, and this {type(problem).__name__} is not one, or "
            "does not say so with linear = True. Linearise it about a state first."
        )
    warn_of_factorising(system, "eigenmodes has no other method.")
    values, modes = _eigenpairs((system, u), count)
    if (known := concrete(values)) is not None and np.isnan(known).any():
        raise InputError(
            f"eigenmodes needs a self-adjoint problem, and MJ of this {type(problem).__name__} is "
            "not symmetric, or M is not positive. Leave out any velocity. For the tones of a room, "
            "take Diffusion with Neumann conditions, whose eigenvalues are the squares of ω / c."
        )
    return Eigenmodes(values, modes)


@eqx.filter_custom_jvp
def _eigenpairs(arguments: tuple[System, Array], count: int) -> tuple[Array, Array]:
    system, u = arguments
    t, weights = as_time(0.0), _weights(system, u)

    def solve(assembler: Assembler, data: Any) -> tuple[Any, Any]:
        results = (shaped(count), shaped(count, *u.shape)), shaped(dtype=bool)
        return on_host(partial(_on_host, assembler, count), results, data, weights)

    matrix = system.jacobian(t, u) if system.built_in and system.jacobian else None
    if isinstance(matrix, CoupledJacobian):
        found = solve(assemble, matrix.blocks())[0]
    elif matrix is not None:
        found = solve(assemble_scalar, (matrix, system.mass))[0]
    else:
        failed = np.full(count, np.nan), np.full((count, *u.shape), np.nan)
        found = with_probed(AutodiffMap(system.rhs, t, u), system.pattern, solve, failed)[0]
    return on_device(found)


@_eigenpairs.def_jvp
def _eigenpairs_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (system, u), t = primals[0], as_time(0.0)
    (values, modes), weights = _eigenpairs(*primals), _weights(system, u)

    def quotients(rhs: Any) -> Array:
        images = jax.vmap(lambda mode: rhs(t, u) - rhs(t, mode))(modes)
        return (weights * modes * images).reshape(len(values), -1).sum(axis=1)

    name = "rhs" if system.unassembled is None else "unassembled"
    change = eqx.filter_jvp(quotients, (getattr(system, name),), (getattr(tangents[0][0], name),))[
        1
    ]
    change = jnp.zeros_like(values) if change is None else change
    return (values, modes), (change, nan_unless(False, per_node(change, modes) * modes))


def _weights(system: System, u: Array) -> Any:
    """The weight of each unknown, in which J is self-adjoint. They add up to those of M."""
    near = system.linearized and system.linearized(as_time(0.0), u)
    xp = namespace(system.mass, near)
    weights = mass = per_node(xp.asarray(system.mass), u) * np.ones(u.shape)
    if isinstance(near, CoupledJacobian):
        weights = mass * xp.asarray(near.form.density)[: len(u)].reshape(u.shape)
    return weights * (mass.sum() / weights.sum())


def _on_host(assembler: Assembler, count: int, data: Any, weights: np.ndarray) -> tuple:
    """The values and the modes, which may be NaN, and whether there was a matrix."""
    assembled = assembler(data)
    modes = assembled and lowest_modes(assembled, weights.ravel(), count)
    if assembled is None or modes is None:
        values, modes = np.full(count, np.nan), np.full((count, weights.size), np.nan)
    else:
        values = -np.vecdot(weights.ravel() * modes, modes @ assembled.matrix.T)
    order = values.argsort()
    return (values[order], modes[order].reshape(count, *weights.shape)), assembled is not None
