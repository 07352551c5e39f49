"""The times that a run steps through, and what it returns."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats
from jaxsbp.core.padding import is_traced, namespace
from jaxsbp.errors import InputError

# Times that differ by this relative round-off, as 3 * 0.1 and 0.3 do, are the same time.
ROUND_OFF = 1e-14
# Unless they differ by this share of a step, as they can in a short run far from t = 0.
MIN_STEP_FRACTION = 1e-6


class Solution(eqx.Module):
    """The result of `rk4` or `sdirk`.

    Attributes:
        u: The state at `t_final`.
        steps: The number of steps taken.
        times: The times of `save_at`, in the order given. It is empty without `save_at`.
        snapshots: The state at each of those times, along the first axis.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> problem = sbp.Advection(ops, [1.0, 0.0], inflow=1.0)
        >>> run = sbp.rk4(problem, 0 * ops.mass, 0.1, steps=20, save_at=[0.05, 0.1])
        >>> run
        Solution(steps=20, shape=(144,), snapshots=2)
        >>> run.snapshots.shape
        (2, 144)
    """

    u: Float[Array, "nodes ..."]
    steps: int
    times: Float[Array, " saved"]
    snapshots: Float[Array, "saved nodes ..."]

    def __repr__(self) -> str:
        return f"Solution(steps={self.steps}, shape={self.u.shape}, snapshots={len(self.times)})"


class TimeSpan(NamedTuple):
    """The ends of a run, the times to save at, and whether they are in order."""

    t0: Any
    t_final: Any
    save_at: Any
    valid: Any


class Chunk(NamedTuple):
    """`count` steps of `dt` from `start`, whose result is snapshot `slot` if there is one."""

    start: Any
    dt: Any
    count: Any
    slot: Any


def time_span(t0: Any, t_final: Any, save_at: Any) -> TimeSpan:
    """The checked times of a run."""
    t0, t_final = _time(t0, "t0"), _time(t_final, "t_final")
    save_at = as_floats(() if save_at is None else save_at, "save_at")
    if save_at.ndim != 1:
        raise InputError(
            f"save_at must be a list of times, not an array of shape {save_at.shape}. "
            "For evenly spaced ones, use numpy.linspace(t0, t_final, count)."
        )
    if not is_traced(t0, t_final) and t_final < t0:
        raise InputError(f"t_final = {t_final:g} is before t0 = {t0:g}. Give a later t_final.")
    xp = namespace(t0, t_final, save_at)
    margin = ROUND_OFF * xp.maximum(abs(t0), abs(t_final))
    inside = (save_at >= t0 - margin) & (save_at <= t_final + margin)
    if xp is np and not inside.all():
        raise InputError(
            f"save_at holds the time {save_at[~inside][0]:.15g}, outside the run from {t0:.15g} to "
            f"{t_final:.15g}. Remove it, or lengthen the run."
        )
    return TimeSpan(t0, t_final, save_at, (t_final >= t0) & inside.all())


def chunks(span: TimeSpan, steps: int) -> tuple[Chunk, int, Any]:
    """The stacked chunks of a run, the most steps in one, and the number of steps in all.

    Chunks have about sqrt(steps) steps, which minimises the memory of reverse mode. A saved
    time cuts its chunk in two, and adds one step unless it lies on the even grid.
    """
    t0, t_final, save_at, _ = span
    xp, saved = namespace(span), len(save_at)
    longest = min(math.isqrt(steps - 1) + 1, -(-steps // (saved + 1)))
    dt = (t_final - t0) / steps
    ends = xp.concatenate([t0 + dt * np.arange(longest, steps, longest), save_at, t_final[None]])
    slots = np.full(len(ends), saved)
    slots[len(ends) - 1 - saved : -1] = np.arange(saved)
    order = xp.argsort(ends, stable=True)
    edges = xp.concatenate([t0[None], ends[order]])
    lengths = xp.diff(edges)
    noise = xp.minimum(ROUND_OFF * xp.maximum(abs(t0), abs(t_final)), MIN_STEP_FRACTION * dt)
    counts = xp.clip(xp.ceil((lengths - noise) / xp.where(dt > 0, dt, 1.0)), 0, longest).astype(int)
    schedule = Chunk(edges[:-1], lengths / xp.maximum(counts, 1), counts, xp.asarray(slots)[order])
    if xp is np:
        return schedule, longest, int(counts.sum())
    # An empty chunk takes one step of length zero, which carries the derivative by its ends.
    return schedule._replace(count=xp.maximum(counts, 1)), longest, counts.sum()


def _time(value: Any, name: str) -> Any:
    time = as_floats(value, name)
    if time.ndim:
        raise InputError(
            f"{name} must be one number, not an array of shape {time.shape}. "
            "List the times of snapshots in save_at."
        )
    return time
