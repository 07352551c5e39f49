"""The region on which operators are built."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.core.checks import as_floats, concrete
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.geometry.membership import contained, tolerance_for
from jaxsbp.geometry.shape import Shape, checked_corners


class Domain(eqx.Module):
    """The points of the box from `lower` to `upper` that lie in `shape`."""

    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    shape: Shape | None

    def __init__(self, lower: Any, upper: Any, shape: Shape | None = None) -> None:
        self.lower, self.upper = checked_corners(lower, upper)
        self.shape = shape
        if shape is not None and not isinstance(shape, Shape):
            raise InputError(
                f"{shape!r:.60} is not a shape. Use Ball, Box or the like, or LevelSet(fn)."
            )
        if shape is not None and shape.dim not in (None, self.dim):
            raise InputError(
                f"The box has dimension {self.dim} and the shape has dimension {shape.dim}. "
                "Give both the same number of coordinates."
            )

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    def contains(self, points: Any) -> Bool[np.ndarray, "..."]:
        """Which of the points (..., d) `plan` accepts as nodes. Runs on the host.

        They lie in the domain, or within 1e-6 of the box's width of its boundary.
        """
        known = concrete(as_floats(points, "points", finite=False))
        if known is None:
            raise InputError("contains needs concrete points. Call it outside jit and vmap.")
        if known.shape[-1:] != (self.dim,):
            raise InputError(f"points must have shape (..., {self.dim}), not {known.shape}.")
        geometry = host_geometry(self)
        offsets = known.reshape(-1, self.dim) - geometry.origin
        return contained(geometry, offsets, tolerance_for(geometry, points)).reshape(
            known.shape[:-1]
        )


def checked_domain(domain: Any) -> Domain:
    if not isinstance(domain, Domain):
        raise InputError(f"domain must be a Domain(lower, upper, shape), not {domain!r:.60}.")
    return domain


def host_geometry(domain: Domain) -> HostGeometry:
    return HostGeometry(checked_domain(domain).lower, domain.upper, domain.shape)
