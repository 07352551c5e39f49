"""An error estimate from a reference solution at half the spacing and one degree more.

The smoothness of the solution alone would not do as an objective: a search lowers it by smearing
the solution, while the true error stays. A reference that the search cannot change has no such gap.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.construction.options import MAX_DEGREE
from jaxsbp.core.checks import whole_number
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, checked_domain
from jaxsbp.placement.reference import as_function, finer_operators


class _Estimator(eqx.Module):
    solve: Callable[[Operators], Any]
    reference: Callable[[Array], Array]
    degree: int = eqx.field(static=True)

    def __call__(self, ops: Operators) -> Float[Array, ""]:
        return ops.l2_error(self.solve(ops), self.reference)

    def __repr__(self) -> str:
        return f"ErrorEstimator(reference_degree={self.degree})"


def error_estimator(
    solve: Callable[[Operators], Any], nodes: Any, domain: Domain, *, degree: int
) -> Callable[[Operators], Float[Array, ""]]:
    """An objective that estimates the L2 error, and needs no exact solution.

        ops ↦ ‖solve(ops) - u*‖

    The reference u* is solved for here, once, on a cloud with half the spacing of `nodes` and at
    degree p + 1, or 4 at the most. The estimate holds on this domain, for errors above that of u*.

    Args:
        solve: A function from operators to the solution at their nodes, written with `jax.numpy`.
        nodes: The cloud whose error is to be estimated, or one like it.
        domain: Where the operators live.
        degree: The degree p of the operators.

    Returns:
        A differentiable function of the operators, for `optimize_nodes`.

    Raises:
        InputError: `solve` gives NaN or infinity on the reference cloud.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> def solve(ops):  # It stands in for a solver.
        ...     return ops.nodes[:, 0] ** 3
        >>> estimate = sbp.error_estimator(solve, nodes, domain, degree=2)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> error = ops.l2_error(solve(ops), lambda x: x[0] ** 3)
        >>> print(f"{estimate(ops) / error:.2f}")
        1.00
    """
    if not callable(solve):
        raise InputError(f"solve must be a function of the operators, not {solve!r:.60}.")
    degree = whole_number(degree, "degree", 1, MAX_DEGREE)
    factor = TUNING.reference_refinement ** checked_domain(domain).dim
    reference = solve(fine := finer_operators(nodes, domain, degree, factor))
    if not np.isfinite(fine._padded(reference)).all():
        raise InputError("solve gives NaN or infinity on the reference cloud. Check its data.")
    return _Estimator(solve, as_function(fine, reference), fine.degree)
