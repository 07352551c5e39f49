"""The stencils' part of a plan: which nodes each cell uses, and the sparsity that follows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsbp.core.numbering import with_order
from jaxsbp.core.padding import padded
from jaxsbp.core.part import Part
from jaxsbp.core.polynomials import basis_size
from jaxsbp.core.shards import Halo
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.panels import Panels
from jaxsbp.cutcells.plan import CutMesh
from jaxsbp.cutcells.share import Share
from jaxsbp.geometry.host import HostGeometry
from jaxsbp.stencils.fits import CellRules, Fit, fit_cells
from jaxsbp.stencils.groups import Contacts, Groups, one_group, two_groups, with_local_nodes
from jaxsbp.stencils.layout import Layout, Tiling, make_layout, rule_tiling
from jaxsbp.stencils.neighbours import GeodesicNeighbours
from jaxsbp.stencils.selection import Selection


class StencilPlan(NamedTuple):
    """The stencils, in groups of one padded size, and where their terms go in a matrix."""

    groups: Groups
    layout: Layout


class _Packed(NamedTuple):
    """One part's stencils on the host, with their nodes' numbers in the whole cloud."""

    groups: Groups
    contacts: Contacts
    halo: Halo | None


class StencilPlanner:
    """The stencils while they may still be widened. Each part has its own selection of them."""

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
        self.team, self.degree, self.tapered = cloud.team, degree, not paper
        self.neighbours = GeodesicNeighbours(geometry, cloud, cut.cells, *cut.graph)
        self.neighbours.check_pieces(basis_size(2 * degree - 1, geometry.dim), degree)
        self._panels, self._links = self.team.get(cut.panels), cut.links

        def select(_: Part, share: Share, moments: np.ndarray) -> Selection:
            return Selection(self.neighbours, share, moments, cut.walls, degree, self.tapered)

        self._selections = self.team.each(select, cut.shares, self.team.get(cut.integrals.moments))

    def widen_round(self, nodes: Bool[np.ndarray, " nodes"], steps: int = 1) -> bool:
        """Grow the rules that list a marked node, and say whether any could."""

        def widen(part: Part, selection: Selection) -> bool:
            return part.most(selection.widen(selection.holding(nodes), steps))

        return self.team.each(widen, self._selections)[0]

    def fit(self, single_group: bool) -> tuple[Groups, Halo | None, tuple[Fit, ...], CellRules]:
        """The present stencils and their halo, with each cell's fit and its rule of least norm."""
        arguments = self._selections, self._panels, self._links
        self._packed, local = zip(
            *self.team.each(partial(self._pack, single_group), *arguments), strict=True
        )
        (groups, halo), integrals = self.team.put(local), self.integrals
        nodes = padded(self.cloud.points, self.min_sizes.nodes)
        return (
            groups,
            halo,
            *fit_cells(groups, halo, integrals.bases, nodes, integrals.moments, self.degree),
        )

    @property
    def first_group_nodes(self) -> list[np.ndarray]:
        """For each part, the stencils of the first group that was fitted last."""
        return [own.groups[0].nodes for own in self._packed]

    def summed(self, values: list[Array]) -> Float[np.ndarray, " nodes"]:
        """At each node, the sum of its values in the stencils of those groups."""
        count = len(self.cloud.points)

        def one_part(part: Part, own: _Packed, values: list[np.ndarray]) -> np.ndarray:
            pairs = zip(own.groups, values, strict=True)
            total = sum(np.bincount(g.nodes.ravel(), a.ravel(), count) for g, a in pairs)
            nodes = np.flatnonzero(total)
            nodes, sums = part.joined((nodes, np.take(total, nodes)))
            return np.bincount(nodes, sums, count)

        return self.team.each(one_part, self._packed, self.team.get(values))[0]

    def tiling(self) -> Tiling:
        """For the matrix of the norm's solve, on the groups that were fitted last."""

        def tile(part: Part, own: _Packed) -> Tiling:
            return rule_tiling(own.groups, own.contacts, self.min_sizes, part)

        return self._on_devices(self.team.each(tile, self._packed))

    def finish(self, groups: Groups) -> StencilPlan:
        """The plan of those groups."""

        def lay_out(part: Part, own: _Packed, panels: Panels) -> Layout:
            return make_layout(own.groups, own.contacts, panels, self.min_sizes, part, own.halo)

        return StencilPlan(
            groups, self._on_devices(self.team.each(lay_out, self._packed, self._panels))
        )

    def _pack(
        self, single_group: bool, part: Part, selection: Selection, panels: Panels, links: int
    ) -> tuple[_Packed, tuple[Groups, Halo | None]]:
        """One part's groups for the host, and for its device."""
        selection.fetch_ghosts()
        (listed, fit_count), min_sizes = selection.listed, self.min_sizes
        ends = panels.links.left[:links], panels.links.right[:links]
        contacts = Contacts.of(selection.nodes, fit_count, *ends, min_sizes.nodes)
        members = one_group(len(selection.nodes), len(panels.frames.live))
        if not single_group and not min_sizes.overallocate:
            members = two_groups(contacts, listed, panels.walls.cell, part)
        groups = tuple(selection.stencils(rows, min_sizes) for rows in members)
        halo, local = with_local_nodes(groups, part, min_sizes.nodes)
        return _Packed(groups, contacts, halo), (local, halo)

    def _on_devices(self, trees: list[Any]) -> Any:
        return with_order(self.team.put(trees), self.cloud.order, self.min_sizes.nodes)
