"""Where the nodes go, and what shape the domain takes.

A domain goes in, and a cloud of nodes in it comes out. Given also an objective, which is a scalar
function of the operators, the nodes or the domain's parameters that minimise it come out.
All but `carrying` runs on the host. Lengths are in local node spacings, so units do not matter.

In reading order:

- Clouds. `grids` has the paper's perturbed grid. `generation` makes a cloud of any density, by
  `sampling` and then `relaxation`. `neighbours` measures a cloud, and `constraints` keeps moving
  nodes inside the domain and apart, in the lengths that `stretch` gives.
- Columns. `walls` samples the boundary, `edges` finds its edges, and `subsets` spreads points over
  it. `layers` and `thickness` stand columns of nodes on those, and `filling` completes the cloud.
- Repair. `moments` states the conditions on a positive quadrature rule, `fitting` moves nodes until
  they meet them, and `repair` repeats that until `plan` succeeds.
- Adaptation. `reference` makes a better solution, from which `indicators` finds where the error
  arises. `spacing` turns that into a grading, and `adaptation` is the loop.
- Moving nodes. `objectives` checks the objective, `descent` is the loop, and `adam` is its default
  step. `nodes` applies it, with `grading`, and `estimator` gives an objective. A search ends with
  an `optimum`, or by `interrupts`.
- Shapes. `carrying` moves the nodes with the boundary on one plan, and `following` over many.
  `trials` evaluates a shape at given `parameters`, for `sqp` and for `shape_objective`. `shapes` is
  the search, and `response` gives the shape gradient along the boundary.

The paper (Hicken, Yan and Kaur) takes its nodes as given, and only `jittered_grid` comes from it
(section 5.1.2). Where the norm inequality (18) has no solution, it advises more nodes (section
4.2). We first move the nodes instead, since a short move is usually enough and keeps their number.
"""

from jaxsbp.placement.adaptation import Adapted, adapt_nodes
from jaxsbp.placement.carrying import carry_nodes
from jaxsbp.placement.estimator import error_estimator
from jaxsbp.placement.generation import generate_nodes
from jaxsbp.placement.grids import jittered_grid
from jaxsbp.placement.nodes import optimize_nodes
from jaxsbp.placement.optimum import Optimum
from jaxsbp.placement.repair import repair_nodes
from jaxsbp.placement.response import Sensitivity, sensitivity
from jaxsbp.placement.shape_objective import shape_objective
from jaxsbp.placement.shapes import optimize_shape

__all__ = [
    "Optimum",
    "Sensitivity",
    "carry_nodes",
    "Adapted",
    "adapt_nodes",
    "error_estimator",
    "shape_objective",
    "generate_nodes",
    "jittered_grid",
    "optimize_nodes",
    "optimize_shape",
    "repair_nodes",
    "sensitivity",
]
