"""The inside of a closed surface of triangles."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsbp.core.checks import as_floats, concrete
from jaxsbp.core.padding import is_traced
from jaxsbp.errors import InputError
from jaxsbp.geometry.closed import ClosedSurface, closed_surface
from jaxsbp.geometry.shape import Shape, checked_name

# Each triangle has boundary points of its own, and a solve at degree 2 takes about 15 kB for it.
MAX_TRIANGLES = 500_000


@dataclass(frozen=True)
class Connectivity:
    """The triangles, as static data that no transformation traces, and compared by their digest."""

    corners: Int[np.ndarray, "triangles 3"] = field(compare=False, repr=False)
    digest: str


class Polyhedron(Shape):
    """The points within a closed surface of triangles, which is cut exactly.

    The surface may have several bodies, and a surface within another is a cavity. The triangles may
    face either way. Vertices that differ only by rounding count as the first of them. The operators
    are differentiable in `vertices`.

    Args:
        vertices: The coordinates, of shape (V, 3).
        triangles: The three vertices of each triangle, numbered from 0, of shape (T, 3). There may
            be up to 500,000. They must be concrete, even under `jit`.
        name: The name by which `ops.boundary.on` finds the shape's boundary.
        face_names: For each triangle a further name, a sequence of names, or None.

    Raises:
        InputError: The surface is open, branches, crosses itself or has too many triangles. Traced
            vertices are checked by `plan` instead.

    Example:
        >>> import jaxsbp as sbp
        >>> vertices = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
        >>> triangles = [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]
        >>> solid = sbp.Polyhedron(vertices, triangles, face_names=["base", None, None, "slope"])
        >>> domain = sbp.Domain(solid.lower, solid.upper, solid)
        >>> domain.contains([[0.2, 0.2, 0.2], [0.5, 0.5, 0.5]]).tolist()
        [True, False]
    """

    vertices: Float[Array, "vertices 3"]
    connectivity: Connectivity = eqx.field(static=True)
    face_names: tuple[tuple[str, ...], ...] | None = eqx.field(static=True)

    def __init__(
        self,
        vertices: Any,
        triangles: Any,
        *,
        name: str | None = None,
        face_names: Sequence[str | Sequence[str] | None] | None = None,
    ) -> None:
        self.vertices, self.name = as_floats(vertices, "vertices"), checked_name(name)
        if self.vertices.shape[1:] != (3,):
            raise InputError(f"vertices must have shape (V, 3), not {self.vertices.shape}.")
        corners = _checked_triangles(triangles, len(self.vertices))
        self.connectivity = Connectivity(corners, hashlib.sha256(corners.tobytes()).hexdigest())
        self.face_names = None if face_names is None else _checked_names(face_names, len(corners))
        if not is_traced(self.vertices):
            surface_of(self)

    @property
    def dim(self) -> int:
        return 3

    @property
    def triangles(self) -> Int[np.ndarray, "triangles 3"]:
        """The three vertices of each triangle, as they were given."""
        return self.connectivity.corners

    @property
    def lower(self) -> tuple[float, ...]:
        """The corner of the bounding box with the smallest coordinates."""
        return tuple(surface_of(self).bounds[0].tolist())

    @property
    def upper(self) -> tuple[float, ...]:
        """The opposite corner."""
        return tuple(surface_of(self).bounds[1].tolist())

    @property
    def error(self) -> float:
        """The distance from the triangles, which only a smooth fit of them has: 0."""
        return 0.0

    @property
    def volume_error(self) -> float:
        """The fraction of the triangles' volume that is gained, as by a smooth fit: 0."""
        return 0.0

    def __repr__(self) -> str:
        return f"Polyhedron(triangles={len(self.triangles)}, name={self.name!r})"


def surface_of(shape: Polyhedron) -> ClosedSurface:
    """The surface with its vertices merged and its triangles facing outwards."""
    if (vertices := concrete(shape.vertices)) is None:
        raise InputError("This needs the values of the vertices. Call it outside jit and vmap.")
    return closed_surface(vertices, shape.triangles)


def check_triangle_count(count: int) -> None:
    if count > MAX_TRIANGLES:
        raise InputError(
            f"The surface has {count:,} triangles and the limit is {MAX_TRIANGLES:,}. Decimate it, "
            "or read it with resolution= for a smooth fit."
        )


def _checked_triangles(triangles: Any, vertices: int) -> np.ndarray:
    if is_traced(triangles):
        raise InputError("triangles must be concrete. Close over them, and trace only vertices.")
    corners = as_floats(triangles, "triangles")
    if corners.shape[1:] != (3,) or not len(corners):
        raise InputError(f"triangles must have shape (T, 3), not {corners.shape}.")
    check_triangle_count(len(corners))
    for row in np.flatnonzero(((corners < 0) | (corners >= vertices) | (corners % 1 > 0)).any(1)):
        raise InputError(
            f"Triangle {row} has the vertices {np.asarray(triangles)[row].tolist()}. Give whole "
            f"numbers from 0 to {vertices - 1}."
        )
    result = corners.astype(np.int64)
    result.flags.writeable = False
    return result


def _checked_names(names: Any, count: int) -> tuple[tuple[str, ...], ...]:
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        raise InputError(f"face_names must have one entry for each of the {count} triangles.")
    rows = [
        tuple(row) if np.iterable(row) and not isinstance(row, str) else (row,) for row in names
    ]
    try:
        own = {row: tuple(str(n) for n in row if checked_name(n)) for row in set(rows)}
    except (InputError, TypeError) as error:
        raise InputError("face_names must hold strings that are not empty, or None.") from error
    return tuple(own[row] for row in rows)
