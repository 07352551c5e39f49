"""Well-spread clouds: a stratified sample, evened out by relaxation."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.options import MAX_DEGREE
from jaxsbp.core.checks import concrete, whole_number
from jaxsbp.core.compilation import kernel
from jaxsbp.core.functions import check_point_function
from jaxsbp.core.padding import padded
from jaxsbp.core.periodic import wrapped
from jaxsbp.core.tuning import TUNING
from jaxsbp.equations.storage import Function
from jaxsbp.errors import InputError, warn
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.filling import Filling, TooFewNodesError
from jaxsbp.placement.layers import checked_layers
from jaxsbp.placement.neighbours import Spacing
from jaxsbp.placement.relaxation import relaxed
from jaxsbp.placement.sampling import stratified_sample
from jaxsbp.placement.thickness import PLATE_DEGREE, is_plate, rows_for

# One batch size means one compilation for each formula of `spacing`.
BATCH = 4096


def generate_nodes(
    domain: Domain,
    count: int,
    *,
    spacing: Callable[[Array], Any] | None = None,
    layers: Mapping[str, tuple[float, float]] | None = None,
    degree: int | None = None,
    seed: int,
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
        layers: For each boundary that is to have a wall layer, its name and (first_height,
            growth). One row of nodes lies on the wall and the next at `first_height`. Each gap is
            `growth` times the last, until it reaches the spacing of the rest of the cloud.
        degree: The degree p that the cloud is to serve. Every thin part then has 2p nodes through
            its thickness. By default only a domain that is mostly a thin plate gets more nodes
            there, for degree 2.
        seed: The seed of the random draw. The same seed gives the same nodes.

    Returns:
        The nodes, of shape (count, d).

    Raises:
        InputError: The domain is empty, `spacing` is not positive and finite in it, no boundary
            has a layer's name, or `count` is too small for the layers or for `degree`.

    Warns:
        AccuracyWarning: No degree is given, and `count` is too small for a thin plate.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.generate_nodes(domain, 144, spacing=lambda x: 0.5 + x[0], seed=0)
        >>> nodes.shape
        (144, 2)
        >>> print((nodes[:, 0] < 0.5).sum() > 90)  # Most lie where the spacing is small.
        True
        >>> layered = sbp.generate_nodes(domain, 300, layers={"y-": (0.001, 1.5)}, seed=0)
        >>> sorted({round(y, 6) for y in layered[:, 1].tolist()})[:4]
        [0.0, 0.001, 0.0025, 0.00475]
    """
    geometry, count = host_geometry(domain), whole_number(count, "count", 1)
    seed, relative = whole_number(seed, "seed", 0), _on_host(spacing, geometry)
    checked = checked_layers(layers, geometry)
    rows = 0 if degree is None else rows_for(whole_number(degree, "degree", 1, MAX_DEGREE))
    if checked.names or rows:
        filling = Filling(geometry, relative, checked, rows, seed)
        if filling.needed:
            return geometry.origin + filling.cloud(count)
    points = stratified_sample(geometry, relative, count, np.random.default_rng(seed))[0]
    if is_plate(geometry, points):
        try:
            filling = Filling(geometry, relative, checked, rows_for(PLATE_DEGREE), seed)
            return geometry.origin + filling.cloud(count)
        except TooFewNodesError as error:
            warn(f"The domain is too thin for these nodes at degree {PLATE_DEGREE}. {error}")
    return _evened(geometry, points, relative)


def generate_cloud(
    geometry: HostGeometry, spacing: Spacing, count: int, rng: np.random.Generator
) -> Points:
    """`generate_nodes`, for a relative spacing that is a host function of many offsets."""
    return _evened(geometry, stratified_sample(geometry, spacing, count, rng)[0], spacing)


def _evened(geometry: HostGeometry, points: Points, spacing: Spacing) -> Points:
    if len(points) > 1:
        points = relaxed(geometry, points, spacing, np.ones(len(points)))
    return geometry.origin + wrapped(points, geometry.period)


def coarse_cloud(geometry: HostGeometry) -> Points:
    """A few even nodes, which sample the domain."""
    rng = np.random.default_rng(0)
    return generate_cloud(geometry, _on_host(None, geometry), TUNING.min_sampling_leaves, rng)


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
        points = wrapped(points, geometry.period)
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
