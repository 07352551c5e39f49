"""The region on which operators are built."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.core.checks import as_floats, concrete
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import HostGeometry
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

    Example:
        >>> import jaxsbp as sbp
        >>> channel = sbp.Domain([0, 0], [2, 1], ~sbp.Ball([0.5, 0.5], 0.2, name="cylinder"))
        >>> channel.dim
        2
    """

    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    shape: Shape | None

    def __init__(self, lower: Any, upper: Any, shape: Shape | None = None) -> None:
        self.lower, self.upper = checked_corners(lower, upper)
        self.shape = None if shape is None else checked_shape(shape)
        if shape is not None and shape.dim not in (None, self.dim):
            raise InputError(
                f"The box has dimension {self.dim} and the shape has dimension {shape.dim}. "
                "Give both the same number of coordinates."
            )

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self.lower.shape[-1]

    def contains(self, points: Any) -> Bool[np.ndarray, "..."]:
        """Which points lie in the domain. Exactly these are accepted as nodes by `plan`.

        The boundary belongs to the domain. So does a point outside it by up to 10⁻⁶ of the box's
        width, which allows for rounded coordinates. Call this outside `jit` and `vmap`.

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
    return HostGeometry(checked_domain(domain).lower, domain.upper, domain.shape)
