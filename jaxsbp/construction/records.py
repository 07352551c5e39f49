"""What `plan` returns."""

import equinox as eqx
from jaxtyping import Float, Int

from jaxsbp.core.padding import AnyArray
from jaxsbp.cutcells.locator import Locator
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Panels
from jaxsbp.geometry.formula import Formula
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.norm.weights import NormPlan
from jaxsbp.stencils.groups import Stencils
from jaxsbp.stencils.layout import Layout

Structure = tuple[int, Formula, int, int, tuple[int, ...]]


class Plan(eqx.Module):
    """Every discrete choice for one cloud and domain. It serves while both move a little.

    `slack` is how far each node may lie outside the domain, over the box's width, and `crossings`
    is the number of places where outlines meet.
    """

    mesh: FaceMesh
    panels: Panels
    groups: tuple[Stencils, ...]
    layout: Layout
    locator: Locator
    norm: NormPlan
    slack: Float[AnyArray, " nodes"]
    crossings: Int[AnyArray, ""]
    degree: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Plan(degree={self.degree}, nodes={self.count}, dim={self.structure[0]})"


def structure_of(table: Surfaces) -> Structure:
    """What a domain must share with the one that was planned for."""
    return len(table.extent), table.formula, table.first_field, table.first_span, table.span_counts
