"""The times that a run steps through, and what it returns."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.checks import as_floats
from jaxsbp.core.padding import is_traced, namespace
from jaxsbp.errors import InputError

# Times that differ by this relative round-off, as 3 * 0.1 and 0.3 do, are the same time.
ROUND_OFF = 1e-14
# Unless they differ by this share of a step, as they can in a short run far from t = 0.
LEAST_STEP = 1e-6


class Solution(eqx.Module):
    """The final state `u`, the number of `steps` taken, and the `snapshots` at `times`."""

    u: Float[Array, "nodes ..."]
    steps: int
    times: Float[Array, " saved"]
    snapshots: Float[Array, "saved nodes ..."]

    def __repr__(self) -> str:
        return f"Solution(steps={self.steps}, shape={self.u.shape}, snapshots={len(self.times)})"


class Span(NamedTuple):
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


def time_span(t0: Any, t_final: Any, save_at: Any) -> Span:
    """The checked times of a run."""
    t0, t_final = _time(t0, "t0"), _time(t_final, "t_final")
    save_at = as_floats(() if save_at is None else save_at, "save_at")
    if save_at.ndim != 1:
        raise InputError(
            f"save_at must be a list of times, not an array of shape {save_at.shape}. "
            "For evenly spaced ones, use numpy.linspace(t0, t_final, count)."
        )
    if not is_traced(t0, t_final) and t_final < t0:
        raise InputError(
            f"t_final = {t_final:g} is before t0 = {t0:g}. Time runs forwards: raise t_final."
        )
    xp = namespace(t0, t_final, save_at)
    margin = ROUND_OFF * xp.maximum(abs(t0), abs(t_final))
    inside = (save_at >= t0 - margin) & (save_at <= t_final + margin)
    if xp is np and not inside.all():
        raise InputError(
            f"save_at holds the time {save_at[~inside][0]:.15g}, outside the run from {t0:.15g} to "
            f"{t_final:.15g}. Remove it, or lengthen the run."
        )
    return Span(t0, t_final, save_at, (t_final >= t0) & inside.all())


def chunks(span: Span, steps: int) -> tuple[Chunk, int, Any]:
    """The stacked chunks of a run, the most steps in one, and the number of steps in all.

    Chunks have about sqrt(steps) steps, which makes the memory of reverse mode least. A saved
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
    noise = xp.minimum(ROUND_OFF * xp.maximum(abs(t0), abs(t_final)), LEAST_STEP * dt)
    counts = xp.clip(xp.ceil((lengths - noise) / xp.where(dt > 0, dt, 1.0)), 0, longest).astype(int)
    schedule = Chunk(edges[:-1], lengths / xp.maximum(counts, 1), counts, xp.asarray(slots)[order])
    if xp is np:
        return schedule, longest, int(counts.sum())
    # An empty chunk takes one step of length zero, which carries the derivative by its ends.
    return schedule._replace(count=xp.maximum(counts, 1)), longest, counts.sum()


def scanned(
    step: Callable[[Chunk, Array, Any], Any], state: Any, span: Span, steps: int, field: Callable
) -> tuple[Any, Array, Any]:
    """A traced run: the last state, snapshots of its `field`, and the number of steps.

    Reverse mode keeps a state for each chunk, and for each step of one chunk.
    """
    schedule, longest, total = chunks(span, steps)

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(chunk: Chunk, state: Any) -> Any:
        @partial(jax.checkpoint, prevent_cse=False)
        def once(state: Any, index: Array) -> tuple[Any, None]:
            take = partial(step, chunk, index)
            return jax.lax.cond(index < chunk.count, take, lambda state: state, state), None

        return jax.lax.scan(once, state, jnp.arange(longest))[0]

    def save(carry: tuple[Any, Array], chunk: Chunk) -> tuple[tuple[Any, Array], None]:
        state, snapshots = advance(chunk, carry[0]), carry[1]
        if len(snapshots):
            snapshots = snapshots.at[chunk.slot].set(field(state), mode="drop")
        return (state, snapshots), None

    start = state, jnp.zeros((len(span.save_at), *field(state).shape))
    return *jax.lax.scan(save, start, schedule)[0], total


def _time(value: Any, name: str) -> Any:
    time = as_floats(value, name)
    if time.ndim:
        raise InputError(
            f"{name} must be one number, not an array of shape {time.shape}. "
            "List the times of snapshots in save_at."
        )
    return time
