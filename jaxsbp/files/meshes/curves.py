"""The edges of elements of second and higher order, as cubic spans between their nodes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.polynomial import polyvander

from jaxsbp.core.polynomials import lobatto
from jaxsbp.geometry.spans import along

# Above order 3, spans are halved until they are this close to their edge, over its length.
MAX_SPAN_ERROR = 1e-7
# Each halving gains a factor of 16, so this many suffice for an edge that does not fold.
MAX_HALVINGS = 6


class Arc(NamedTuple):
    """The spans from one node to the next: their ends, and their moments as in `Knots`."""

    points: Float[np.ndarray, "spans+1 2"]
    moments: Float[np.ndarray, "spans 2 2"]

    def reversed(self) -> "Arc":
        return Arc(self.points[::-1], self.moments[::-1, ::-1])


def arcs_of(nodes: Float[np.ndarray, "nodes 2"], zero: float) -> list[Arc]:
    """The arcs of the polynomial through an edge's nodes, or none if it is straight to `zero`.

    The nodes are evenly spaced in the parameter. A span meets the edge at its Lobatto points, so
    it is exact to order 3, and above that the errors on its two sides cancel in the area.
    """
    offsets, order = nodes - nodes[0], len(nodes) - 1
    z = offsets @ [1, 1j]
    if np.abs((z * z[-1].conj()).imag).max() <= zero * abs(z[-1]):
        return []
    series = np.linalg.solve(chebvander(np.linspace(-1, 1, order + 1), order), offsets)

    def edge(count: int, t: np.ndarray) -> np.ndarray:
        return chebvander(2 * (np.arange(count)[:, None] + t) / count - 1, order) @ series

    t, middle = lobatto(4), np.array([0.5])
    for count in (order * 2**k for k in range(MAX_HALVINGS + 1)):
        spans = np.linalg.solve(polyvander(t, 3), edge(count, t))
        error = np.abs(along(spans[:, None], middle)[0] - edge(count, middle)).max()
        if error <= MAX_SPAN_ERROR * np.abs(z).max():
            break
    points, each = nodes[0] + np.vstack([spans[:, 0], offsets[-1]]), count // order
    points[::each] = nodes
    moments = along(spans[:, None], np.array([[0.0, 1.0]]))[2]
    return [Arc(points[k : k + each + 1], moments[k : k + each]) for k in range(0, count, each)]


def turning_points(arc: Arc) -> Float[np.ndarray, "points 2"]:
    """Points of the arc, among which are those of least and greatest x and y."""
    (start, end), chords = np.moveaxis(arc.moments, 1, 0), np.diff(arc.points, axis=0)
    # The velocity is a + bt + ct².
    a, b, c = chords - start / 3 - end / 6, start, (end - start) / 2
    q = -(b + np.copysign(np.sqrt(np.maximum(b**2 - 4 * a * c, 0)), b)) / 2
    with np.errstate(all="ignore"):
        t = np.nan_to_num(np.hstack([a / q, q / c])).clip(0, 1)
    spans = np.stack([arc.points[:-1], a, b / 2, c / 3], axis=1)
    return along(spans[:, None], np.where(t < 1, t, 0))[0].reshape(-1, 2)
