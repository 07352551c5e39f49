"""Say when and where a run loses what its problem needs to be positive."""

from typing import Any

import numpy as np

from jaxsbp.core.checks import located

# A quantity that would vanish within this many steps at its present rate has ended the run.
STEPS_AHEAD = 4
# So has one that is below this share of its median, since the problem is then very stiff there.
VANISHED = 1e-4
# That rate is a difference over this share of a step, which keeps a quantity that is a ratio, as
# the pressure is, on its branch.
DIFFERENCE_STEP = 1e-3


def lost_positivity(problem: Any, t: float, dt: float, u: Any) -> str | None:
    """The message for a step from the admissible state u that failed, if this is why."""
    if not callable(getattr(problem, "positive", None)):
        return None
    u, rate = np.asarray(u), np.asarray(problem.rhs(t, u))
    now, soon = problem.positive(u), problem.positive(u + DIFFERENCE_STEP * dt * rate)
    severity = {}
    for name, value in now.items():
        falling = STEPS_AHEAD / DIFFERENCE_STEP * (1 - np.divide(soon[name], value))
        severity[name] = np.maximum(falling, np.divide(VANISHED * np.median(value), value))
    return _message(problem, severity, t + dt)


def lost_in_stages(problem: Any, t: float, dt: float, u: Any) -> str | None:
    """The same message, if a stage of the RK4 step from u is no longer positive."""
    if not callable(getattr(problem, "positive", None)):
        return None
    u, stage, time = np.asarray(u), np.asarray(u), t
    before = problem.positive(u)
    for share in (0.5, 0.5, 1.0):
        stage, time = u + share * dt * np.asarray(problem.rhs(time, stage)), t + share * dt
        after = problem.positive(stage)
        drop = {name: 1 - np.asarray(after[name] / before[name]) for name in after}
        if not all((values < 1).all() for values in drop.values()):
            return _message(problem, drop, t + dt)
    return None


def _message(problem: Any, severity: dict[str, np.ndarray], t: float) -> str | None:
    """For the quantity and the node whose severity is greatest, if it is above 1."""
    name = max(severity, key=lambda name: severity[name].max())
    if not severity[name].max() > 1:
        return None
    place = located(np.asarray(problem.ops.nodes)[severity[name].argmax()])
    return (
        f"The {name} stopped being positive near {place} at t = {t:.6g}. If more steps fail "
        "then too, the flow has a shock or a vacuum there, or needs more nodes or dissipation."
    )
