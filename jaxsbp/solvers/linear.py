"""One solve with the Jacobian, by the method that suits the problem."""

from typing import Any

import numpy as np

from jaxsbp.errors import InputError
from jaxsbp.solvers.arnoldi import AutodiffMap, jacobian_map
from jaxsbp.solvers.control import namespace, repeat
from jaxsbp.solvers.direct import direct_solve, on_one_field
from jaxsbp.solvers.gmres import gmres
from jaxsbp.solvers.probing import probed_solve
from jaxsbp.solvers.system import System

METHODS = ("auto", "direct", "gmres")
# Entries of LU factors that fit in about 4 GB.
LARGEST_FILL = 3e8
# In 3D the factorisation takes minutes well before memory runs out, and GMRES needs few steps.
LARGEST_FILL_3D = 3e7


def choose_method(method: str, system: System, u: Any) -> str:
    """The method to use. "auto" remains only where the factors fit, and then means direct first."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f'method must be "auto", "direct" or "gmres", not {method!r:.60}.')
    if method != "auto" or system.pattern is None:
        return method
    width = system.pattern.width
    fields = u.size // len(u) if system.jacobian is None else 1
    entries, stencils = width * len(u) * fields**2, max(len(u) / width, 2.0)
    # The fill of nested dissection, whose separators are one stencil thick.
    growth = {1: 2.0, 2: np.log2(stencils), 3: 3 * np.cbrt(stencils)}[system.dim]
    fits = entries * growth <= (LARGEST_FILL_3D if system.dim == 3 else LARGEST_FILL)
    return "auto" if fits else "gmres"


def solve_linear(system: System, t: Any, u: Any, b: Any, method: str, transpose: bool) -> Any:
    """x with Jx = b or Jᵀx = b, where J = ∂rhs/∂u at (t, u). It is NaN if the solve fails."""
    if method == "gmres":
        return gmres(jacobian_map(system, t, u), system.mass, b, transpose)
    xp = namespace(system, t, u, b)
    b = xp.asarray(b)
    if system.jacobian is not None:
        matrix = system.jacobian(t, u)
        x, _ = direct_solve(on_one_field, matrix, b.reshape(len(b), -1), transpose)
        return x.reshape(b.shape)
    jacobian = AutodiffMap(system.rhs, t, u)
    state = probed_solve(jacobian, system.pattern, b, transpose)
    if method == "direct":
        return state[0]

    def fall_back(_: tuple) -> tuple:
        return gmres(jacobian, system.mass, b, transpose), xp.asarray(True)

    # Unlike a branch, a loop is skipped under vmap when no member needs it.
    return repeat(xp, lambda state: ~state[1], fall_back, state)[0]
