"""The spectral radius of the Jacobian, and its derivative."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.numbering import from_shards, to_shards
from jaxsbp.core.padding import on_device, padded
from jaxsbp.errors import SolverError
from jaxsbp.linalg.fields import random_field
from jaxsbp.linalg.krylov_schur import Eigenpair, krylov_schur
from jaxsbp.linalg.maps import LinearMap, MatrixMap
from jaxsbp.linalg.pattern import Pattern
from jaxsbp.solvers.system import System, as_system, as_time

# A relative residual that gives six digits for an eigenvalue with a condition number of 10,000.
TOLERANCE = 1e-10
# Left and right eigenvalues that differ by more than this give no derivative.
MAX_DISAGREEMENT = 1e-6


def spectral_radius(problem: Any, u0: Any = None) -> Float[Array, ""]:
    """ρ = max |λ| over the eigenvalues λ of J = ∂rhs/∂u at (0, u0).

    It limits the step of an explicit method: `rk4` takes dt ≈ 2 / ρ. With Jx = λx and Jᵀy = λy,
    its derivative follows from dλ = yᵀ dJ x / yᵀx. Where several eigenvalues share the largest
    modulus, the derivative is that of one of them.

    Args:
        problem: A `Problem`, or any pytree with `.ops` and `.rhs(t, u)`.
        u0: The state at which J is taken, by default a zero field of shape (N,).

    Returns:
        ρ, by the Krylov-Schur method to a relative residual of 1e-10.

    Raises:
        SolverError: If the iteration does not converge. Under a JAX transformation the result and
            its derivative are NaN instead.

    Example:
        Twice the velocity gives twice the radius.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> slow, fast = (sbp.spectral_radius(sbp.Advection(ops, [a, 0.0])) for a in (1.0, 2.0))
        >>> round(float(fast / slow), 6)
        2.0
    """
    system, u, traced = as_system(problem, u0)
    radius = _radius((_with_exact_jacobian(system), u))
    if not traced and np.isnan(radius):
        raise SolverError(
            "The largest eigenvalue did not converge: the Jacobian is not finite, or its largest "
            "eigenvalues cannot be told apart. Check that rhs is differentiable at u0."
        )
    return radius


def dominant_eigenpair(system: System, t: Any, u: Any, tolerance: float = TOLERANCE) -> Eigenpair:
    """The eigenvalue of J with the largest modulus, and its right eigenvector."""
    system = _with_exact_jacobian(system)
    jacobian = system.jacobian_map(as_time(t), u)
    # A problem's own matrix acts alike on every column, so one column has all its eigenvalues.
    shape = u.shape[:1] if isinstance(jacobian, MatrixMap) else u.shape
    start = padded(random_field(shape), jacobian.rows)
    return _eigenpair(*system.in_shards(jacobian, as_time(t), u), start, tolerance)


def _eigenpair(
    jacobian: LinearMap, order: Pattern | None, start: Any, tolerance: float, target: Any = None
) -> Eigenpair:
    """`krylov_schur`, on a matrix that acts in shards if it comes with their `order`."""
    if order is None:
        return krylov_schur(jacobian, start, tolerance, target)
    found = krylov_schur(jacobian, to_shards(order, start), tolerance, target, order.devices)
    return found._replace(vector=from_shards(order, found.vector, len(start)))


def _with_exact_jacobian(system: System) -> System:
    """Eigenvalues need only products, so those of autodiff replace a user's own Jacobian."""
    return system if system.built_in else replace(system, jacobian=None)


@eqx.filter_custom_jvp
def _radius(arguments: tuple[System, Array]) -> Array:
    system, u = arguments
    right = dominant_eigenpair(system, 0.0, u)
    return on_device(nan_unless(right.converged, abs(right.value)))


@_radius.def_jvp
def _radius_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (system, u), t = primals[0], as_time(0.0)
    value, x, converged = dominant_eigenpair(system, 0.0, u)
    # Of a multiple eigenvalue's left eigenvectors, a start from x finds the one that is dual to x.
    jacobian, order = system.in_shards(system.jacobian_map(t, u), t, u)
    left = _eigenpair(jacobian, order, x.real + x.imag, TOLERANCE, value)
    radius = jnp.abs(value)
    y = left.vector * jnp.conj(value) / (radius * jnp.sum(left.vector * x))

    def form(arguments: tuple[System, Array]) -> Array:
        """Re yᵀJx."""
        product = arguments[0].jacobian_map(t, arguments[1]).product()
        return jnp.sum(y.real * product(x.real) - y.imag * product(x.imag))

    _, change = eqx.filter_jvp(form, primals, tangents)
    agreed = converged & left.converged & (abs(left.value - value) <= MAX_DISAGREEMENT * radius)
    return nan_unless(converged, radius), nan_unless(agreed, 0.0 if change is None else change)
