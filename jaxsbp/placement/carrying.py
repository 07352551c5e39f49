"""Carry the nodes with a moving boundary, as points of an elastic body that slips along it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from jaxsbp.construction.operators import Operators
from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.placement.neighbours import adjacency, local_spacing
from jaxsbp.placement.relaxation import relaxed

# The relative residual of the elastic solve. The nodes need only land near the right places.
TOLERANCE = 1e-5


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


def _elastic_displacement(
    nodes: Points, h: np.ndarray, boundary: BoundaryPoints, shifts: np.ndarray
) -> Points:
    """The u that minimises Σ |uᵢ - uⱼ|² / hᵢⱼ over neighbours, plus a penalty on n·u - shift."""
    (count, dim), normals = nodes.shape, boundary.normals
    springs = adjacency(nodes).tocoo()
    # Short springs are stiff, so that a refined zone round a body moves with it.
    springs.data = 2 / (h[springs.row] + h[springs.col])
    laplacian = scipy.sparse.diags_array(springs.sum(axis=1)) - springs
    columns = dim * boundary.node[:, None] + np.arange(dim)
    normal_part = scipy.sparse.csr_array(
        (normals.ravel(), columns.ravel(), dim * np.arange(len(normals) + 1)),
        (len(normals), count * dim),
    )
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
