"""Where the faces are not accurate enough, and how small the simplices there must become."""

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.periodic import whole_periods
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cells import Cells
from jaxsbp.cutcells.integrals import MAX_DIVERGENCE_RESIDUAL
from jaxsbp.cutcells.mesh import FaceMesh
from jaxsbp.cutcells.panels import Walls, panels_per_face
from jaxsbp.cutcells.quadrature import FaceQuadrature, Faults
from jaxsbp.cutcells.share import Share
from jaxsbp.cutcells.tolerances import boundary_tolerance
from jaxsbp.geometry.host import HostGeometry, Points

# The round-off in a quadrature point, relative to the largest coordinate in the box.
ROUND_OFF = 100 * np.finfo(float).eps


def refinement_targets(
    geometry: HostGeometry,
    cells: Cells,
    share: Share,
    singular: Int[np.ndarray, " singular"],
    built: tuple[FaceMesh, Walls, FaceQuadrature, Faults],
    divergence_residual: Float[np.ndarray, " cells"],
    degree: int,
    accurate: bool,
) -> tuple[Points, Float[np.ndarray, " points"]]:
    """The places and widths of a part's invalid or inaccurate faces, cells and vertices.

    The `singular` cells have a vertex at which a level set has no normal.
    """
    mesh, walls, quadrature, faults = built
    dim, widths, vertices = geometry.dim, cells.widths[share.cells], mesh.points * geometry.extent
    panel, cell = walls.panel[walls.live], walls.cell[walls.live]
    x, curved = np.array(quadrature.points[panel]), panel >= len(mesh.flat)
    parts = panels_per_face(degree, dim)
    # A face whose projection has failed is refined where it was planned.
    if (failed := ~np.isfinite(x).all(axis=(1, 2))).any():
        bent = [] if mesh.curved is None else [mesh.curved.corners.repeat(parts, axis=0)]
        corners = np.concatenate([mesh.flat, *bent])[panel[failed]]
        x[failed] = vertices[corners[:, np.arange(x.shape[1]) % corners.shape[1]]]

    max_distance, max_residual = _allowed_errors(
        geometry, widths, ~np.isin(share.cells, singular), accurate
    )
    # Beside a polyhedron, a flat face is a piece of the boundary itself, and there may be millions.
    distance, rows = np.zeros(len(x)), curved | (mesh.joints is None)
    depth = geometry.depth(x[rows].reshape(-1, dim))
    distance[rows] = np.abs(depth).reshape(-1, x.shape[1]).max(axis=1)
    unclosed = ~(divergence_residual[: len(widths)] <= max_residual)
    marked = faults.panels[walls.live] | failed | (distance > max_distance[cell])
    marked |= unclosed[cell] & curved
    unclosed[cell[marked]] = False

    area = np.linalg.norm(quadrature.normals[panel], axis=2).sum(axis=1) * parts**curved
    size = np.fmax(area ** (1 / max(dim - 1, 1)), np.ptp(x, axis=1).max(axis=1))
    invalid = vertices[mesh.movers.index[faults.vertices]]
    points = x[marked].mean(axis=1), cells.anchors[share.cells[unclosed]], invalid
    sizes = (
        np.fmin(size, widths[cell])[marked],
        widths[unclosed],
        cells.widths[cells.locate(invalid)],
    )
    if geometry.period is None:
        return np.concatenate(points), np.concatenate(sizes)
    # The faces on a seam serve the cells of both sides, so both are refined alike.
    shifts = whole_periods(geometry.period, [0, -1, 1])
    images = (np.concatenate(points) + shifts[:, None]).reshape(-1, dim)
    return images, np.tile(np.concatenate(sizes), len(shifts))


def _allowed_errors(
    geometry: HostGeometry, widths: np.ndarray, regular: np.ndarray, accurate: bool
) -> tuple[np.ndarray, ...]:
    """For each cell, its faces' distance from the boundary and its divergence residual."""
    dim = geometry.dim
    distance = TUNING.refinement_margin * boundary_tolerance(widths, geometry.zero, dim)
    residual = np.full(len(widths), TUNING.refinement_margin * MAX_DIVERGENCE_RESIDUAL)
    if not accurate:
        return distance, residual
    # No refinement brings a face closer to the boundary than its singular vertex is.
    noise = ROUND_OFF * (np.abs(geometry.origin) + geometry.extent).max()
    aim = TUNING.boundary_accuracy[dim - 1] * widths + noise
    closure = TUNING.divergence_accuracy + ROUND_OFF * geometry.width / widths
    return np.where(regular, aim, distance), np.minimum(closure, residual)
