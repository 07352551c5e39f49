"""The region on which operators are built."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.core.checks import as_floats, concrete
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.geometry.images import Images, find_images, with_images
from jaxsbp.geometry.membership import contained, tolerance_for
from jaxsbp.geometry.shape import Shape, checked_corners, checked_shape


class Domain(eqx.Module):
    """The region Ω = {x : lower ≤ x ≤ upper} ∩ shape, on which operators are built.

    The box is the extent of the background mesh (section 3.2 of the paper), and the shape cuts it.
    The box's sides are the boundaries named "x-", "x+", "y-", "y+", "z-" and "z+". A domain is an
    immutable pytree, and `build` is differentiable by every float in it.

    Args:
        lower: The corner of the box with the smallest coordinates, of which there are one to three.
        upper: The opposite corner.
        shape: The set to keep, or None for the whole box. Write a hole as a complement, such as
            `~Ball(center, radius)`.
        periodic: Whether the domain repeats, for each axis or for all. The sides of the box along
            such an axis are no boundary, and a body that leaves by one enters by the other.

    Example:
        >>> import jaxsbp as sbp
        >>> channel = sbp.Domain([0, 0], [2, 1], ~sbp.Ball([0.5, 0.5], 0.2, name="cylinder"))
        >>> channel.dim
        2
        >>> row = sbp.Domain([0, 0], [1, 1], ~sbp.Ball([1, 0.5], 0.2), periodic=(True, False))
        >>> row.contains([[0.1, 0.5], [0.5, 0.5]]).tolist()
        [False, True]
    """

    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    shape: Shape | None
    _periodic_axes: tuple[int, ...] = eqx.field(static=True, default=())

    def __init__(
        self, lower: Any, upper: Any, shape: Shape | None = None, *, periodic: Any = False
    ) -> None:
        self.lower, self.upper = checked_corners(lower, upper)
        self.shape = None if shape is None else checked_shape(shape)
        if shape is not None and shape.dim not in (None, self.dim):
            raise InputError(
                f"The box has dimension {self.dim} and the shape has dimension {shape.dim}. "
                "Give both the same number of coordinates."
            )
        flags = np.asarray(periodic, object)
        if flags.shape not in ((), (self.dim,)) or not all(
            isinstance(flag, bool | np.bool_) for flag in flags.flat
        ):
            raise InputError(
                f"periodic must be True or False for each of the {self.dim} axes, or once for "
                f"all, not {periodic!r:.60}."
            )
        self._periodic_axes = tuple(np.flatnonzero(np.broadcast_to(flags, self.dim)).tolist())

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether the domain repeats along each axis."""
        return tuple(axis in self._periodic_axes for axis in range(self.dim))

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self.lower.shape[-1]

    def contains(self, points: Any) -> Bool[np.ndarray, "..."]:
        """Which points lie in the domain. Exactly these are accepted as nodes by `plan`.

        The boundary belongs to the domain. So does a point outside it by up to 10⁻⁶ of the box's
        width, which allows for rounded coordinates. A point beyond a periodic side stands for its
        image in the box. Call this outside `jit` and `vmap`.

        Args:
            points: Coordinates of shape (..., d).

        Returns:
            A NumPy array of Booleans, of shape (...).

        Example:
            >>> import jaxsbp as sbp
            >>> sbp.Domain([0, 0], [1, 1]).contains([[0.5, 0.5], [1.0, 0.5], [1.1, 0.5]]).tolist()
            [True, True, False]
        """
        known = concrete(as_floats(points, "points", finite=False))
        if known is None:
            raise InputError("contains needs concrete points. Call it outside jit and vmap.")
        if known.shape[-1:] != (self.dim,):
            raise InputError(f"points must have shape (..., {self.dim}), not {known.shape}.")
        geometry = host_geometry(self)
        offsets = known.reshape(-1, self.dim) - geometry.origin
        inside = contained(geometry, offsets, tolerance_for(geometry, points))
        return inside.reshape(known.shape[:-1])


def checked_domain(domain: Any) -> Domain:
    if not isinstance(domain, Domain):
        raise InputError(f"domain must be a Domain(lower, upper, shape), not {domain!r:.60}.")
    return domain


def host_geometry(domain: Domain) -> HostGeometry:
    axes, images = checked_domain(domain)._periodic_axes, Images()
    if axes and domain.shape is not None and (known := concrete(domain)) is not None:
        images = find_images(known.shape, np.array([known.lower, known.upper]), axes)
        domain = known
    geometry = HostGeometry(*unrolled(domain, images))
    geometry.images = images
    return geometry


def unrolled(domain: Domain, images: Images) -> tuple[Any, Any, Shape | None, tuple[int, ...]]:
    """The corners, the shape with these images, and the periodic axes."""
    lower, upper, shape = domain.lower, domain.upper, domain.shape
    shape = shape if images == Images() else with_images(shape, images, upper - lower)
    return lower, upper, shape, domain._periodic_axes
