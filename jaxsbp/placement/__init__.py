"""Where the nodes go."""

from jaxsbp.placement.generation import generate_nodes
from jaxsbp.placement.grids import jittered_grid
from jaxsbp.placement.repair import repair_nodes

__all__ = ["generate_nodes", "jittered_grid", "repair_nodes"]
