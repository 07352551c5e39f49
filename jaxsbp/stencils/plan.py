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
from jaxsbp.stencils.groups import Contacts, Stencils, one_group, two_groups
from jaxsbp.stencils.layout import Layout, make_layout
from jaxsbp.stencils.neighbours import GeodesicNeighbours
from jaxsbp.stencils.selection import Selection


class StencilPlan(NamedTuple):
    """The stencils, in groups of one padded size, and where their terms go in a matrix."""

    groups: tuple[Stencils, ...]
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
            self.neighbours, np.asarray(cut.integrals.moments), degree, not paper
        )

    def fit(self, single_group: bool) -> tuple[StencilPlan, tuple[Fit, ...], CellRules]:
        """The plan of the present stencils, with each cell's fit and its rule of least norm."""
        selection, integrals, min_sizes = self.selection, self.integrals, self.min_sizes
        contacts = Contacts.of(selection.nodes, *self.links, min_sizes.nodes)
        members = one_group(len(selection.nodes), len(integrals.moments))
        if not single_group and not min_sizes.overallocate:
            listed = (selection.nodes >= 0).sum(axis=1)
            members = two_groups(contacts, listed, self.panels.walls.cell)
        host = tuple(selection.stencils(rows, min_sizes) for rows in members)
        groups, nodes = jax.device_put(host), padded(self.cloud.points, min_sizes.nodes)
        # The device fits the cells while the host lays out the matrix.
        fits, rules = fit_cells(groups, integrals.bases, nodes, integrals.moments, self.degree)
        layout = make_layout(self.cloud.order, host, contacts, self.panels, min_sizes)
        return StencilPlan(groups, jax.device_put(layout)), fits, rules

    def on_devices(self, stencils: StencilPlan, devices: Mesh) -> StencilPlan:
        """The same stencils, with the rows of the matrices divided among the devices."""
        contacts = Contacts.of(self.selection.nodes, *self.links, self.min_sizes.nodes)
        host = jax.device_get(stencils.groups)
        layout = make_layout(self.cloud.order, host, contacts, self.panels, self.min_sizes, devices)
        return StencilPlan(stencils.groups, jax.device_put(layout))
