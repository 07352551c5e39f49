"""One solve with the Jacobian, by the method that suits the problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsbp.core.checks import concrete
from jaxsbp.core.control import repeat
from jaxsbp.core.numbering import devices_in, from_shards, to_shards
from jaxsbp.core.padding import is_traced, namespace
from jaxsbp.core.shards import warn_of_gathering
from jaxsbp.equations.chain_rule import assemble
from jaxsbp.equations.jacobian import CoupledJacobian
from jaxsbp.equations.linearization import Linearization
from jaxsbp.errors import InputError
from jaxsbp.linalg.direct import FactorCache, assemble_scalar, direct_solve
from jaxsbp.linalg.factorisation import Assembled
from jaxsbp.linalg.maps import AutodiffMap, LinearMap, MatrixMap
from jaxsbp.linalg.preconditioned import cached_lu_gmres, jacobi_gmres, lu_gmres
from jaxsbp.linalg.probing import ALWAYS_DENSE, probed_solve
from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.two_level import two_level_solve
from jaxsbp.solvers.fieldwise import fieldwise_gmres
from jaxsbp.solvers.members import jacobian_matches
from jaxsbp.solvers.resident import warn_of_whole_state
from jaxsbp.solvers.system import System, as_time

METHODS = ("auto", "direct", "gmres")
# The two limits choose between methods whose results agree to the tolerance of GMRES.
# So many entries of LU factors fit in about 4 GB.
MAX_FILL = 3e8
# In 3D the factorisation takes minutes well before memory runs out, and GMRES needs few steps.
MAX_FILL_3D = 3e7


@dataclass(frozen=True)
class LinearSolver:
    """`method` is "auto" only where the factors fit, and then means direct first.

    Direct solves do not run in shards. So with a scalar matrix in parts, GMRES goes first.

    While `stepping` in time, the factors of an earlier matrix save assembling a new one. A
    `sharded` solver starts with GMRES, and the iteration round it keeps its state in shards too.
    """

    method: str
    cache: FactorCache | None = None
    stepping: bool = False
    sharded: bool = False

    @staticmethod
    def choose(
        method: str,
        system: System,
        u: Any,
        cache: FactorCache | None = None,
        t: Any = 0.0,
        stepping: bool = False,
    ) -> "LinearSolver":
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f'method must be "auto", "direct" or "gmres", not {method!r:.60}.')
        matrix = None
        if method == "auto" and system.pattern and system.jacobian:
            matrix = system.jacobian(as_time(t), u)
        if method == "auto" and not _factors_fit(system, matrix, u):
            method = "gmres"
        krylov = method == "gmres" or not (matrix is None or isinstance(matrix, CoupledJacobian))
        sharded = krylov and (stepping or not system.one_solve) and bool(devices_in(system.pattern))
        if sharded and not (system.resident.rhs or system.resident.load):
            warn_of_whole_state(system.pattern)
            sharded = False
        return LinearSolver(method, cache, stepping, sharded)

    def solve(self, system: System, t: Any, u: Any, b: Any, transpose: bool) -> Any:
        """x with Jx = b or Jᵀx = b, where J = ∂rhs/∂u at (t, u). It is NaN if the solve fails."""
        # Of the library's own matrices, only a coupled one is also given as `linearized`.
        if system.jacobian is None or (system.built_in and system.linearized is None):
            return self._solve(system, t, u, b, transpose)
        if isinstance(matrix := system.jacobian(t, u), CoupledJacobian):
            return self._coupled(system, matrix, system.built_in, t, u, b, transpose)
        matches = jacobian_matches(matrix, system.rhs, t, u)
        if not is_traced(matches):
            system = system if matches else replace(system, jacobian=None)
            return self._solve(system, t, u, b, transpose)
        x = self._solve(system, t, u, b, transpose)
        return _or_gmres(x, matches, system, t, u, b, transpose)

    def _solve(self, system: System, t: Any, u: Any, b: Any, transpose: bool) -> Any:
        """The direct method factorises the problem's matrix, one near it, or one from probing."""
        near = system.linearized(t, u) if system.linearized and not system.jacobian else None
        if isinstance(near, CoupledJacobian):
            return self._coupled(system, near, False, t, u, b, transpose)
        if self.method == "gmres":
            return _krylov(system, system.jacobian_map(t, u), t, u, b, transpose)
        if self.method == "auto" and system.jacobian and devices_in(system.pattern):
            x = _krylov(system, system.jacobian_map(t, u), t, u, b, transpose)
            if (known := concrete(x)) is None or np.isfinite(known).all():
                return x
        warn_of_factorising(system)
        xp, cache = namespace(system, t, u, b), self.cache
        b = xp.asarray(b)
        if system.jacobian is not None:
            data, columns = (system.jacobian(t, u), system.mass), b.reshape(len(b), -1)
            x, _ = direct_solve(assemble_scalar, data, columns, transpose, cache)
            return x.reshape(b.shape)
        jacobian = AutodiffMap(system.rhs, t, u)
        reusable = xp is np and not transpose and b.size > ALWAYS_DENSE
        if reusable and cache and np.isfinite(x := cached_lu_gmres(jacobian, b, cache)).all():
            return x
        if near is not None:
            return lu_gmres(jacobian, _assemble, near, b, transpose, cache or FactorCache())
        x, recovered = probed_solve(jacobian, system.pattern, b, transpose, cache)
        if self.method == "direct":
            return x
        return _or_gmres(x, recovered, system, t, u, b, transpose)

    def _coupled(
        self,
        system: System,
        near: CoupledJacobian,
        exact: bool,
        t: Any,
        u: Any,
        b: Any,
        transpose: bool,
    ) -> Any:
        """By the matrix of coupled fields, which is the Jacobian if `exact`, or else is near it."""
        cache, concrete = self.cache or FactorCache(), not is_traced(system, t, u, b)
        jacobian = AutodiffMap(system.rhs, t, u)
        if self.method == "gmres":
            a, order = system.in_shards(near.as_map() if exact else jacobian, t, u)
            return fieldwise_gmres(near, a, order, b, transpose)  # type: ignore[arg-type]
        warn_of_factorising(system)
        if self.stepping and concrete and not transpose:
            product = near.__matmul__ if exact else jacobian
            if np.isfinite(x := cached_lu_gmres(product, np.asarray(b), cache)).all():
                return x
        if exact:
            return near.solve(b, transpose, cache)
        return lu_gmres(jacobian, assemble, near.blocks(), b, transpose, cache)


def _assemble(near: Linearization) -> Assembled:
    order = np.asarray(near.ops.skew[0].pattern.order)
    return Assembled(near._assembled(), order[: len(near.variables)])


def warn_of_factorising(system: System, remedy: str = 'Pass method="gmres".') -> None:
    devices = devices_in(system.pattern)
    warn_of_gathering(devices, "A direct solve factorises the whole matrix in each process", remedy)


def _krylov(system: System, a: LinearMap, t: Any, u: Any, b: Any, transpose: bool) -> Any:
    """The solution by products alone. Those with a matrix keep to its shards by themselves."""
    if isinstance(a, MatrixMap) and isinstance(a.matrix, MatrixProducts):
        return two_level_solve(a, system.mass, system.nodes, b, transpose)[0]
    a, order = (a, None) if isinstance(a, MatrixMap) else system.in_shards(a, t, u)
    if order is None:
        return jacobi_gmres(a, system.mass, b, transpose)
    x = jacobi_gmres(a, to_shards(order, system.mass), to_shards(order, b), transpose)
    return from_shards(order, x, len(b))


def _or_gmres(x: Any, valid: Any, system: System, t: Any, u: Any, b: Any, transpose: bool) -> Any:
    """x if it is valid, and otherwise the solution by GMRES on the products of autodiff."""
    jacobian = AutodiffMap(system.rhs, t, u)
    xp = namespace(x, valid, jacobian, b)

    def again(_: tuple) -> tuple:
        return _krylov(system, jacobian, t, u, b, transpose), xp.asarray(True)

    # Unlike a branch, a loop is skipped under vmap when no member needs it.
    return repeat(xp, lambda state: ~state[1], again, (x, valid))[0]


def _factors_fit(system: System, matrix: Any, u: Any) -> bool:
    if system.pattern is None:
        return True
    width, fields = system.pattern.width, u.size // len(u)
    coupled = isinstance(matrix, CoupledJacobian)
    width *= 2 ** (system.dim * (coupled or isinstance(matrix, MatrixProducts)))
    fields = fields if coupled or matrix is None else 1
    stencils = max(len(u) / width, 2.0)
    # The fill of nested dissection, whose separators are one stencil thick.
    growth = {1: 2.0, 2: np.log2(stencils), 3: 3 * np.cbrt(stencils)}[system.dim]
    fill = min(width * growth, len(u)) * len(u) * fields**2
    return fill <= (MAX_FILL_3D if system.dim == 3 and not coupled else MAX_FILL)
