"""Airfoils by Kulfan's class-shape transformation (2008), and its fit to a given outline."""

from typing import Any

import numpy as np
import shapely

from jaxsbp.core.checks import as_floats, concrete, whole_number
from jaxsbp.core.padding import namespace
from jaxsbp.errors import InputError, warn
from jaxsbp.geometry.airfoils import placed
from jaxsbp.geometry.free_form import bernstein
from jaxsbp.geometry.outlines import Outline, Spline
from jaxsbp.geometry.sections import Section
from jaxsbp.geometry.shape import host_or_kernel

# In chords: a fit that is further than this from the outline is another airfoil.
FIT_TOLERANCE = 1e-3
# The points of each surface to which the weights are fitted.
FIT_POINTS = 200


def cst(
    upper: Any,
    lower: Any,
    *,
    gap: Any = None,
    chord: Any = 1.0,
    angle: Any = 0.0,
    position: Any = (0.0, 0.0),
    spans: int = 40,
    name: str | None = None,
) -> Spline:
    """A CST airfoil, which is differentiable by every float.

    At unit chord, a surface with the weights w lies at

        y = √x (1 − x) Σₖ wₖ Bₖ(x) ± x gap / 2,

    where B are the Bernstein polynomials. The first weight sets the radius of the nose, ½w₀², and
    the last the slope at the trailing edge.

    Args:
        upper: The weights of the upper surface.
        lower: Those of the lower one, which are negative where it lies below the chord.
        gap: The thickness of a blunt trailing edge, in chords. None makes it sharp.
        chord: The length from the leading edge to the trailing edge.
        angle: The angle of attack in degrees, nose up, about the leading edge.
        position: Where the leading edge lies.
        spans: The number of spline spans on each surface. They shorten towards both edges.
        name: The name by which `ops.boundary.on` finds the shape's boundary.

    Returns:
        The inside of the airfoil. Its points run from the trailing edge over the upper surface.

    Raises:
        InputError: The surfaces cross, or the gap is not positive.

    Example:
        >>> import jaxsbp as sbp
        >>> wing = sbp.cst([0.2, 0.25, 0.2], [-0.2, -0.1, -0.05], angle=3, name="wing")
        >>> wing.points.shape, wing.corners
        ((80, 2), (0,))
    """
    upper, lower = as_floats(upper, "upper"), as_floats(lower, "lower")
    if not (upper.ndim == lower.ndim == 1 and upper.size and lower.size):
        raise InputError("upper and lower must each be a list of one or more weights.")
    sharp, gap = gap is None, as_floats(0.0 if gap is None else gap, "gap")
    if gap.ndim or (not sharp and (known := concrete(gap)) is not None and known <= 0):
        raise InputError("gap must be one positive number, or None for a sharp trailing edge.")
    x = _stations(whole_number(spans, "spans", 4))
    ring = _ring(x, upper, lower, gap, sharp=sharp)
    if (known := concrete(ring)) is not None:
        thickness = known[len(x) - 2 : 0 : -1, 1] - known[len(x) : 2 * len(x) - 2, 1]
        for station in x[1:-1][thickness <= 0]:
            raise InputError(
                f"The upper surface is not above the lower one at x = {station:.3g}. Raise its "
                "weights there, or lower the other's."
            )
    ring = placed(ring, np.zeros(2), 1.0, chord, angle, position)
    return Spline(ring, (0,) if sharp else (0, -1), name=name)


def fit_cst(airfoil: Outline, count: int = 8) -> dict[str, Any]:
    """The arguments for which `cst` comes nearest to an airfoil, by least squares.

    Args:
        airfoil: An outline whose nose points to the left, as `read_shape` gives it for a file.
        count: The number of weights for each surface.

    Returns:
        `upper`, `lower`, `gap`, `chord`, `angle` and `position`, for `cst(**arguments)`.

    Warns:
        AccuracyWarning: The fit is more than a thousandth of the chord from the outline.

    Example:
        >>> import jaxsbp as sbp
        >>> fit = sbp.fit_cst(sbp.naca("0012", chord=2.0), 4)
        >>> print(fit["upper"].round(2), round(fit["chord"], 6))
        [0.17 0.15 0.14 0.14] 2.0
        >>> wing = sbp.cst(**fit, name="wing")
    """
    section, x = Section.of(airfoil), _stations(FIT_POINTS)
    basis, gap = _basis(whole_number(count, "count", 1), x), section.gap
    weights, distance = {}, 0.0
    for name, side, surface in ("upper", 1, section.upper), ("lower", -1, section.lower):
        # A surface is smooth in √x, and not in x.
        root = np.sqrt(np.maximum.accumulate(surface[:, 0].clip(0)))
        y, base = np.interp(np.sqrt(x), root, surface[:, 1]), side * x * gap / 2
        weights[name] = np.linalg.lstsq(basis, y - base)[0]
        fitted = shapely.points(x, basis @ weights[name] + base)
        distance = max(distance, shapely.distance(fitted, shapely.LineString(surface)).max())
    if distance > FIT_TOLERANCE:
        warn(
            f"The fit of {count} weights to each surface is up to {distance:.2g} chords from the "
            "airfoil. Raise count, or use free_form on the outline itself."
        )
    placing = {"chord": section.chord, "angle": section.angle, "position": section.nose}
    return weights | {"gap": gap or None} | placing


def _stations(spans: int) -> np.ndarray:
    return (1 - np.cos(np.linspace(0, np.pi, spans + 1))) / 2


def _basis(count: int, x: Any) -> Any:
    return (x**0.5 * (1 - x))[:, None] * bernstein(count, x)


@host_or_kernel("sharp")
def _ring(x: Any, upper: Any, lower: Any, gap: Any, *, sharp: bool) -> Any:
    xp = namespace(x, upper, lower, gap)
    top = xp.stack([x, _basis(len(upper), x) @ upper + x * gap / 2], axis=1)
    bottom = xp.stack([x, _basis(len(lower), x) @ lower - x * gap / 2], axis=1)
    return xp.concatenate([top[::-1], bottom[1 : -1 if sharp else None]])
