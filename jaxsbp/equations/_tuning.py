"""The constants of the equations that can change a result, each with the reason for its value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The choices of the schemes that no argument sets."""

    dissipation: float = 0.25
    """The paper's ε, which `Diffusion` gives its advective terms. It is also the ε at which the
    upwinding at a wall of `Euler` is the exact acoustic response."""

    max_projection_distance: float = 0.5
    """`Euler` is of first order at a boundary point whose projected log ρ and log β are this far
    from the interpolated ones. In a resolved flow that distance is of order p + 1, and without a
    limit a rough field has no projected state."""


TUNING = Tuning()
