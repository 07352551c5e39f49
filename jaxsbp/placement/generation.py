"""Well-spread clouds: a stratified sample, evened out by relaxation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import concrete, whole_number
from jaxsbp.core.compilation import kernel
from jaxsbp.core.functions import check_point_function
from jaxsbp.core.padding import padded
from jaxsbp.equations.storage import Function
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.neighbours import Spacing
from jaxsbp.placement.relaxation import relaxed
from jaxsbp.placement.sampling import stratified_sample

# One batch size means one compilation for each formula of `spacing`.
BATCH = 4096


def generate_nodes(
    domain: Domain, count: int, *, spacing: Callable[[Array], Any] | None = None, seed: int
) -> Float[np.ndarray, "count dim"]:
    """Exactly `count` well-spread nodes inside the domain, evenly or with a given grading.

    The nodes are drawn at random, with a density in proportion to 1 / spacing(x)ᵈ, and then repel
    each other. Tips and channels that are thinner than the spacing get nodes too.

    Args:
        domain: Where the nodes go.
        count: How many.
        spacing: A positive function of one point, written with `jax.numpy`, to which the distance
            between neighbours is proportional. It is called only inside the domain. The default
            is an even cloud.
        seed: The seed of the random draw. The same seed gives the same nodes.

    Returns:
        The nodes, of shape (count, d).

    Raises:
        InputError: The domain is empty, or `spacing` is not positive and finite in it.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.generate_nodes(domain, 144, spacing=lambda x: 0.5 + x[0], seed=0)
        >>> nodes.shape
        (144, 2)
        >>> print((nodes[:, 0] < 0.5).sum() > 90)  # Most lie where the spacing is small.
        True
    """
    geometry, count = host_geometry(domain), whole_number(count, "count", 1)
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    return generate_cloud(geometry, _on_host(spacing, geometry), count, rng)


def generate_cloud(
    geometry: HostGeometry, spacing: Spacing, count: int, rng: np.random.Generator
) -> Points:
    """`generate_nodes`, for a relative spacing that is a host function of many offsets."""
    points = stratified_sample(geometry, spacing, count, rng)
    if count > 1:
        points = relaxed(geometry, points, spacing, np.ones(count))
    return geometry.origin + points


def _on_host(spacing: Callable[[Array], Any] | None, geometry: HostGeometry) -> Spacing:
    """The user's function of one point, as a checked function of many offsets."""
    if spacing is None:
        return lambda points: np.ones(len(points))
    if not callable(spacing):
        raise InputError(f"spacing must be a function of one point, not {spacing!r:.60}.")
    result = check_point_function(
        lambda x: jnp.asarray(spacing(x)), "spacing", "f(x)", geometry.dim
    )
    if result.size != 1:
        raise InputError(f"spacing(x) must be one number, not of shape {result.shape}.")
    function = Function(spacing, geometry.dim, timed=False, frozen=True)

    def at(points: Points) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        rows = padded(points, -(-len(points) // BATCH) * BATCH, points[0]) + geometry.origin
        parts = concrete([_at_points(function, x) for x in rows.reshape(-1, BATCH, geometry.dim)])
        if parts is None:
            raise InputError("spacing reads a traced value. Generate nodes outside jit and vmap.")
        values = np.concatenate(parts).ravel()[: len(points)]
        for k in np.flatnonzero(~(np.isfinite(values) & (values > 0)))[:1]:
            raise InputError(
                f"spacing is {values[k]} at {geometry.where(points[k])}. Make it positive and "
                "finite on the whole domain."
            )
        return values

    return at


@kernel()
def _at_points(function: Function, points: Array) -> Array:
    return jax.vmap(function)(points)
