"""Cut the cells, put a rule on their faces, and refine wherever it is not accurate enough."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.core.padding import is_traced, padded
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cells import Cells, make_cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.footprint import Footprint, make_footprint
from jaxsbp.cutcells.integrals import MAX_DIVERGENCE_RESIDUAL, Integrals, cell_integrals
from jaxsbp.cutcells.kinks import find_branches, unresolved_tips
from jaxsbp.cutcells.merging import merge_cells
from jaxsbp.cutcells.mesh import FaceMesh, make_face_mesh
from jaxsbp.cutcells.panels import Panels, make_panels
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults, face_quadrature
from jaxsbp.cutcells.refinement import refinement_targets
from jaxsbp.cutcells.sampling import leaves_slope_band, simplex_samples, too_steep
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.tree import Tree
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import TRACED_ADVICE, HostGeometry, Points

# A boundary that this many rounds of refinement leave invalid is refused.
MAX_ROUNDS = 12
# The same for a steep level set. Each round brings its faces about nine times closer to it.
MAX_STEEP_ROUNDS = 5
# The most faces that one of those refines, beyond the cut leaves' number. More take many seconds.
MAX_STEEP_FACES = 1000


class CutMesh(NamedTuple):
    """The background mesh, with its quadrature on the planned domain.

    Attributes:
        links: The number of pairs of cells that share a face.
        nodes: The nodes, padded, in the user's order.
        slack: How far each node may move out of the domain, over the box's width: its spacing.
        tips: The singular points that do not follow the shape when it moves.
    """

    cells: Cells
    mesh: FaceMesh
    panels: Panels
    links: int
    nodes: Float[Array, "nodes dim"]
    slack: Float[Array, " nodes"]
    quadrature: FaceQuadrature
    faults: Faults
    integrals: Integrals
    tips: Points
    footprint: Footprint


def plan_cut_cells(
    geometry: HostGeometry, cloud: Cloud, tree: Tree, degree: int, min_sizes: MinimumSizes
) -> CutMesh:
    """Cut the tree's leaves, again and again with smaller simplices, until the rule is accurate."""
    slack = (cloud.finest[np.argsort(cloud.order)] + cloud.tolerance) / geometry.width
    nodes = jax.device_put(padded(cloud.nodes, min_sizes.nodes))
    slack = jax.device_put(padded(slack, min_sizes.nodes, np.inf))
    tables, lower = geometry.tables, geometry.origin
    size_field, follow_kinks, last_residual = SizeField(), True, np.inf
    for attempt in range(MAX_ROUNDS):
        cells, steep = _cut_cells(geometry, tree, size_field)
        branches = find_branches(geometry, cells) if follow_kinks else None
        cells = merge_cells(geometry, cloud, cells)
        mesh, flat, curved = make_face_mesh(geometry, cloud, cells, branches, min_sizes)
        panels, links, surface = make_panels(geometry, cells, mesh, flat, curved, degree, min_sizes)
        mesh, panels = jax.device_put((mesh, panels))
        rule, faults = face_quadrature(mesh, panels, tables, lower, nodes, slack, degree)
        if is_traced(rule):
            raise InputError(TRACED_ADVICE)
        integrals = cell_integrals(panels, rule, degree)

        residual = np.asarray(integrals.divergence_residual)[: len(cells.anchors)]
        built = jax.device_get((mesh, panels.walls, rule, faults))
        accurate = attempt < TUNING.accurate_refinement_rounds
        points, widths = refinement_targets(geometry, cells, built, residual, degree, accurate)
        if not len(points):
            tips = unresolved_tips(geometry, cells, branches)
            footprint = make_footprint(geometry, cloud, mesh, panels, rule, surface)
            found = rule, faults, integrals, tips, footprint
            return CutMesh(cells, mesh, panels, links, nodes, slack, *found)
        # A cell stays open where the tree's samples have missed a piece of a steep boundary.
        if steep and residual.max() >= max(last_residual / 2, MAX_DIVERGENCE_RESIDUAL):
            raise too_steep(geometry, cells.anchors[residual.argmax()])
        last_residual = residual.max()
        # A kink whose branches meet far from where it was planned stays where it is.
        invalid = np.asarray(mesh.movers.index)[np.asarray(faults.vertices)]
        if mesh.kinks is not None and np.isin(mesh.kinks.vertex, invalid).any():
            follow_kinks = False
        else:
            size_field.refine(points, widths)
    raise InputError(
        f"The boundary cannot be resolved near {geometry.where(points[0])} in {MAX_ROUNDS} rounds "
        "of refinement. A level set must be continuous there and cross zero with a slope, and "
        "shapes should cross or stay apart, not touch along a curve."
    )


def _cut_cells(geometry: HostGeometry, tree: Tree, size_field: SizeField) -> tuple[Cells, bool]:
    """Cells whose faces keep to the band where a level set has its slope, and whether it is steep.

    These rounds stay on the host, since each round on the device compiles for a new size.
    """
    # Keeping collapsed faces in the band is costly, so the first round tries without.
    for steep in (False, *(True,) * MAX_STEEP_ROUNDS):
        cells = make_cells(geometry, tree, size_field, steep)
        x = cells.points[cells.faces.corners]
        if not len(x := x[leaves_slope_band(geometry, x, cells.faces.surface)]):
            return cells, steep
        if steep and len(x) > MAX_STEEP_FACES + tree.cut.sum():
            break
        if steep:
            # Neighbouring samples are half of a face apart.
            x = simplex_samples(x)
            spacing = np.ptp(x, axis=1).max(axis=1) / 2
            size_field.refine(x.reshape(-1, geometry.dim), spacing.repeat(x.shape[1]))
    raise too_steep(geometry, x[0, 0])
