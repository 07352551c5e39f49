"""The constants of the solvers that can change a result, each with the reason for its value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """All of them choose the default step of `rk4`, or decide that a run needs a shorter one."""

    courant: float = 2.0
    """dt times the spectral radius. It is the paper's, and well inside the stable 2.6."""

    radius_tolerance: float = 5e-3
    """The relative error in that radius, which the step allows for. One Krylov cycle reaches it on
    most clouds, where four digits can take sixty cycles on an even grid."""

    min_steps: int = 16
    """The radius says nothing of how fast the data change, so even a short run gets this many."""

    time_samples: int = 256
    """The times at which a Jacobian that depends on time is searched for its peak. They cost as
    much as some thirty steps. A narrower peak makes the run unstable, and it is then repeated."""

    step_multiples: tuple[int, ...] = (1, 4, 16, 64)
    """An unstable run is repeated with these multiples of the default number of steps. The failed
    runs then cost at most a third of the last."""

    max_growth: float = 7.0
    """The growth of the stages' difference, over unresolved steps, that counts as an instability.
    It takes three steps or more."""

    max_growth_per_step: float = 2.0
    """One step counts for at most this, so that data which are switched on are no instability."""

    unstable_radius: float = 5.0
    """One step with dt |λ| beyond this is unstable by itself. None beyond 2.96 is stable, and the
    margin is for a Jacobian that is not normal."""

    saturation: float = 2.0
    """A step is saturated where dt |k₃ - k₂| / |u| exceeds this. For one mode that ratio is
    |dt λ|³ / 4, and from here on a stable mode decays quickly."""

    max_saturated_steps: int = 8
    """So many saturated steps in a row mark a false steady state, unless the state decays."""

    saturated_decay: float = 0.5
    """Over those steps a stable mode falls below this share of its size."""


TUNING = Tuning()
