"""Move the nodes of one component until they carry a positive rule: Σ mᵢ φ(xᵢ) = mean of φ.

This is moment fitting with free nodes. They move by Levenberg-Marquardt steps, in each of which
the weights are eliminated by non-negative least squares. That leaves most weights at their bounds,
and only the nodes of the others move.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InfeasibleNormError
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import CLEARANCE, inward, moved_inside
from jaxsbp.placement.moments import Component
from jaxsbp.placement.neighbours import directions, nearest
from jaxsbp.placement.stretch import Stretch, applied

# The misfit of the moments, over the margin, at which a rule counts as found.
TOLERANCE = 1e-5
# The most steps of one fit, and the most steps of one solve for the weights, for each moment.
MAX_STEPS, MAX_NNLS_STEPS = 300, 100


class _Fit(NamedTuple):
    """The weights above their bounds, as shares of the volume, and the moments' residual."""

    excess: Float[np.ndarray, " nodes"]
    residual: Float[np.ndarray, " basis"]

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residual))


class MomentFitter:
    """Each weight is to exceed `min_weight` by `margin` times its share of the remaining volume."""

    def __init__(
        self,
        geometry: HostGeometry,
        component: Component,
        points: Points,
        min_weight: Float[np.ndarray, " points"],
        margin: float,
    ) -> None:
        if min_weight.sum() >= component.volume:
            raise InfeasibleNormError(
                f"min_weight sums to {min_weight.sum():.6g} over {len(points)} nodes, and they "
                f"share a volume of only {component.volume:.6g}. Lower min_weight."
            )
        self.geometry, self.component, self.points = geometry, component, points
        stretch = Stretch.of(geometry, points)
        self.spacing, self.units, self.frame = stretch.finest, stretch.units, stretch.frame
        volumes, bound = stretch.volumes, min_weight / component.volume
        margin *= 1 - bound.sum()
        self.bound, self.tolerance = bound + margin * volumes / volumes.sum(), TOLERANCE * margin
        self.fit = self._fit(component.values(points), component.means)

    @property
    def converged(self) -> bool:
        return self.fit.misfit <= self.tolerance

    def solve(self) -> None:
        """Move the nodes until they carry a rule, or progress stops."""
        damping = 1.0
        for _ in range(MAX_STEPS):
            if self.converged:
                return
            # Damping in proportion to the squared misfit keeps the convergence quadratic.
            points = self._step(damping * self.fit.misfit**2)
            fit = self._fit(self.component.values(points), self.component.means)
            gain = 1 - fit.misfit / self.fit.misfit
            if gain > 0:
                self.points, self.fit = points, fit
            if abs(gain) < TUNING.repair_min_change:
                return
            damping *= TUNING.repair_damping_factor ** -np.sign(gain)

    def best_candidate(self) -> Points:
        """The place, clear of the nodes, at which some weight would lower the misfit fastest."""
        candidates = self.component.candidates
        node = KDTree(self.points * self.frame).query(candidates * self.frame)[1]
        gain = directions(self.component.values(candidates)) @ self.fit.residual
        gap = applied(np.linalg.inv(self.units[node]), candidates - self.points[node])
        gap = np.linalg.norm(gap, axis=1)
        clear = gap >= min(TUNING.min_node_separation, gap.max())
        return candidates[[np.argmax(np.where(clear, gain, -np.inf))]]

    def _fit(self, values: Float[np.ndarray, "points basis"], means: np.ndarray) -> _Fit:
        wanted = means - self.bound @ values
        excess = scipy.optimize.nnls(
            values.T, wanted, maxiter=MAX_NNLS_STEPS * len(means) + 3 * len(values)
        )[0]
        return _Fit(excess, wanted - excess @ values)

    def _step(self, damping: float) -> Points:
        """Minimise |r - Jᵀs|² + damping |s|² over the weights and the move s = U⁻¹dx.

        For given weights the minimum is |R⁻ᵀr|², where RᵀR = JᵀJ / damping + I. So the weights
        solve the same problem as before, in the basis φR⁻¹.
        """
        moving = np.flatnonzero(self.fit.excess > 0)
        x, h = self.points[moving], self.spacing[moving]
        weights = (self.fit.excess + self.bound)[moving]
        units = self.units[moving]
        slopes = self._projected(moving, weights[:, None, None] * units @ self.component.slopes(x))
        jacobian = slopes.reshape(-1, slopes.shape[2]) / np.sqrt(damping)
        root = np.linalg.qr(np.vstack([jacobian, np.eye(jacobian.shape[1])]), mode="r")
        inverse = solve_triangular(root, np.eye(len(root)))
        values = self.component.values(self.points) @ inverse
        fit = self._fit(values, self.component.means @ inverse)
        step = (jacobian @ (inverse @ fit.residual)).reshape(x.shape) / np.sqrt(damping)
        step /= max(np.linalg.norm(step, axis=1).max(initial=0) / TUNING.max_placement_step, 1)
        depth = np.clip(self.geometry.depth(x), CLEARANCE * h, TUNING.min_node_depth * h)
        points = self.points.copy()
        points[moving] = moved_inside(self.geometry, x, x + applied(units, step), depth, h)
        return points

    def _projected(self, moving: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """`slopes`, less the directions in which descent meets the boundary or another node."""
        x, h = self.points[moving], self.spacing[moving]
        gap, other = (column[moving, 0] for column in nearest(self.points, 1))
        depth = (1 + TUNING.constraint_tolerance) * TUNING.min_node_depth * h
        for active, normal in (
            (gap < TUNING.min_node_separation * h, directions(x - self.points[other])),
            (self.geometry.depth(x) < depth, inward(self.geometry, x, depth)),
        ):
            normal = directions(applied(self.units[moving], normal))
            along = np.einsum("nk,nkb->nb", normal, slopes)
            blocked = active & (along @ self.fit.residual < 0)
            slopes = slopes - (blocked[:, None] * normal)[:, :, None] * along[:, None]
        return slopes
