"""Cut the cells, put a rule on their faces, and refine wherever it is not accurate enough."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsbp.core.indexing import distinct
from jaxsbp.core.padding import AnyArray, is_traced, padded
from jaxsbp.core.part import Part
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cells import Cells, Submesh, make_cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.faces import CutFaces
from jaxsbp.cutcells.footprint import Footprint, make_footprint
from jaxsbp.cutcells.integrals import MAX_DIVERGENCE_RESIDUAL, Integrals, cell_integrals
from jaxsbp.cutcells.kinks import Branches, Tips, find_branches, unresolved_tips
from jaxsbp.cutcells.merging import merge_cells
from jaxsbp.cutcells.mesh import FaceMesh, make_face_mesh
from jaxsbp.cutcells.panels import Panels, make_panels
from jaxsbp.cutcells.partition import Partition
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults, face_quadrature
from jaxsbp.cutcells.refinement import refinement_targets
from jaxsbp.cutcells.sampling import leaves_slope_band, simplex_samples, too_steep
from jaxsbp.cutcells.share import Share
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
        shares: The cells of each part of this process.
        links: For each of those, the number of its links.
        graph: The pairs of cells that share a face, in the whole mesh.
        walls: The cells of the whole mesh that have a face on the boundary.
        crossings: How often outlines cross or touch.
        nodes: The nodes, padded, in the user's order.
        slack: How far each node may move out of the domain, over the box's width: its spacing.
        tips: The singular points that do not follow the shape when it moves.
        footprint: The whole boundary, if nodes are to be carried with it.
    """

    cells: Cells
    mesh: FaceMesh
    panels: Panels
    shares: list[Share]
    links: list[int]
    graph: tuple[np.ndarray, np.ndarray]
    walls: Int[np.ndarray, " walls"]
    crossings: Int[np.ndarray, ""]
    nodes: Float[Array, "nodes dim"]
    slack: Float[Array, " nodes"]
    quadrature: FaceQuadrature
    faults: Faults
    integrals: Integrals
    tips: Points
    footprint: Footprint | None


def plan_cut_cells(
    geometry: HostGeometry,
    cloud: Cloud,
    tree: Tree,
    degree: int,
    min_sizes: MinimumSizes,
    carrying: bool = False,
) -> CutMesh:
    """Cut the tree's leaves, again and again with smaller simplices, until the rule is accurate."""
    slack = (cloud.finest[np.argsort(cloud.order)] + cloud.tolerance) / geometry.width
    nodes = jax.device_put(padded(cloud.nodes, min_sizes.nodes))
    slack = jax.device_put(padded(slack, min_sizes.nodes, np.inf))
    tables, lower = geometry.tables, geometry.origin
    size_field, follow_kinks, last_residual = SizeField(), True, np.inf
    team, partition = cloud.team, Partition(cloud.team, cloud.index, min_sizes.nodes)
    for attempt in range(MAX_ROUNDS):
        cells, steep = _cut_cells(geometry, tree, size_field, partition)
        around = Tips.of(cells)
        branches = find_branches(geometry, around) if follow_kinks else None
        cells = merge_cells(geometry, cloud, cells)
        faces = team.each(partial(CutFaces.of, geometry, cloud, cells), cells.submeshes)
        left, right, walls = team.joined([own.links() for own in faces])
        graph = left, right
        whole = geometry, cloud, cells, graph, branches, degree, min_sizes
        shares, meshes, links, surfaces = map(
            list, zip(*team.each(partial(_mesh, *whole), faces), strict=True)
        )
        mesh, panels = team.put(meshes)
        del meshes, faces
        rule, faults = face_quadrature(
            mesh, panels, tables, lower, nodes, slack, degree, team.devices
        )
        if is_traced(rule):
            raise InputError(TRACED_ADVICE)
        integrals = cell_integrals(panels, rule, degree, team.devices)

        built = team.get(_Built(mesh, panels, rule, faults, integrals.divergence_residual))
        accurate = attempt < TUNING.accurate_refinement_rounds
        judge = partial(_judged, geometry, cells, cells.collected(_singular), degree, accurate)
        points, widths, residuals, places = team.each(judge, shares, built)[0]
        if not len(points):
            tips = unresolved_tips(geometry, around, branches)
            discs = partial(_footprint, geometry, cloud)
            footprint = team.each(discs, built, surfaces)[0] if carrying else None
            planned = shares, links, graph, walls, built[0].faults.crossings[1]
            found = rule, faults, integrals, tips, footprint
            return CutMesh(cells, mesh, panels, *planned, nodes, slack, *found)
        # A cell stays open where the tree's samples have missed a piece of a steep boundary.
        if steep and residuals.max() >= max(last_residual / 2, MAX_DIVERGENCE_RESIDUAL):
            raise too_steep(geometry, places[residuals.argmax()])
        last_residual, mesh = residuals.max(), built[0].mesh
        # A kink whose branches meet far from where it was planned stays where it is.
        invalid = mesh.movers.index[built[0].faults.vertices]
        if mesh.kinks is not None and np.isin(mesh.kinks.vertex, invalid).any():
            follow_kinks = False
        else:
            size_field.refine(points, widths)
    raise InputError(
        f"The boundary cannot be resolved near {geometry.where(points[0])} in {MAX_ROUNDS} rounds "
        "of refinement. A level set must be continuous there and cross zero with a slope, and "
        "shapes should cross or stay apart, not touch along a curve."
    )


class _Built(NamedTuple):
    """What one round gives a part."""

    mesh: FaceMesh
    panels: Panels
    quadrature: FaceQuadrature
    faults: Faults
    residual: Float[AnyArray, " cells"]


def _mesh(
    geometry: HostGeometry,
    cloud: Cloud,
    cells: Cells,
    graph: tuple[np.ndarray, np.ndarray],
    branches: Branches | None,
    degree: int,
    min_sizes: MinimumSizes,
    part: Part,
    cut: CutFaces,
) -> tuple[Share, tuple[FaceMesh, Panels], int, np.ndarray]:
    """A part's cells, their faces and panels, the number of its links, and its walls' surfaces."""
    share = Share.of(part, cells.anchors, cloud.index, min_sizes.nodes, graph)
    faces = cut.of_share(
        share, np.zeros(0, np.uint64) if branches is None else np.append(*branches[:2])
    )
    mesh, flat = make_face_mesh(geometry, cloud, cells, faces, branches, part, min_sizes)
    panels, links, surface = make_panels(
        geometry, cells, mesh, faces.vertices, flat, faces.curved, share, degree, min_sizes
    )
    return share, (mesh, panels), links, surface


def _singular(own: Submesh) -> np.ndarray:
    """The cells that have a singular vertex."""
    return distinct(own.faces.left[own.vertices.singular[own.faces.corners].any(axis=1)])


def _judged(
    geometry: HostGeometry,
    cells: Cells,
    singular: np.ndarray,
    degree: int,
    accurate: bool,
    part: Part,
    share: Share,
    own: _Built,
) -> tuple[np.ndarray, ...]:
    """Where to refine and how far, and each part's greatest divergence residual with its place."""
    built = own.mesh, own.panels.walls, own.quadrature, own.faults
    targets = refinement_targets(
        geometry, cells, share, singular, built, own.residual, degree, accurate
    )
    worst = own.residual.argmax(keepdims=True)
    return part.joined((*targets, own.residual[worst], cells.anchors[share.cells[worst]]))


def _footprint(
    geometry: HostGeometry, cloud: Cloud, part: Part, own: _Built, surface: np.ndarray
) -> Footprint:
    return make_footprint(geometry, cloud, part, own.mesh, own.panels, own.quadrature, surface)


def _cut_cells(
    geometry: HostGeometry, tree: Tree, size_field: SizeField, partition: Partition
) -> tuple[Cells, bool]:
    """Cells whose faces keep to the band where a level set has its slope, and whether it is steep.

    These rounds stay on the host, since each round on the device compiles for a new size.
    """

    def astray(own: Submesh) -> np.ndarray:
        x = own.vertices.points[own.faces.corners]
        return x[leaves_slope_band(geometry, x, own.faces.surface)]

    # Keeping collapsed faces in the band is costly, so the first round tries without.
    for steep in (False, *(True,) * MAX_STEEP_ROUNDS):
        cells = make_cells(geometry, tree, size_field, steep, partition)
        if not len(x := cells.collected(astray)):
            return cells, steep
        if steep and len(x) > MAX_STEEP_FACES + tree.cut.sum():
            break
        if steep:
            # Neighbouring samples are half of a face apart.
            x = simplex_samples(x)
            spacing = np.ptp(x, axis=1).max(axis=1) / 2
            size_field.refine(x.reshape(-1, geometry.dim), spacing.repeat(x.shape[1]))
    raise too_steep(geometry, x[0, 0])
