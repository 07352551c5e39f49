"""Well-spread clouds: a stratified draw, evened out by repulsion between neighbours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import concrete, whole_number
from jaxsbp.core.functions import check_point_function
from jaxsbp.core.padding import padded
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.relaxation import STANDOFF, relaxed
from jaxsbp.placement.sampling import Spacing, stratified_sample

# Rounds of relaxation. More would only line the nodes up in rows.
ROUNDS = 6
# One batch size means one compilation of `spacing`.
BATCH = 4096


def generate_nodes(
    domain: Domain, count: int, *, spacing: Callable[[Array], Any] | None = None, seed: int
) -> Float[np.ndarray, "count dim"]:
    """Exactly `count` well-spread nodes inside the domain, the same for the same seed.

    Args:
        domain: Where the nodes go.
        count: How many.
        spacing: A positive function of one point, to which the distance between neighbours is
            proportional. It is asked only inside the domain. The default is even.
        seed: The seed of the random draw.
    """
    geometry, count = host_geometry(domain), whole_number(count, "count", 1)
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    return spread(geometry, _on_host(spacing, geometry), count, rng)


def spread(
    geometry: HostGeometry, spacing: Spacing, count: int, rng: np.random.Generator
) -> Points:
    """`generate_nodes`, for a relative spacing that is a host function of many offsets."""
    points, scale = stratified_sample(geometry, spacing, count, rng)
    standoff, free = rng.uniform(*STANDOFF, count), np.ones(count, bool)
    for _ in range(ROUNDS * (count > 1)):
        points = relaxed(geometry, points, scale * spacing(points), standoff, free)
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
    batched = jax.jit(jax.vmap(lambda x: jnp.asarray(spacing(x), float)))

    def at(points: Points) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        rows = padded(points, -(-len(points) // BATCH) * BATCH, points[0]) + geometry.origin
        parts = concrete([batched(x) for x in rows.reshape(-1, BATCH, geometry.dim)])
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
