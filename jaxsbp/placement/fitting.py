"""Move and add nodes on one piece until they carry a positive rule: Σ mᵢ φ(xᵢ) = mean of φ.

The nodes move by Levenberg-Marquardt steps of least norm. The weights are eliminated in each by
non-negative least squares, which leaves most at their bound, and only the others' nodes move.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.spatial import KDTree

from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import ON_WALL, STANDOFF, inward, local_spacing, moved_inside
from jaxsbp.placement.moments import Component

# The misfit of the moments, over the margin, at which a rule counts as found.
TOLERANCE = 1e-5
# The most steps, and how many of them must lower the misfit by a tenth for moving to go on.
STEPS, PATIENCE = 300, 15
# In spacings: the longest step, and the gap within which a node comes no nearer to another.
STRIDE, CLOSE = 0.3, 0.25


class _Fit(NamedTuple):
    """The weights above their bounds, as shares of the volume, and the misfit that they leave."""

    excess: Float[np.ndarray, " nodes"]
    residual: Float[np.ndarray, " basis"]

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residual))


def _fit(values: np.ndarray, wanted: np.ndarray) -> _Fit:
    excess = nnls(values.T, wanted, maxiter=100 * len(wanted) + 3 * len(values))[0]
    return _Fit(excess, wanted - excess @ values)


class MomentFitter:
    """A piece's nodes. Each weight is to exceed `least` by `margin` of its share of the rest."""

    def __init__(
        self,
        geometry: HostGeometry,
        piece: Component,
        points: Points,
        least: np.ndarray,
        margin: float,
    ) -> None:
        self.geometry, self.piece, self.points = geometry, piece, points
        self.spacing = local_spacing(points)
        share = self.spacing**geometry.dim / (self.spacing**geometry.dim).sum()
        margin *= 1 - least.sum() / piece.volume
        self.bound, self.tolerance = least / piece.volume + margin * share, TOLERANCE * margin
        self.fit = self._fit_at(points)

    @property
    def done(self) -> bool:
        return self.fit.misfit <= self.tolerance

    def move(self) -> None:
        """Move the nodes until they carry a rule, or progress stops."""
        damping = 1.0
        misfits: list[float] = []
        while not self.done and len(misfits) < STEPS:
            misfits.append(self.fit.misfit)
            if len(misfits) > PATIENCE and misfits[-1] > 0.9 * misfits[-1 - PATIENCE]:
                break
            points = self._stepped(damping * self.fit.misfit**2)
            fit = self._fit_at(points)
            if fit.misfit < self.fit.misfit:
                self.points, self.fit, damping = points, fit, damping / 2
            else:
                damping *= 4

    def best_candidate(self) -> Points:
        """The place, clear of the nodes, at which some weight would lower the misfit fastest."""
        candidates = self.piece.candidates
        gap, nearest = KDTree(self.points).query(candidates)
        values = self.piece.values(candidates)
        gain = values @ self.fit.residual / np.linalg.norm(values, axis=1)
        clear = gap / self.spacing[nearest]
        return candidates[[np.argmax(np.where(clear >= min(CLOSE, clear.max()), gain, -np.inf))]]

    def _fit_at(self, points: Points) -> _Fit:
        values = self.piece.values(points)
        return _fit(values, self.piece.means - self.bound @ values)

    def _stepped(self, damping: float) -> Points:
        """Minimise |misfit|² + damping |dx / h|² over the weights and the linearised move dx."""
        movers = np.flatnonzero(self.fit.excess > 0)
        x, h = self.points[movers], self.spacing[movers]
        mass = (self.fit.excess + self.bound)[movers]
        slopes = self._free(x, h, (mass * h)[:, None, None] * self.piece.slopes(x))
        jacobian = slopes.reshape(-1, slopes.shape[2]) / np.sqrt(damping)
        root = np.linalg.qr(np.vstack([jacobian, np.eye(jacobian.shape[1])]), mode="r")
        whiten = solve_triangular(root, np.eye(len(root)))
        values = self.piece.values(self.points) @ whiten
        rest = _fit(values, self.piece.means @ whiten - self.bound @ values).residual
        step = (jacobian @ (whiten @ rest)).reshape(x.shape) / np.sqrt(damping)
        step *= STRIDE / max(np.linalg.norm(step, axis=1).max(initial=0), STRIDE)
        margin = np.clip(self.geometry.depth(x), ON_WALL * h, STANDOFF * h)
        points = self.points.copy()
        points[movers] = moved_inside(self.geometry, x, x + h[:, None] * step, margin, h)
        return points

    def _free(self, x: Points, h: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """`slopes`, less the directions in which descent meets the boundary or another node."""
        gap, nearest = (found[:, 1] for found in KDTree(self.points).query(x, 2))
        away = (x - self.points[nearest]) / np.maximum(gap, 1e-150)[:, None]
        walls = self.geometry.depth(x) < 2 * STANDOFF * h, inward(self.geometry, x, STANDOFF * h)
        for close, normal in ((gap < CLOSE * h, away), walls):
            along = np.einsum("nk,nkb->nb", normal, slopes)
            blocked = close & (along @ self.fit.residual < 0)
            slopes = slopes - (blocked[:, None] * normal)[:, :, None] * along[:, None]
        return slopes
