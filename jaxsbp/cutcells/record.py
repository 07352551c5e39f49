"""What a plan keeps of the cut cells."""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxsbp.core.padding import AnyArray
from jaxsbp.cutcells.locator import Locator
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Panels


class CutCellPlan(NamedTuple):
    """The faces, the cells between which they lie, and the search for the cell of a point.

    `slack` is how far each node may lie outside the domain, over the box's width, and `crossings`
    is the number of places where outlines meet. `metric` is the nodes', if the cloud is stretched.
    """

    mesh: FaceMesh
    panels: Panels
    locator: Locator
    slack: Float[AnyArray, " nodes"]
    crossings: Int[AnyArray, ""]
    metric: Float[AnyArray, "nodes dim dim"] | None
