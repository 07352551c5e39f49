"""GMRES on the true Jacobian, preconditioned by the factors of a matrix that is near it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg

from jaxsbp.core.padding import is_traced
from jaxsbp.equations.linearization import Linearization
from jaxsbp.linalg.direct import Assembled, Memo, direct_solve
from jaxsbp.solvers.arnoldi import AutodiffMap
from jaxsbp.solvers.gmres import iterate

# The relative residual for a step of Newton's method, whose next step makes up for it.
RESIDUAL = 1e-3
# The products that the factors of an earlier matrix get, and that fresh ones get.
STALE_STEPS = 20
FRESH_STEPS = 300
# A traced cycle cannot stop early, so it is short.
TRACED_RESTART = 20


def with_old_factors(jacobian: AutodiffMap, memo: Memo | None, b: np.ndarray) -> np.ndarray | None:
    """x with Jx = b, if the factors of an earlier step soon lead to it."""
    old = None if memo is None else memo.forward()
    return None if old is None else _on_host(jacobian, old, b, STALE_STEPS)


def with_new_factors(
    jacobian: AutodiffMap, near: Linearization, memo: Memo | None, b: Any, transpose: bool
) -> Any:
    """x with Jx = b or Jᵀx = b, or NaN."""
    memo = memo or Memo()
    if transpose or is_traced(jacobian, near, b):

        def solved(v: Any) -> Any:
            x, _ = direct_solve(_assemble, near, v.reshape(-1, 1), transpose, memo)
            return x.reshape(v.shape)

        product = jacobian.product(transpose)
        return solved(iterate(lambda v: product(solved(v)), b, TRACED_RESTART))
    factors, _ = memo.solver(_assemble, near, False)
    x = None if factors is None else _on_host(jacobian, factors, b, FRESH_STEPS)
    return np.full(b.shape, np.nan) if x is None else x


def _assemble(near: Linearization) -> Assembled:
    count, fields, _ = near.variables.shape
    return Assembled(near.to_scipy(), np.asarray(near.ops.skew[0].pattern.order)[:count], fields)


def _on_host(jacobian: AutodiffMap, factors: Callable, b: np.ndarray, steps: int) -> Any:
    def solved(v: np.ndarray) -> np.ndarray:
        return factors(v.reshape(-1, 1), refine=False).reshape(b.shape)

    product = scipy.sparse.linalg.LinearOperator(
        (b.size, b.size), lambda v: np.array(jacobian(solved(v))).ravel(), dtype=float
    )
    y, failed = scipy.sparse.linalg.gmres(
        product, b.ravel(), rtol=RESIDUAL, restart=steps, maxiter=1
    )
    return None if failed else solved(y)
