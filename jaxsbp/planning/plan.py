"""What `plan` returns."""

import equinox as eqx
from jaxtyping import Float, Int

from jaxsbp.geometry.formula import Formula
from jaxsbp.geometry.surfaces import Surfaces
from jaxsbp.padding import AnyArray
from jaxsbp.planning.groups import Stencils
from jaxsbp.planning.layout import Layout
from jaxsbp.planning.locator import Locator
from jaxsbp.planning.mesh import Mesh
from jaxsbp.planning.panels import Panels

Structure = tuple[int, Formula, int, int, tuple[int, ...]]


class Norm(eqx.Module):
    """The bound m >= fraction v + least, and a start for the barrier or the LP's solution.

    `change` is in units of each cell's nodal volume. A plan that has it has one group of cells.
    """

    fraction: Float[AnyArray, ""]
    least: Float[AnyArray, " nodes"]
    multipliers: Float[AnyArray, " nodes"]
    change: Float[AnyArray, "cells stencil"] | None
    mode: str = eqx.field(static=True)


class Plan(eqx.Module):
    """Every discrete choice for one cloud and domain. It serves while both move a little.

    `slack` is how far each node may lie outside the domain, over the box's width, and `crossings`
    is the number of places where outlines meet.
    """

    mesh: Mesh
    panels: Panels
    groups: tuple[Stencils, ...]
    layout: Layout
    locator: Locator
    norm: Norm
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
