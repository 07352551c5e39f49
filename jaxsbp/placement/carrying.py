"""Carry the nodes with a moving boundary, as points of an elastic body that slips along it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.linalg import cg, splu
from scipy.spatial import KDTree

from jaxsbp.construction.operators import Operators
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.constraints import CLEARANCE
from jaxsbp.placement.edges import SHARP
from jaxsbp.placement.neighbours import adjacency, local_spacing
from jaxsbp.placement.relaxation import relaxed
from jaxsbp.placement.stretch import Stretch
from jaxsbp.placement.subsets import PACKING_DISTANCE, separated
from jaxsbp.placement.thickness import thickness
from jaxsbp.placement.walls import BARE, WallPoints, Walls, angle_between

# The relative residual of the elastic solve. The nodes need only land near the right places.
TOLERANCE = 1e-5
# For the length of a step, a plate counts as this many spacings thick, so its walls cannot cross.
PLATE_SPACINGS = 4
# The stiffness that keeps a node at its depth, over that of all its springs.
ANCHOR_STIFFNESS = 1e6
# The most solves for the anchors, and their error in rows' spacings that ends them.
MAX_STEPS, ANCHOR_TOLERANCE = 8, 1e-3


class BoundaryPoints(NamedTuple):
    """The boundary rule without padding, and the node just inside each point, with its spacing."""

    points: Points
    normals: Points
    weights: Float[np.ndarray, " points"]
    node: Int[np.ndarray, " points"]
    spacing: Float[np.ndarray, " points"]

    @staticmethod
    def of(ops: Operators) -> "BoundaryPoints":
        rule, nodes = ops.boundary, np.asarray(ops.nodes)
        live = np.asarray(rule.weights) > 0
        x, normals = np.asarray(rule.points)[live], np.asarray(rule.normals)[live]
        index, h = KDTree(nodes), local_spacing(nodes)
        # The nearest node may lie across a thin plate, so the search starts half a spacing inside.
        node = index.query(x - h[index.query(x)[1], None] / 2 * normals)[1]
        return BoundaryPoints(x, normals, np.asarray(rule.weights)[live], node, h[node])

    def along_layers(self, geometry: HostGeometry, stretch: Stretch) -> "BoundaryPoints":
        """With the spacing along a layer, which moves as one, but no more than a plate allows."""
        rows = np.flatnonzero(stretch.stretched[self.node])
        if not len(rows):
            return self
        # The fine cloud at an edge moves with the rest of its layer.
        long, spacing = stretch.spacing[self.node[rows]], self.spacing.copy()
        long = np.maximum(long, np.median(stretch.spacing[stretch.stretched]))
        wall = WallPoints(self.points - geometry.origin, -self.normals, np.full(len(spacing), BARE))
        across = thickness(Walls(geometry), wall.take(rows), PLATE_SPACINGS * long)
        spacing[rows] = np.minimum(long, across / PLATE_SPACINGS)
        return self._replace(spacing=spacing)

    def shifts(self, domain: Domain) -> Float[np.ndarray, " points"]:
        """How far the boundary of a nearby domain lies outside each point."""
        geometry = host_geometry(domain)
        depth = geometry.depth(self.points - geometry.origin)
        return np.clip(depth, -geometry.width, geometry.width)


def carrying_step(
    nodes: Points, boundary: BoundaryPoints, domain: Domain, spacing: Float[np.ndarray, " nodes"]
) -> Points:
    """The step that takes nodes into a nearby domain, and keeps their relative `spacing`.

    Strain would build up over many steps, so a node also relaxes, in proportion to its move.
    """
    geometry, h = host_geometry(domain), local_spacing(nodes)
    step = _elastic_displacement(nodes, h, boundary, boundary.shifts(domain))
    mobility = np.minimum(np.linalg.norm(step, axis=1) / (TUNING.max_placement_step * h), 1)
    points = relaxed(geometry, nodes + step - geometry.origin, lambda _: spacing, mobility)
    return geometry.origin + points - nodes


def stretched_step(nodes: Points, stretch: Stretch, old: Domain, new: Domain) -> Points:
    """As `carrying_step`, for a cloud that began with this stretch. Only even parts relax."""
    geometry, before = host_geometry(new), host_geometry(old)
    step = _anchored_displacement(nodes, stretch, before, geometry)
    points, held = nodes + step - geometry.origin, np.flatnonzero(stretch.stretched)
    # An even subset of the layers' nodes stands for them, from the coarsest down.
    held = held[np.argsort(-stretch.finest[held], kind="stable")]
    held = held[separated(points[held], PACKING_DISTANCE * stretch.spacing[held])]
    if len(free := np.flatnonzero(~stretch.stretched)):
        rows = np.append(free, held)
        mobility = np.linalg.norm(step, axis=1) / (TUNING.max_placement_step * stretch.spacing)
        mobility = np.minimum(mobility, 1) * ~stretch.stretched
        points[rows] = relaxed(
            geometry, points[rows], lambda _: stretch.spacing[rows], mobility[rows]
        )
    return geometry.origin + points - nodes


def _anchored_displacement(
    nodes: Points, stretch: Stretch, old: HostGeometry, new: HostGeometry
) -> Points:
    """The u that minimises Σ hᵢ |uᵢ - uⱼ|² / |xᵢ - xⱼ|², while layers keep their depths.

    The springs within a column are so stiff that it moves as one. A step may be many times the
    first height, so the depths are met by repeated solves, and not only to first order.
    """
    (count, dim), others = nodes.shape, stretch.neighbours
    stiffness = stretch.spacing[:, None] / ((nodes[:, None] - nodes[others]) ** 2).sum(axis=2)
    starts = others.shape[1] * np.arange(count + 1)
    springs = scipy.sparse.csr_array((stiffness.ravel(), others.ravel(), starts), (count, count))
    total = (springs := springs + springs.T).sum(axis=1)
    # A trace of friction holds a body that could slide or turn freely, such as a ring.
    elastic = scipy.sparse.diags_array(total + TOLERANCE / stretch.spacing) - springs
    elastic = scipy.sparse.kron(elastic, np.eye(dim), "csr")
    walls, points = Walls(old), nodes - old.origin
    rows = np.flatnonzero(stretch.layered | (old.depth(points) < stretch.finest))
    surfaces = walls.surface_at(points[rows])
    depth, normals = walls.height(surfaces, points[rows])
    # The middle of a plate or a channel stays free, so that its thickness can change.
    feet = WallPoints(points[rows] - depth[:, None] * normals, normals, np.full(len(rows), BARE))
    reach = PLATE_SPACINGS * np.maximum(depth, CLEARANCE * stretch.spacing[rows])
    outer = np.isinf(thickness(walls, feet, reach))
    rows, surfaces, depth = rows[outer], surfaces[outer], depth[outer]
    walls, points, u = Walls(new), nodes[rows] - new.origin, np.zeros(nodes.shape)
    for attempt in range(MAX_STEPS):
        height, normals = walls.height(surfaces, points + u[rows])
        if attempt:
            # A node may slide onto the next span or triangle, but not cross to another wall.
            nearest = walls.surface_at(points + u[rows])
            same = angle_between(walls.height(nearest, points + u[rows])[1], normals) < SHARP
            surfaces = np.where(same, nearest, surfaces)
            height, normals = walls.height(surfaces, points + u[rows])
            if (np.abs(height - depth) < ANCHOR_TOLERANCE * stretch.finest[rows]).all():
                break
        normal_part = _normal_part(rows, normals, count)
        load = normal_part.T @ scipy.sparse.diags_array(ANCHOR_STIFFNESS * total[rows])
        matrix = (elastic + load @ normal_part).tocsc()
        factors = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        u += factors.solve(load @ (depth - height)).reshape(count, dim)
    return u


def _normal_part(node: np.ndarray, normals: Points, count: int) -> scipy.sparse.csr_array:
    """The matrix that takes n·u at these nodes."""
    dim = normals.shape[1]
    columns, starts = dim * node[:, None] + np.arange(dim), dim * np.arange(len(node) + 1)
    arrays = normals.ravel(), columns.ravel(), starts
    return scipy.sparse.csr_array(arrays, (len(node), count * dim))


def _elastic_displacement(
    nodes: Points, h: np.ndarray, boundary: BoundaryPoints, shifts: np.ndarray
) -> Points:
    """The u that minimises Σ |uᵢ - uⱼ|² / hᵢⱼ over neighbours, plus a penalty on n·u - shift."""
    (count, dim), normals = nodes.shape, boundary.normals
    springs = adjacency(nodes).tocoo()
    # Short springs are stiff, so that a refined zone round a body moves with it.
    springs.data = 2 / (h[springs.row] + h[springs.col])
    laplacian = scipy.sparse.diags_array(springs.sum(axis=1)) - springs
    normal_part = _normal_part(boundary.node, normals, count)
    penalty = TUNING.boundary_stiffness * boundary.weights / boundary.spacing**dim
    load = normal_part.T @ scipy.sparse.diags_array(penalty)
    matrix = scipy.sparse.kron(laplacian, np.eye(dim), "csr") + load @ normal_part
    jacobi = scipy.sparse.diags_array(1 / matrix.diagonal())
    displacement, unconverged = cg(matrix, load @ shifts, rtol=TOLERANCE, M=jacobi)
    if unconverged:
        raise InputError(
            "The nodes could not be carried with the boundary: the solve for their displacement "
            "did not converge. Generate new nodes for the present shape, and search again."
        )
    return displacement.reshape(count, dim)
