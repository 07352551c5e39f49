"""Where the nodes go, and what shape the domain takes."""

from jaxsbp.placement.descent import Optimum
from jaxsbp.placement.estimator import error_estimator
from jaxsbp.placement.generation import generate_nodes
from jaxsbp.placement.grids import jittered_grid
from jaxsbp.placement.nodes import optimize_nodes
from jaxsbp.placement.repair import repair_nodes
from jaxsbp.placement.response import Sensitivity, sensitivity
from jaxsbp.placement.shapes import optimize_shape

__all__ = [
    "Optimum",
    "Sensitivity",
    "error_estimator",
    "generate_nodes",
    "jittered_grid",
    "optimize_nodes",
    "optimize_shape",
    "repair_nodes",
    "sensitivity",
]
