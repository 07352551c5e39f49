"""The stencils' part of a plan: which nodes each cell uses, and the sparsity that follows."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsbp.core.padding import padded
from jaxsbp.core.polynomials import basis_size
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.plan import CutMesh
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.stencils.fits import CellRules, Fit, fit_cells
from jaxsbp.stencils.groups import Contacts, Groups, one_group, two_groups
from jaxsbp.stencils.layout import Layout, Tiling, make_layout, rule_tiling
from jaxsbp.stencils.neighbours import GeodesicNeighbours
from jaxsbp.stencils.selection import Selection


class StencilPlan(NamedTuple):
    """The stencils, in groups of one padded size, and where their terms go in a matrix."""

    groups: Groups
    layout: Layout


class StencilPlanner:
    """The stencils while they may still be widened, through `selection`."""

    def __init__(
        self,
        geometry: HostGeometry,
        cloud: Cloud,
        cut: CutMesh,
        degree: int,
        min_sizes: MinimumSizes,
        paper: bool,
    ) -> None:
        self.cloud, self.integrals, self.min_sizes = cloud, cut.integrals, min_sizes
        self.degree, self.panels = degree, jax.device_get(cut.panels)
        self.links = self.panels.links.left[: cut.links], self.panels.links.right[: cut.links]
        self.neighbours = GeodesicNeighbours(geometry, cloud, cut.cells, *self.links)
        self.neighbours.check_pieces(basis_size(2 * degree - 1, geometry.dim), degree)
        self.selection = Selection(
            self.neighbours,
            np.asarray(cut.integrals.moments),
            self.panels.walls.cell,
            degree,
            not paper,
        )

    def fit(self, single_group: bool) -> tuple[Groups, tuple[Fit, ...], CellRules]:
        """The present stencils, with each cell's fit and its rule of least norm."""
        selection, integrals, min_sizes = self.selection, self.integrals, self.min_sizes
        _, fit_count = selection.listed
        self._contacts = Contacts.of(selection.nodes, fit_count, *self.links, min_sizes.nodes)
        members = one_group(len(selection.nodes), len(integrals.moments))
        if not single_group and not min_sizes.overallocate:
            members = two_groups(self._contacts, selection.listed[0], self.panels.walls.cell)
        groups = jax.device_put(tuple(selection.stencils(rows, min_sizes) for rows in members))
        nodes = padded(self.cloud.points, min_sizes.nodes)
        return groups, *fit_cells(groups, integrals.bases, nodes, integrals.moments, self.degree)

    def tiling(self, groups: Groups, devices: Mesh | None = None) -> Tiling:
        """For the matrix of the norm's solve, on the groups that were fitted last."""
        stencils = self.cloud.order, jax.device_get(groups), self._contacts
        return jax.device_put(rule_tiling(*stencils, self.min_sizes, devices))

    def finish(self, groups: Groups, devices: Mesh | None) -> StencilPlan:
        """The plan of those groups. `devices` divide the rows of its matrices."""
        stencils = self.cloud.order, jax.device_get(groups), self._contacts
        layout = make_layout(*stencils, self.panels, self.min_sizes, devices)
        return StencilPlan(groups, jax.device_put(layout))
