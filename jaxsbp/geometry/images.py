"""The periodic images of the bodies in a domain, by which a body may cross a seam.

Which images count is a discrete choice, so `find_images` needs concrete shapes, and a plan keeps
its result. `with_images` then places them, and can be differentiated.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.modules import replaced
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.geometry.outlines import Outline, outline_points
from jaxsbp.geometry.polyhedron import Polyhedron
from jaxsbp.geometry.primitives import Ball, Box, ImplicitShape
from jaxsbp.geometry.shape import Combination, Complement, Intersection, Shape, Union
from jaxsbp.geometry.solid import Solid

# An image counts if it comes within this share of a period of the box. No cell is as wide, so no
# other image can enter while a plan holds.
MARGIN = 0.25
# The share of a period by which a body in a level set may reach beyond the box.
OVERHANG = 0.5
# The points on a side of the box at which a shape is compared with the opposite side.
SAMPLES = 4096
# They lie this share of the box inside it, since a shape may end on that side.
INSET = 1e-8
# The attributes of shapes that are positions.
POSITIONS = "center", "point", "lower", "upper", "vertices", "points"


class Images(NamedTuple):
    """A shape is repeated at its `shifts`, in periods, or else each of its `parts` has images.

    What repeats is the inside of the shape, or its outside if it is `hollow`.
    """

    shifts: tuple[tuple[int, ...], ...] = ()
    hollow: bool = False
    parts: tuple["Images", ...] = ()


class Shifted(ImplicitShape):
    """A level set, moved by `shift`."""

    shape: ImplicitShape
    shift: Float[Array, " dim"]

    @property
    def dim(self) -> int:
        return len(self.shift)

    def prepared(self, origin: Float[Array, " dim"], upper: Any = jnp.inf) -> Any:
        return self.shape.prepared(origin - self.shift, upper - self.shift)


def find_images(shape: Shape, box: Float[np.ndarray, "2 dim"], axes: tuple[int, ...]) -> Images:
    """The images of the largest parts that are narrower than the period.

    A wider shape is taken as it is along an axis on whose two sides it is the same.
    """
    extent, bounds, hollow = box[1] - box[0], _bounds(shape, len(box.T)), False
    if not (wide := [k for k in axes if bounds[1, k] - bounds[0, k] >= (1 - INSET) * extent[k]]):
        repeating = list(axes)
    elif isinstance(shape, Combination):
        return Images(parts=tuple(find_images(part, box, axes) for part in shape.parts))
    else:
        repeating = [k for k in axes if k not in wide or not _sides_match(shape, box, k)]
    if repeating and not np.isfinite(bounds[:, repeating]).all():
        bounds = box + OVERHANG * extent * np.isin(range(len(extent)), repeating) * [[-1], [1]]
        far = np.array([_inside_at_sides(shape, bounds, k) for k in repeating])
        if (hollow := bool(far.all())) != far.any():
            return Images()
    reach = (box[::-1] - bounds) / extent + MARGIN * np.array([[1], [-1]])
    counts = (
        range(int(np.ceil(least)), int(np.floor(most)) + 1) if k in repeating else [0]
        for k, (most, least) in enumerate(reach.T)
    )
    shifts = tuple(itertools.product(*counts))
    return Images(shifts, hollow) if np.any(shifts) else Images()


def with_images(shape: Shape | None, images: Images, extent: Any) -> Any:
    """The shape, with each part that has images replaced by all of them."""
    if shape is not None and images.shifts:
        copies = (_shifted(shape, np.array(k) * extent) if any(k) else shape for k in images.shifts)
        return (Intersection if images.hollow else Union)(*copies)
    if isinstance(shape, Combination) and len(images.parts) == len(shape.parts):
        pairs = zip(shape.parts, images.parts, strict=True)
        return replaced(shape, parts=tuple(with_images(*pair, extent) for pair in pairs))
    return shape


def _shifted(shape: Shape, shift: Any) -> Shape:
    if isinstance(shape, Combination):
        return replaced(shape, parts=tuple(_shifted(part, shift) for part in shape.parts))
    if isinstance(shape, ImplicitShape):
        return Shifted(shape.name, shape, shift)
    return replaced(shape, **{k: x + shift for k, x in vars(shape).items() if k in POSITIONS})


def _bounds(shape: Shape, dim: int) -> Float[np.ndarray, "2 dim"]:
    """The corners of a box that holds the shape, which are infinite if none is known."""
    if isinstance(shape, Box | Polyhedron | Solid):
        return np.array([shape.lower, shape.upper])
    if isinstance(shape, Ball):
        return np.array([shape.center - shape.radius, shape.center + shape.radius])
    if isinstance(shape, Outline):
        points = outline_points(shape)
        return np.array([points.min(axis=0), points.max(axis=0)])
    if isinstance(shape, Union | Intersection):
        low, high = np.stack([_bounds(part, dim) for part in shape.parts], axis=1)
        outer, inner = (np.min, np.max) if isinstance(shape, Union) else (np.max, np.min)
        return np.array([outer(low, axis=0), inner(high, axis=0)])
    if isinstance(shape, Complement) and isinstance(shape.parts[0], Complement):
        return _bounds(shape.parts[0].parts[0], dim)
    return np.full((2, dim), np.inf) * [[-1], [1]]


def _sides_match(shape: Shape, box: np.ndarray, axis: int) -> bool:
    return np.array_equal(*_inside_at_sides(shape, box, axis))


def _inside_at_sides(shape: Shape, box: np.ndarray, axis: int) -> np.ndarray:
    """Which samples of the lower side along this axis lie in the shape, and of the upper one."""
    geometry = HostGeometry(box[0], box[1], shape)
    points = np.tile(np.random.default_rng(0).random((SAMPLES, geometry.dim)), (2, 1, 1))
    points[..., axis] = [[INSET], [1 - INSET]]
    distances = geometry.distances(points.reshape(-1, geometry.dim) * geometry.extent)
    return evaluate(geometry.formula.parts[1], distances).reshape(2, -1) > 0
