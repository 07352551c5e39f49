"""An error estimate from a reference solution at half the spacing and one degree more.

The smoothness of the solution alone would not do as an objective: a search lowers it by smearing
the solution, while the true error stays. A reference that the search cannot change has no such gap.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.construction.options import MAX_DEGREE
from jaxsbp.construction.plan import operators
from jaxsbp.construction.reconstruction import Reconstruction, values_at
from jaxsbp.core.checks import whole_number
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud, CloudError
from jaxsbp.cutcells.locator import Locator
from jaxsbp.errors import InfeasibleNormError, InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.placement.generation import generate_cloud
from jaxsbp.placement.repair import repair_nodes


class _Estimator(eqx.Module):
    solve: Callable[[Operators], Any]
    cells: Reconstruction
    locator: Locator
    reference: Float[Array, "nodes ..."]

    def __call__(self, ops: Operators) -> Float[Array, ""]:
        def reference(x: Array) -> Array:
            return values_at(self.cells, self.locator, self.reference, x[None])[0]

        return ops.l2_error(self.solve(ops), reference)

    def __repr__(self) -> str:
        return f"ErrorEstimator(reference_degree={self.cells.degree})"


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
    geometry, degree = host_geometry(domain), whole_number(degree, "degree", 1, MAX_DEGREE)
    cloud, degree = Cloud(nodes, geometry, degree), min(degree + 1, MAX_DEGREE)
    count = TUNING.reference_refinement**geometry.dim * len(cloud.points)
    spacing = scipy.interpolate.NearestNDInterpolator(cloud.points, cloud.spacing)
    finer = generate_cloud(geometry, spacing, count, np.random.default_rng(0))
    try:
        fine = operators(finer, domain, degree=degree)
    except (InfeasibleNormError, CloudError):
        fine = operators(repair_nodes(finer, domain, degree=degree), domain, degree=degree)
    reference = fine._padded(solve(fine))
    if not np.isfinite(reference).all():
        raise InputError("solve gives NaN or infinity on the reference cloud. Check its data.")
    return _Estimator(solve, fine._cells, fine._locator, reference)
