"""The spectral radius of the Jacobian, by the Krylov-Schur method.

See Stewart, SIAM J. Matrix Anal. Appl. 23, 2002. Products and orthogonalisation run on the
device, and the small Schur decomposition of each restart on the host.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.control import on_host, repeat, shaped
from jaxsbp.core.padding import namespace, padded
from jaxsbp.errors import SolverError
from jaxsbp.solvers.arnoldi import JacobianMap, extend, jacobian_map
from jaxsbp.solvers.system import System, instant, prepare

# Half is kept at a restart, which holds a cluster of a dozen complex pairs.
BASIS = 48
# A relative residual that gives six digits for an eigenvalue with a condition number of 10,000.
TOLERANCE = 1e-10
# This many leading Ritz values must be too accurate to overtake the first.
RIVALS = 6
# The tight cluster of a uniform 1D grid takes about one restart for every twenty nodes.
MOST_RESTARTS = 2000
# Left and right eigenvalues that differ by more than this give no derivative.
AGREEMENT = 1e-6


class Restart(NamedTuple):
    """A Krylov decomposition cut down to `kept` vectors, and its leading Ritz pair."""

    rotation: Any
    projection: Any
    kept: Any
    value: Any
    coefficients: Any
    error: Any


class Eigenpair(NamedTuple):
    value: Any
    vector: Any
    converged: Any


def spectral_radius(problem: Any, u0: Any = None) -> Float[Array, ""]:
    """ρ = max |λ| over the eigenvalues of J = ∂rhs/∂u at (0, u0).

    With Jx = λx and Jᵀy = λy, the derivative follows from dλ = yᵀ dJ x / yᵀx. Where several
    eigenvalues share the largest modulus, it is that of one of them.

    Args:
        problem: a pytree with `.ops` and `.rhs(t, u)`.
        u0: the state, by default a zero scalar field.

    Raises:
        SolverError: if the iteration does not converge. Under a JAX transformation the result and
            its derivative are NaN instead.
    """
    system, u, traced = prepare(problem, u0)
    radius = _radius((_with_exact_jacobian(system), u))
    if not traced and np.isnan(radius):
        raise SolverError(
            "The largest eigenvalue did not converge: the Jacobian is not finite, or its largest "
            "eigenvalues cannot be told apart. Check that rhs is differentiable at u0."
        )
    return radius


def _with_exact_jacobian(system: System) -> System:
    """Eigenvalues need only products, so those of autodiff replace a user's own Jacobian."""
    return system if system.trusted else replace(system, jacobian=None)


def dominant(system: System, t: Any, u: Any, tolerance: float = TOLERANCE) -> Eigenpair:
    """The eigenvalue of J with the largest modulus, and its right eigenvector."""
    system = _with_exact_jacobian(system)
    jacobian = jacobian_map(system, t, u)
    # A problem's own matrix acts alike on every column, so one column has all its eigenvalues.
    shape = u.shape if system.jacobian is None else u.shape[:1]
    start = padded(np.random.default_rng(0).standard_normal(shape), jacobian.rows)
    return _krylov_schur(jacobian, start, tolerance, None)


@eqx.filter_custom_jvp
def _radius(arguments: tuple[System, Array]) -> Array:
    system, u = arguments
    right = dominant(system, instant(0.0), u)
    return jax.device_put(nan_unless(right.converged, abs(right.value)))


@_radius.def_jvp
def _radius_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (system, u), t = primals[0], instant(0.0)
    value, x, converged = dominant(system, t, u)
    # Starting from x picks its own partner out of a multiple eigenvalue's left eigenvectors.
    left = _krylov_schur(jacobian_map(system, t, u), x.real + x.imag, TOLERANCE, value)
    radius = jnp.abs(value)
    y = left.vector * jnp.conj(value) / (radius * jnp.sum(left.vector * x))

    def form(arguments: tuple[System, Array]) -> Array:
        """Re yᵀJx."""
        product = jacobian_map(arguments[0], t, arguments[1]).product()
        return jnp.sum(y.real * product(x.real) - y.imag * product(x.imag))

    _, change = eqx.filter_jvp(form, primals, tangents)
    agreed = converged & left.converged & (abs(left.value - value) <= AGREEMENT * radius)
    return nan_unless(converged, radius), nan_unless(agreed, 0.0 if change is None else change)


def _krylov_schur(jacobian: JacobianMap, start: Any, tolerance: float, partner: Any) -> Eigenpair:
    """The leading eigenpair of J or, given its eigenvalue as `partner`, the same one of Jᵀ."""
    xp, size = namespace(jacobian, start, instant(0.0)), BASIS
    blank = Restart(
        rotation=np.eye(size + 1),
        projection=np.zeros((size + 1, size)),
        kept=np.int64(0),
        value=np.complex128(0),
        coefficients=np.zeros(size + 1, complex),
        error=np.float64(np.inf),
    )
    results = jax.tree.map(lambda leaf: shaped(*leaf.shape, dtype=leaf.dtype), blank)

    def going(state: tuple) -> Any:
        return (state[1].error > tolerance) & (state[2] < MOST_RESTARTS)

    def cycle(state: tuple) -> tuple:
        basis, last, count = state
        basis, projection = _refill(jacobian, basis, last, partner is not None)
        return basis, on_host(_restart, results, projection, partner), count + 1

    basis = xp.concatenate(
        [start[None] / xp.linalg.norm(start.ravel()), xp.zeros((size, *start.shape))]
    )
    basis, last, _ = repeat(xp, going, cycle, (basis, blank, 0))
    vector = xp.tensordot(last.coefficients, xp.asarray(basis), 1)
    return Eigenpair(last.value, vector, last.error <= tolerance)


@eqx.filter_jit
def _refill(jacobian: JacobianMap, basis: Array, last: Restart, transpose: bool) -> tuple:
    product, shape = jacobian.product(transpose), basis.shape
    flat, projection = extend(
        lambda v: product(v.reshape(shape[1:])).ravel(),
        last.rotation @ basis.reshape(len(basis), -1),
        last.projection,
        last.kept,
    )
    return flat.reshape(shape), projection


def _restart(projection: np.ndarray, partner: Any) -> Restart:
    """Keep the Schur vectors of the larger half of the Ritz values."""
    size = projection.shape[1]
    rotation, reduced = np.zeros((size + 1, size + 1)), np.zeros_like(projection)
    if not np.isfinite(projection).all():
        nothing = np.zeros(size + 1, complex)
        return Restart(rotation, reduced, np.int64(0), np.complex128("nan"), nothing, np.nan)
    square, tail = projection[:-1], projection[-1]
    values, vectors = scipy.linalg.eig(square)
    moduli, residuals = abs(values), abs(tail @ vectors)
    order = np.argsort(-moduli, kind="stable")
    best = order[0] if partner is None else np.argmin(abs(values - partner))
    rivals = order[:RIVALS] if partner is None else [best]
    # A rival's residual counts only by as much as it could lift the rival above the leader.
    error = np.max((moduli + residuals)[rivals] - moduli[best])
    error = max(error, residuals[best]) / max(moduli[best], np.finfo(float).tiny)

    schur, _, real, imaginary, frame, *_ = scipy.linalg.lapack.dgees(lambda *_: 0, square)
    sizes = np.hypot(real, imaginary)
    chosen = np.zeros(size, np.int32)
    chosen[np.argsort(-sizes, kind="stable")[: size // 2]] = 1
    schur, frame, _, _, kept, *_ = scipy.linalg.lapack.dtrsen(chosen, schur, frame, job="N")
    # A reordering that LAPACK abandons may leave a complex pair astride the cut.
    kept += schur[kept, kept - 1] != 0
    rotation[:kept, :size], rotation[kept, size] = frame[:, :kept].T, 1.0
    reduced[:kept, :kept], reduced[kept, :kept] = schur[:kept, :kept], tail @ frame[:, :kept]
    coefficients = np.append(vectors[:, best], 0j)
    return Restart(rotation, reduced, np.int64(kept), values[best], coefficients, error)
