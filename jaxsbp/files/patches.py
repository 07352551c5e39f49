"""The boundary of operators in 3D as triangles, and the values of fields at their vertices.

The boundary's quadrature has a grid of Gauss points on each face, which is a polynomial patch. The
polynomial through those points is the face again, and that through a field's trace is the fit of
the face's cell. So this shows what the operators integrate over, whatever the shapes, and needs
nothing that a saved file lacks.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial.legendre import legder, legval, legvander

from jaxsbp.construction.operators import Operators
from jaxsbp.core.polynomials import gauss
from jaxsbp.cutcells.panels import curved_points
from jaxsbp.errors import InputError
from jaxsbp.geometry.vectors import unit

# Faces are divided into steps of this fraction of the surface's width, up to one a Gauss point.
EDGE_FRACTION = 1 / 100
# Points form a flat or a curved face if its normals differ from theirs by less than this fraction.
# A flat face misses by round-off, a curved one by its interpolation, which is poor if it is skewed.
MAX_MISMATCH = (1e-4, 0.5)
# Faces that are too small for their normals to have any digits may have this share of the area.
MAX_LOST_AREA = 1e-4


class Faces(NamedTuple):
    """The rows of `ops.boundary` on each face, and the matrix from an axis of them to vertices."""

    rows: Int[np.ndarray, "faces points points"]
    sampling: Float[np.ndarray, "vertices points"]


class BoundarySurface:
    """Each face has vertices of its own, so a field may jump between cells.

    Attributes:
        points: The vertices.
        normals: The outward unit normal at each.
        triangles: Their vertices, anticlockwise from outside the domain.
        rows: For each triangle, a row of `ops.boundary` on its face.
    """

    def __init__(self, ops: Operators, chosen: Bool[np.ndarray, " rows"]) -> None:
        self.boundary = rule = ops.boundary
        points = np.asarray(rule.points)
        edge = EDGE_FRACTION * np.ptp(points[chosen], axis=0).max()
        self._faces: list[Faces] = []
        for curved, rows in enumerate(_face_rows(ops)):
            rows = rows[chosen[rows[:, 0, 0]]]
            size = np.ptp(points[rows], axis=(1, 2)).max(axis=1) / np.ptp(gauss(rows.shape[1])[0])
            steps = np.ceil(size / edge).clip(1, rows.shape[1]).astype(int)
            if curved:
                # Neighbours must divide a curved edge alike, or a crack would open between them.
                steps[:] = steps.max(initial=1)
            for count in np.unique(steps):
                sampling = _interpolation(rows.shape[1], np.linspace(0, 1, count + 1))[0]
                self._faces.append(Faces(rows[steps == count], sampling))
        origin = points[chosen][0]
        self.points = origin + self._at_vertices(points - origin)
        self.normals = unit(self._at_vertices(np.asarray(rule.normals)))
        triangles, rows = map(np.concatenate, zip(*_triangles(self._faces), strict=True))
        a, b, c = self.points[triangles.T]
        areas = np.vecdot(np.cross(b - a, c - a), self.normals[triangles[:, 0]])
        # A triangular face is a patch with one edge of no length.
        real = np.abs(areas) > 1e-12 * edge**2
        self.triangles = np.where(areas[:, None] < 0, triangles[:, ::-1], triangles)[real]
        self.rows = rows[real]

    def values(self, u: np.ndarray) -> Float[np.ndarray, "vertices ..."]:
        """The cells' fits of a field (N, ...), at the vertices."""
        return self._at_vertices(np.asarray(self.boundary.interpolate(u)))

    def _at_vertices(self, values: np.ndarray) -> np.ndarray:
        parts = (_tensor(values[rows], matrix, matrix) for rows, matrix in self._faces)
        return np.concatenate([part.reshape(-1, *values.shape[1:]) for part in parts])


def boundary_rows(ops: Operators, on: str | Sequence[str] | None) -> Bool[np.ndarray, " rows"]:
    """The real points of `ops.boundary` that have one of these names, or all of them."""
    if ops.dim != 3:
        raise InputError(f"Only a domain in 3D has a boundary surface, and this is in {ops.dim}D.")
    chosen = np.asarray(ops.boundary.weights) > 0
    if on is None:
        return chosen
    names: Any = on if isinstance(on, Sequence) and not isinstance(on, str) else [on]
    chosen = chosen & np.any([ops.boundary.on(name) for name in names], axis=0)
    if not chosen.any():
        raise InputError(f"No part of the boundary lies on {on!r:.60}. Choose another name.")
    return chosen


def _face_rows(ops: Operators) -> list[Int[np.ndarray, "faces points points"]]:
    """A flat face is one panel of (p + 1)² points. The curved ones are several each, in one run."""
    rule, panel = ops.boundary, (ops.degree + 1) ** 2
    points, weights = np.asarray(rule.points), np.asarray(rule.weights)
    normals, left, found = weights[:, None] * np.asarray(rule.normals), weights > 0, []

    def faces(first: int, count: int, mismatch: float) -> np.ndarray:
        starts = np.arange(first, len(points) + 1 - count**2, count**2)
        rows = starts[:, None, None] + np.arange(count**2).reshape(count, count)
        rows = rows[left[rows].any(axis=(1, 2))]
        t, w = gauss(count)
        values, slopes = _interpolation(count, t)
        x = points[rows] - points[rows[:, :1, :1]]
        own = np.cross(_tensor(x, slopes, values), _tensor(x, values, slopes))
        own *= np.outer(w, w)[..., None]
        gaps = (np.linalg.norm(own - s * normals[rows], axis=3).sum(axis=(1, 2)) for s in (1, -1))
        return rows[np.minimum(*gaps) < mismatch * weights[rows].sum(axis=(1, 2))]

    counts = ops.degree + 1, curved_points(ops.degree, 3)
    for count, mismatch in zip(counts, MAX_MISMATCH, strict=True):
        runs = (faces(first, count, mismatch) for first in range(0, count**2, panel))
        found.append(max(runs, key=lambda rows: weights[rows].sum()))
        left[found[-1]] = False
    if (lost := weights[left].sum() / weights.sum()) > MAX_LOST_AREA:
        raise InputError(
            f"{lost:.2%} of the boundary's points lie on no face that can be drawn. Build the "
            "operators again with this release, or draw a slice."
        )
    return found


def _interpolation(count: int, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from values at Gauss points on [0, 1] to values and slopes at t."""
    series = np.linalg.inv(legvander(2 * gauss(count)[0] - 1, count - 1))
    return legval(2 * t - 1, series).T, 2 * legval(2 * t - 1, legder(series)).T


def _tensor(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ia,jb,nab...->nij...", first, second, values, optimize=True)


def _triangles(groups: list[Faces]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    start = 0
    for rows, sampling in groups:
        k = start + np.arange(len(rows) * len(sampling) ** 2).reshape(-1, *[len(sampling)] * 2)
        a, b, c, d = k[:, :-1, :-1], k[:, 1:, :-1], k[:, 1:, 1:], k[:, :-1, 1:]
        triangles = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
        yield triangles, rows[:, 0, 0].repeat(len(triangles) // len(rows))
        start += k.size
