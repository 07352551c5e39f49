"""The paper's perturbed grids."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsbp.core.checks import whole_number
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry

# Each node moves by up to this fraction of the spacing along each axis, as in the paper.
JITTER = 0.25


def jittered_grid(
    domain: Domain, n: int | Sequence[int], *, seed: int
) -> Float[np.ndarray, "nodes dim"]:
    """xⱼ = (j - ½ + ξ) Δx along each axis, with ξ uniform in ±¼, less the nodes outside the domain.

    `n` is the number of points along every axis of the box, or one number for each axis.
    """
    geometry = host_geometry(domain)
    given = list(n) if np.ndim(n) else [n] * geometry.dim  # type: ignore[arg-type]
    if len(given) != geometry.dim:
        raise InputError(
            f"n must be one number, or one for each of the {geometry.dim} axes, not {n!r:.60}."
        )
    counts = [whole_number(count, "n", 1) for count in given]
    centres = np.indices(counts).reshape(geometry.dim, -1).T + 0.5
    jitter = np.random.default_rng(whole_number(seed, "seed", 0)).uniform(
        -JITTER, JITTER, centres.shape
    )
    offsets = (centres + jitter) / counts * geometry.extent
    inside = geometry.depth(offsets) >= 0
    if not inside.any():
        raise InputError(
            "No point of the grid lies in the domain, which may be empty. A shape is where its "
            "level set is >= 0: check the sign, or raise n."
        )
    return geometry.origin + offsets[inside]
