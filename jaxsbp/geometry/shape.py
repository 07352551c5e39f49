"""What all shapes share, and their set operations."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from jaxsbp.core.checks import as_floats
from jaxsbp.core.compilation import kernel
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import is_traced
from jaxsbp.errors import InputError

SIDE_NAMES = ("x-", "x+", "y-", "y+", "z-", "z+")


class Shape(eqx.Module):
    """The set {x : φ(x) ≥ 0} of a level-set function φ. This is the base class of all shapes.

    Shapes combine as sets do, to any depth:

    | Expression | Set |
    |---|---|
    | `a & b` | the intersection |
    | `a` &#124; `b` | the union |
    | `a - b` | the points of `a` that are not in `b` |
    | `~a` | the complement, which makes `a` a hole |

    The operands of a combination keep their own level sets, so the corners where they meet are
    exact. A shape is an immutable pytree, and JAX can differentiate by every float in it.

    Do not make a `Shape` directly: use `Ball`, `Box`, `HalfSpace`, `Polygon`, `Spline`,
    `Polyhedron`, `LevelSet` or `SampledLevelSet`.

    Args:
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Example:
        >>> import jaxsbp as sbp
        >>> ring = sbp.Ball([0.5, 0.5], 0.4) - sbp.Ball([0.5, 0.5], 0.2)
        >>> sbp.Domain([0, 0], [1, 1], ring).contains([[0.5, 0.5], [0.8, 0.5]]).tolist()
        [False, True]
    """

    name: str | None = eqx.field(static=True)

    @property
    def dim(self) -> int | None:
        """The dimension, or None if the shape serves in any."""
        raise NotImplementedError

    def named(self, name: str) -> Self:
        """A copy of the shape with a new name. This is how to name the result of a set operation.

        The operands of a combination keep their own names too.

        Args:
            name: The name by which `ops.boundary.on` finds all of the shape's boundary.

        Example:
            >>> import jaxsbp as sbp
            >>> (sbp.Ball([0.3, 0.5], 0.1) | sbp.Ball([0.7, 0.5], 0.1)).named("pipes").name
            'pipes'
        """
        return replaced(self, name=checked_name(name))

    def __and__(self, other: "Shape") -> "Shape":
        return Intersection(self, other)

    def __or__(self, other: "Shape") -> "Shape":
        return Union(self, other)

    def __sub__(self, other: "Shape") -> "Shape":
        return Intersection(self, Complement(other))

    def __invert__(self) -> "Shape":
        return Complement(self)


class Combination(Shape):
    """The result of a set operation, whose name in a `Formula` is `operation`."""

    parts: tuple[Shape, ...]
    operation: ClassVar[str]

    def __init__(self, *parts: Shape) -> None:
        flat: list[Shape] = []
        for part in map(checked_shape, parts):
            # A chain of a thousand holes would otherwise overflow Python's stack.
            chain = type(part) is type(self) and not isinstance(part, Complement)
            flat += part.parts if chain and part.name is None else [part]  # type: ignore[attr-defined]
        if len(dims := {part.dim for part in flat} - {None}) > 1:
            raise InputError(
                f"Shapes of dimensions {' and '.join(sorted(map(str, dims)))} cannot be combined. "
                "Give all shapes the same number of coordinates."
            )
        self.parts, self.name = tuple(flat), None

    @property
    def dim(self) -> int | None:
        return next((dim for part in self.parts if (dim := part.dim) is not None), None)


class Intersection(Combination):
    """The points in every part."""

    operation = "and"
    __init__ = Combination.__init__


class Union(Combination):
    """The points in any part."""

    operation = "or"
    __init__ = Combination.__init__


class Complement(Combination):
    """The points outside the one part."""

    operation = "not"
    __init__ = Combination.__init__


def host_or_kernel(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Run a formula in NumPy on concrete arrays, and as one kernel if any of them is traced.

    The `static` arguments are passed by name, and the arrays by position.
    """

    def decorate(formula: Callable[..., Any]) -> Callable[..., Any]:
        compiled = kernel(*static)(formula)

        @wraps(formula)
        def call(*arrays: Any, **named: Any) -> Any:
            arrays = jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), arrays)
            if is_traced(arrays):
                return compiled(*arrays, **named)
            # As in a kernel, numbers that make no shape give NaN, which fails a later check.
            with np.errstate(all="ignore"):
                return formula(*arrays, **named)

        return call

    return decorate


def widened(box: np.ndarray, margin: float) -> np.ndarray:
    """The corners (2, d) of a box, each moved outwards by `margin` times its longest side."""
    return box + margin * np.ptp(box, axis=0).max() * np.array([[-1], [1]])


def operands_of(shape: Shape) -> list[Shape]:
    """The shapes that are no combinations, at any depth."""
    if isinstance(shape, Combination):
        return [leaf for part in shape.parts for leaf in operands_of(part)]
    return [shape]


def checked_shape(shape: Any) -> Shape:
    if not isinstance(shape, Shape):
        raise InputError(f"{shape!r:.60} is not a shape. Use Ball, Box, ... or LevelSet(fn).")
    return shape


def checked_name(name: Any) -> str | None:
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"name must be a string that is not empty, not {name!r:.60}.")
    return name


def checked_point(value: Any, name: str) -> Any:
    """One to three coordinates. A scalar is a point in 1D."""
    point = as_floats(value, name)
    if point.ndim > 1 or not 1 <= point.size <= 3:
        raise InputError(f"{name} must be 1, 2 or 3 coordinates, but has shape {point.shape}.")
    return point.reshape(-1)


def checked_corners(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The corners of a box that has a volume."""
    lower, upper = checked_point(lower, "lower"), checked_point(upper, "upper")
    if lower.shape != upper.shape:
        raise InputError(
            f"lower has {len(lower)} coordinates and upper has {len(upper)}. Give both as many."
        )
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and (upper <= lower).any():
        raise InputError(
            f"The box from {lower.tolist()} to {upper.tolist()} is empty. "
            "Make upper exceed lower along every axis."
        )
    return lower, upper
