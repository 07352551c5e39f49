"""NACA four-digit sections, and the placing of any section."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats, concrete, whole_number
from jaxsbp.core.padding import is_traced, namespace, pad, padded_size, trim
from jaxsbp.core.sizes import MIN_PADDED_SPANS
from jaxsbp.errors import InputError
from jaxsbp.geometry.outlines import Spline
from jaxsbp.geometry.shape import host_or_kernel

# The half thickness of a section as thick as it is long, in √x, x, x², x³ and x⁴.
THICKNESS = 5 * np.array([0.2969, -0.1260, -0.3516, 0.2843, -0.1015])


def naca(
    section: Any,
    *,
    chord: Any = 1.0,
    angle: Any = 0.0,
    position: Any = (0.0, 0.0),
    sharp: bool = True,
    spans: int = 40,
    name: str | None = None,
) -> Spline:
    """A NACA four-digit airfoil, which is differentiable by every float.

    A section of unit chord and thickness t has the half thickness

        y = 5t (0.2969 √x − 0.1260 x − 0.3516 x² + 0.2843 x³ − 0.1015 x⁴),

    measured normal to a camber line of two parabolas.

    Args:
        section: Four digits such as "2412", or the maximum camber, its position and the thickness
            as fractions of the chord, such as (0.02, 0.4, 0.12).
        chord: The length from the leading edge to the trailing edge.
        angle: The angle of attack in degrees, nose up, about the leading edge.
        position: Where the leading edge lies.
        sharp: Whether to close the trailing edge by changing the x⁴ coefficient to −0.1036. If
            not, a straight base closes it.
        spans: The number of spline spans on each surface. They shorten towards both edges.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Returns:
        The inside of the airfoil. Its points run from the trailing edge over the upper surface.

    Example:
        >>> import jaxsbp as sbp
        >>> wing = sbp.naca("2412", angle=5, name="wing")
        >>> wing.points.shape, wing.corners
        ((80, 2), (0,))
        >>> domain = sbp.Domain([-1, -1], [2, 1], ~wing)
    """
    numbers = _section_numbers(section)
    x = (1 - np.cos(np.linspace(0, np.pi, whole_number(spans, "spans", 4) + 1))) / 2
    half = x[:, None] ** [0.5, 1, 2, 3, 4] @ THICKNESS - sharp * THICKNESS.sum() * x**4
    upper, lower = np.stack([x, half], axis=1), np.stack([x, -half], axis=1)
    symmetric = np.concatenate([upper[::-1], lower[1 : -1 if sharp else None]])
    ring = _mapped(_cambered, symmetric, numbers)
    ring = placed(ring, np.zeros(2), 1.0, chord, angle, position)
    return Spline(ring, (0,) if sharp else (0, -1), name=name)


def placed(
    points: Any, nose: np.ndarray, length: float, chord: Any, angle: Any, position: Any
) -> Float[Array, "points 2"]:
    """The points, scaled from `length` to `chord` and turned about `nose`, which then moves."""
    chord = as_floats(length if chord is None else chord, "chord")
    position = as_floats(nose if position is None else position, "position")
    angle = as_floats(angle, "angle")
    if chord.ndim or (not is_traced(chord) and chord <= 0):
        raise InputError(f"chord must be one positive number, not {chord}.")
    if angle.ndim or position.shape != (2,):
        raise InputError("angle must be one number of degrees, and position two coordinates.")
    return _mapped(_moved, points, nose, length, chord, angle, position)


def _mapped(formula: Callable[..., Any], points: Any, *numbers: Any) -> Any:
    """A formula for each point. Its kernel takes them padded, so it serves for other counts."""
    if not is_traced(points, numbers):
        return formula(points, *numbers)
    size = padded_size(len(points), MIN_PADDED_SPANS)
    return trim(formula(pad(points, size), *numbers), len(points))


@host_or_kernel()
def _cambered(symmetric: Any, numbers: Any) -> Any:
    """The points of a symmetric section of unit thickness, laid off from the camber line."""
    xp, (x, half), (camber, x_camber, thickness) = namespace(numbers), symmetric.T, numbers
    run = xp.where(x < x_camber, x_camber, 1 - x_camber)
    height = camber * (1 - ((x - x_camber) / run) ** 2)
    slope = 2 * camber * (x_camber - x) / run**2
    rise = thickness * half / xp.sqrt(1 + slope**2)
    return xp.stack([x - slope * rise, height + rise], axis=1)


@host_or_kernel()
def _moved(points: Any, nose: Any, length: Any, chord: Any, angle: Any, position: Any) -> Any:
    xp = namespace(angle)
    cos, sin = xp.cos(xp.radians(angle)), xp.sin(xp.radians(angle))
    change = chord / length * xp.array([[cos, -sin], [sin, cos]]) - np.eye(2)
    # Adding only the change leaves every digit of an outline that stays where it is.
    return points + (points - nose) @ change + (position - nose)


def _section_numbers(section: Any) -> Any:
    numbers = section
    if isinstance(section, str):
        digits = re.fullmatch(r"\s*(?:NACA[ -]?)?([0-9])([0-9])([0-9]{2})\s*", section, re.I)
        numbers = np.array(digits.groups(), float) / [100, 10, 100] if digits else ()
    numbers = as_floats(numbers, "section")
    if numbers.shape != (3,):
        raise InputError(
            'A NACA section is a string of four digits, such as "2412", or its three fractions, '
            f"such as (0.02, 0.4, 0.12), not {section!r:.60}."
        )
    if (known := concrete(numbers)) is not None:
        camber, x_camber, thickness = known
        if thickness <= 0 or not 0 <= x_camber < 1 or (camber and not x_camber):
            raise InputError(
                f"The NACA section with camber {camber:g} at {x_camber:g} and thickness "
                f"{thickness:g} has no shape. Give it a thickness, and put any camber between 0 "
                "and 1."
            )
    return numbers
