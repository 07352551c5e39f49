"""Where the nodes go."""

from jaxsbp.placement.grids import jittered_grid

__all__ = ["jittered_grid"]
