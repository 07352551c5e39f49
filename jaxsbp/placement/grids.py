"""The paper's perturbed grids."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsbp.core.checks import whole_number
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry


def jittered_grid(
    domain: Domain, n: int | Sequence[int], *, seed: int
) -> Float[np.ndarray, "nodes dim"]:
    """The paper's perturbed grid (section 5.1.2), less the nodes that lie outside the domain.

    Along each axis of the domain's box,

        xⱼ = lower + (j - ½ + ξ) Δx,    j = 1, …, n,

    where ξ is drawn for each node, uniformly from -¼ to ¼.

    Args:
        domain: Where the nodes go.
        n: The number of points along every axis of the box, or one number for each axis.
        seed: The seed of the random draw. The same seed gives the same nodes.

    Returns:
        The nodes, of shape (N, d).

    Raises:
        InputError: No point of the grid lies in the domain.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> sbp.jittered_grid(domain, 12, seed=0).shape
        (144, 2)
    """
    geometry = host_geometry(domain)
    given = list(n) if np.ndim(n) else [n] * geometry.dim  # type: ignore[arg-type]
    if len(given) != geometry.dim:
        raise InputError(
            f"n must be one number, or one for each of the {geometry.dim} axes, not {n!r:.60}."
        )
    counts = [whole_number(count, "n", 1) for count in given]
    centres = np.indices(counts).reshape(geometry.dim, -1).T + 0.5
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    jitter = rng.uniform(-TUNING.grid_jitter, TUNING.grid_jitter, centres.shape)
    offsets = (centres + jitter) / counts * geometry.extent
    inside = geometry.depth(offsets) >= 0
    if not inside.any():
        raise InputError(
            "No point of the grid lies in the domain, which may be empty. A shape is where its "
            "level set is >= 0: check the sign, or raise n."
        )
    return geometry.origin + offsets[inside]
