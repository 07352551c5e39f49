"""The chord method: Newton's, with the factors of an earlier Jacobian in every step.

Anderson's mixing (Walker and Ni 2011) makes up for the age of the factors, as GMRES would. An
iteration then costs one right-hand side and one solve, and no Jacobian is formed.
"""

import jax
import numpy as np

from jaxsbp.linalg.direct import FactorCache
from jaxsbp.solvers.system import System, as_time

# Convergence is only linear, so the error is about as large as the last relative step.
TOLERANCE = 1e-11
# Factors that need more iterations than this soon cost more than new ones.
MAX_ITERATIONS = 30


def chord_root(system: System, u: np.ndarray, cache: FactorCache) -> np.ndarray | None:
    """The root of rhs(0, u) near u, or None. Factors that have not led there are dropped."""
    if (factors := cache.factors) is None or len(factors.sizes) != u.size:
        return None
    t, steps, ends = as_time(0.0), [], []
    for _ in range(MAX_ITERATIONS):
        if not system.is_admissible(u):
            break
        step = -factors.solve(np.asarray(system.rhs(t, jax.device_put(u))).reshape(-1, 1)).ravel()
        if not np.isfinite(step).all():
            break
        if np.linalg.norm(step) <= TOLERANCE * np.linalg.norm(u):
            return u + step.reshape(u.shape)
        steps.append(step)
        ends.append(u.ravel() + step)
        changes = np.diff(steps, axis=0)
        sizes = np.linalg.norm(changes, axis=1, keepdims=True) + np.finfo(float).tiny
        mixing = np.linalg.lstsq((changes / sizes).T, step)[0]
        u = (ends[-1] - mixing @ (np.diff(ends, axis=0) / sizes)).reshape(u.shape)
    cache.drop()
    return None
