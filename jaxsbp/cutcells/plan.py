"""Cut the cells, place their faces, and refine wherever the result is not the true boundary."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jaxsbp.core.padding import is_traced, padded
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cells import Cells, make_cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.integrals import MAX_DIVERGENCE_RESIDUAL, Integrals, cell_integrals
from jaxsbp.cutcells.kinks import find_branches, unresolved_tips
from jaxsbp.cutcells.mesh import FaceMesh, make_face_mesh
from jaxsbp.cutcells.panels import Panels, curved_points, make_panels
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults, face_quadrature
from jaxsbp.cutcells.sampling import leaves_slope_band, simplex_samples, too_steep
from jaxsbp.cutcells.tree import Tree
from jaxsbp.cutcells.validity import BOUNDARY_TOLERANCE
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import TRACED_ADVICE, HostGeometry

# Rounds of refinement for faults, and how many of them also seek accuracy.
ROUNDS = 12
ACCURATE_ROUNDS = 4
# By dimension, the distance from the true boundary that refinement aims for, over the box's width.
ACCURACY = {1: 1e-10, 2: 1e-10, 3: 1e-6}
# The error in a cell's divergence theorem that refinement aims for. It bounds that of D.
LEAK = 3e-11
# A troubled face's width over the radius of the simplices that replace it.
REFINEMENT = 3.0
# Rounds of refinement for a steep level set. Each brings faces about nine times closer to it.
STEEP_ROUNDS = 5
# The most faces that one of them refines, beyond the cut leaves' number. More take many seconds.
STEEP_FACES = 1000
# How far the boundary, or a node across it, may move on one plan, in cell widths.
REACH = 1.0


class CutMesh(NamedTuple):
    """`tips` are the singular points that do not follow the shape when it moves."""

    cells: Cells
    mesh: FaceMesh
    panels: Panels
    links: int
    nodes: Array
    slack: Array
    quadrature: FaceQuadrature
    faults: Faults
    integrals: Integrals
    tips: np.ndarray


class SizeField:
    """Places to refine, each with the largest radius that a simplex near it may have."""

    def __init__(self) -> None:
        self.rounds: list[tuple[KDTree, np.ndarray]] = []

    def __call__(self, points: np.ndarray) -> np.ndarray:
        limit = np.full(len(points), np.inf)
        for index, radius in self.rounds:
            distance, seed = index.query(points)
            limit = np.minimum(limit, np.maximum(radius[seed], 0.5 * distance))
        return limit

    def add(self, points: np.ndarray, radius: np.ndarray) -> None:
        self.rounds.append((KDTree(points), np.minimum(radius, self(points) / 2)))


def plan_cut_cells(
    geometry: HostGeometry, cloud: Cloud, tree: Tree, degree: int, min_sizes: MinimumSizes
) -> CutMesh:
    nodes = jax.device_put(padded(cloud.nodes, min_sizes.nodes))
    slack = REACH * cloud.spacing[np.argsort(cloud.order)] + cloud.tolerance
    slack = jax.device_put(padded(slack / geometry.width, min_sizes.nodes, np.inf))
    safe, size_field, kinks = (
        geometry.regular_points(cloud.points[:: len(cloud.points) // 500 + 1]),
        SizeField(),
        True,
    )
    divergence_residual = np.full(1, np.inf)
    for attempt in range(ROUNDS):
        cells, steep = _cut_cells(geometry, tree, size_field)
        reach = REACH * np.maximum(cells.widths, cloud.spacing_near(cells.anchors, cells.widths))
        branches = find_branches(geometry, cells) if kinks else None
        mesh, flat, curved = make_face_mesh(geometry, cells, safe, reach, min_sizes, branches)
        panels, links = make_panels(geometry, cells, mesh, flat, curved, degree, min_sizes)
        mesh, panels = jax.device_put((mesh, panels))
        quadrature, faults = face_quadrature(
            mesh, panels, geometry.device, geometry.origin, nodes, slack, degree
        )
        if is_traced(quadrature):
            raise InputError(TRACED_ADVICE)
        integrals = cell_integrals(panels, quadrature, degree)
        tips = unresolved_tips(geometry, cells, branches)
        result = CutMesh(
            cells, mesh, panels, links, nodes, slack, quadrature, faults, integrals, tips
        )
        points, radius = _trouble(geometry, result, degree, attempt < ACCURATE_ROUNDS)
        if not len(points):
            return result
        # A cell stays open where the tree's samples have missed a piece of a steep boundary.
        worst, divergence_residual = (
            divergence_residual.max(),
            np.asarray(integrals.divergence_residual)[: len(cells.anchors)],
        )
        if steep and divergence_residual.max() >= max(worst / 2, MAX_DIVERGENCE_RESIDUAL):
            raise too_steep(geometry, cells.anchors[divergence_residual.argmax()])
        if (
            mesh.kinks is not None
            and np.isin(
                mesh.kinks.vertex, np.asarray(mesh.movers.index)[np.asarray(faults.vertices)]
            ).any()
        ):
            kinks = False
        else:
            size_field.add(points, radius)
    raise InputError(
        f"The boundary cannot be resolved near {geometry.where(points[0])} in {ROUNDS} rounds of "
        "refinement. A level set must be continuous there and cross zero with a slope, and shapes "
        "should cross or stay apart, not touch along a curve."
    )


def _cut_cells(geometry: HostGeometry, tree: Tree, size_field: SizeField) -> tuple[Cells, bool]:
    """Cells whose faces keep to the band where a level set has its slope, and if it is steep.

    This is settled on the host, since each round on the device compiles for a new size.
    """
    # Keeping merged faces in the band is costly, so the first round tries without.
    for steep in (False, *(True,) * STEEP_ROUNDS):
        cells = make_cells(geometry, tree, size_field, steep)
        x = cells.points[cells.faces.corners]
        if not len(x := x[leaves_slope_band(geometry, x, cells.faces.surface)]):
            return cells, steep
        if steep and len(x) > STEEP_FACES + tree.cut.sum():
            break
        if steep:
            x = simplex_samples(x)
            radius = np.ptp(x, axis=1).max(axis=1) / 2 / REFINEMENT
            size_field.add(x.reshape(-1, geometry.dim), radius.repeat(x.shape[1]))
    raise too_steep(geometry, x[0, 0])


def _trouble(
    geometry: HostGeometry, settled: CutMesh, degree: int, accurate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Where the mesh needs refining, and to what radius."""
    cells, dim, widths = settled.cells, geometry.dim, settled.cells.widths
    mesh, walls, faults = jax.device_get((settled.mesh, settled.panels.walls, settled.faults))
    panel, cell = walls.panel[walls.live], walls.cell[walls.live]
    x, normals = (
        np.asarray(a)[panel] for a in (settled.quadrature.points, settled.quadrature.normals)
    )
    each = (curved_points(degree, dim) // (degree + 1)) ** (dim - 1) if dim > 1 else 1
    # A face that was not placed is refined where it was planned.
    lost, corners = ~np.isfinite(x).all(axis=(1, 2)), mesh.flat
    if mesh.curved is not None:
        corners = np.concatenate([corners, mesh.curved.corners.repeat(each, axis=0)])
    x[lost] = mesh.points[corners[panel[lost]]].mean(axis=1, keepdims=True) * geometry.extent
    error = np.abs(geometry.depth(x.reshape(-1, dim))).reshape(x.shape[:2]).max(axis=1)
    # No refinement brings a face closer to the boundary than its singular vertex is.
    singular = cells.faces.left[np.isin(cells.faces.corners, cells.singular).any(axis=1)]
    aim = np.where(accurate & ~np.isin(cell, singular), ACCURACY[dim], BOUNDARY_TOLERANCE[dim] / 2)
    bad = faults.panels[walls.live] | lost | (error > aim * geometry.width + geometry.zero)

    round_off = 100 * np.finfo(float).eps * geometry.width / widths
    allowed = np.minimum(LEAK + round_off if accurate else np.inf, MAX_DIVERGENCE_RESIDUAL / 10)
    leaking = ~(np.asarray(settled.integrals.divergence_residual)[: len(widths)] <= allowed)
    curved = panel >= len(mesh.flat)
    bad |= leaking[cell] & curved
    others = np.flatnonzero(leaking & (np.bincount(cell[bad], minlength=len(widths)) == 0))

    area = np.linalg.norm(normals[bad], axis=2).sum(axis=1) * np.where(curved[bad], each, 1)
    size = np.fmax(area ** (1 / max(dim - 1, 1)), np.ptp(x[bad], axis=1).max(axis=1))
    size[lost[bad]] = np.ptp(mesh.points[corners[panel[lost]]] * geometry.extent, axis=1).max(
        axis=1
    )
    vertices = mesh.points[mesh.movers.index[faults.vertices]] * geometry.extent
    points = np.concatenate([x[bad].mean(axis=1), cells.anchors[others], vertices])
    sizes = np.fmin(size, widths[cell[bad]]), widths[others], widths[cells.locate(vertices)]
    return points, np.concatenate(sizes) / REFINEMENT
