"""The eigenvalue of largest modulus, by the Krylov-Schur method.

See Stewart, SIAM J. Matrix Anal. Appl. 23, 2002. Products and orthogonalisation run on the
device, and the small Schur decomposition of each restart on the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.sharding import Mesh
from jaxtyping import Array

from jaxsbp.core.compilation import kernel
from jaxsbp.core.control import on_host, repeat, shaped
from jaxsbp.core.padding import namespace, under_jit
from jaxsbp.linalg.arnoldi import arnoldi
from jaxsbp.linalg.maps import LinearMap

# Half is kept at a restart, which holds a cluster of a dozen complex pairs.
BASIS_SIZE = 48
# This many leading Ritz values must be too accurate to overtake the first.
LEADING_RITZ_VALUES = 6
# The tight cluster of a uniform 1D grid takes about one restart for every twenty nodes.
MAX_RESTARTS = 2000


class Eigenpair(NamedTuple):
    value: Any
    vector: Any
    converged: Any


class Restart(NamedTuple):
    """A Krylov decomposition cut down to `kept` vectors, and its leading Ritz pair.

    `rotation` takes the old basis to the new one. The `coefficients` of the Ritz vector are in
    the old basis, and its `error` is a relative residual.
    """

    rotation: Any = np.eye(BASIS_SIZE + 1)
    projection: Any = np.zeros((BASIS_SIZE + 1, BASIS_SIZE))
    kept: Any = np.int64(0)
    value: Any = np.complex128("nan")
    coefficients: Any = np.zeros(BASIS_SIZE + 1, complex)
    error: Any = np.float64(np.inf)


def krylov_schur(
    a: LinearMap, start: Any, tolerance: float, target: Any = None, devices: Mesh | None = None
) -> Eigenpair:
    """The dominant eigenpair of A or, given that eigenvalue as `target`, the same one of Aᵀ.

    With `devices`, `start` is in shards, and so are all the vectors.
    """
    xp = jnp if under_jit() else namespace(a, start)
    results = jax.tree.map(lambda leaf: shaped(*leaf.shape, dtype=leaf.dtype), Restart())

    def unfinished(state: tuple) -> Any:
        _, last, count = state
        return (last.error > tolerance) & (count < MAX_RESTARTS)

    def cycle(state: tuple) -> tuple:
        basis, last, count = state
        basis, projection = _expand(a, basis, last, target is not None)
        return basis, on_host(_truncate, results, projection, target), count + 1

    # On one device the host does this, which compiles nothing.
    begin, combine = (_first_basis, _combined) if devices is None else _ON_DEVICES
    basis, last, _ = repeat(xp, unfinished, cycle, (begin(start), Restart(), 0))
    return Eigenpair(last.value, combine(last.coefficients, basis), last.error <= tolerance)


def _first_basis(start: Any) -> Any:
    xp = namespace(start)
    first = start[None] / xp.linalg.norm(start.ravel())
    return xp.concatenate([first, xp.zeros((BASIS_SIZE, *start.shape))])


def _combined(coefficients: Any, basis: Any) -> Any:
    xp = namespace(coefficients, basis)
    return xp.tensordot(coefficients, xp.asarray(basis), 1)


_ON_DEVICES = kernel()(_first_basis), kernel()(_combined)


@kernel("transpose", iterative=True)
def _expand(a: LinearMap, basis: Array, last: Restart, transpose: bool) -> tuple[Array, Array]:
    basis = jnp.tensordot(last.rotation, basis, 1)
    return arnoldi(a.product(transpose), basis, last.projection, last.kept)


def _truncate(projection: np.ndarray, target: Any) -> Restart:
    """Keep the Schur vectors of the larger half of the Ritz values."""
    if not np.isfinite(projection).all():
        return Restart(error=np.float64("nan"))
    square, tail, size = projection[:-1], projection[-1], BASIS_SIZE
    values, vectors = scipy.linalg.eig(square)
    moduli, residuals = abs(values), abs(tail @ vectors)
    order = np.argsort(-moduli, kind="stable")
    best = order[0] if target is None else np.argmin(abs(values - target))
    leading = order[:LEADING_RITZ_VALUES] if target is None else [best]
    # The residual of another Ritz value counts only by as much as it could lift it above the best.
    error = np.max((moduli + residuals)[leading] - moduli[best])
    error = max(error, residuals[best]) / max(moduli[best], np.finfo(float).tiny)

    schur, _, real, imaginary, unitary, *_ = scipy.linalg.lapack.dgees(lambda *_: 0, square)
    sizes = np.hypot(real, imaginary)
    chosen = np.zeros(size, np.int32)
    chosen[np.argsort(-sizes, kind="stable")[: size // 2]] = 1
    schur, unitary, _, _, kept, *_ = scipy.linalg.lapack.dtrsen(chosen, schur, unitary, job="N")
    # A reordering that LAPACK abandons may leave a complex pair astride the cut.
    kept += schur[kept, kept - 1] != 0
    rotation, reduced = np.zeros((size + 1, size + 1)), np.zeros_like(projection)
    rotation[:kept, :size], rotation[kept, size] = unitary[:, :kept].T, 1.0
    reduced[:kept, :kept], reduced[kept, :kept] = schur[:kept, :kept], tail @ unitary[:, :kept]
    coefficients = np.append(vectors[:, best], 0j)
    return Restart(rotation, reduced, np.int64(kept), values[best], coefficients, error)
