"""Carry the nodes with a moving boundary, as points of an elastic body that slips along it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from jaxsbp.construction.operators import Operators
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.placement.constraints import directions, local_spacing, neighbours
from jaxsbp.placement.relaxation import evened

# The stiffness that ties nodes to the boundary, against that of a link between neighbours.
TIE = 30.0
# A link resists stretching this much more than turning, which keeps the cloud's density even.
STRETCHING = 3.0
# The relative residual of the elastic solve. The nodes need only land near the right places.
TOLERANCE = 1e-5
# A node that moves one over this many spacings relaxes in full, for this many rounds.
HEALING, ROUNDS = 5.0, 2


class BoundaryPoints(NamedTuple):
    """The boundary rule without padding, and the node just inside each point, with its spacing."""

    points: Points
    normals: Points
    weights: Float[np.ndarray, " points"]
    node: np.ndarray
    spacing: Float[np.ndarray, " points"]

    @staticmethod
    def of(ops: Operators) -> "BoundaryPoints":
        rule, nodes = ops.boundary, np.asarray(ops.nodes)
        live = np.asarray(rule.weights) > 0
        x, normals, weights = (
            np.asarray(a)[live] for a in (rule.points, rule.normals, rule.weights)
        )
        index, h = KDTree(nodes), local_spacing(nodes)
        # The nearest node may lie across a thin plate.
        node = index.query(x - h[index.query(x)[1], None] / 2 * normals)[1]
        return BoundaryPoints(x, normals, weights, node, h[node])

    def shifts(self, domain: Domain) -> Float[np.ndarray, " points"]:
        """How far the boundary of a nearby domain lies outside each point."""
        geometry = host_geometry(domain)
        return np.clip(
            geometry.depth(self.points - geometry.origin), -geometry.width, geometry.width
        )


def carried(nodes: Points, wall: BoundaryPoints, domain: Domain, relative: np.ndarray) -> Points:
    """The step that takes nodes into a nearby domain, and keeps their `relative` spacing.

    Strain would build up over many steps, so a node also relaxes, in proportion to its move.
    """
    geometry, step = host_geometry(domain), _elastic(nodes, wall, wall.shifts(domain))
    points = nodes + step - geometry.origin
    share = np.minimum(HEALING * np.linalg.norm(step, axis=1) / local_spacing(nodes), 1)
    for _ in range(ROUNDS):
        points += share[:, None] * (evened(geometry, points, relative, share > 0) - points)
    return geometry.origin + points - nodes


def _elastic(nodes: Points, wall: BoundaryPoints, shifts: np.ndarray) -> Points:
    """The displacement d of least strain with d·n = shift at the boundary."""
    (count, dim), h = nodes.shape, local_spacing(nodes)
    i, j = scipy.sparse.triu(neighbours(nodes, 4 * dim)).nonzero()
    along = directions(nodes[i] - nodes[j])
    links = np.eye(dim) + STRETCHING * along[:, :, None] * along[:, None]
    # Small links are stiff, so that a refined zone round a body moves with it.
    links /= (h[i] + h[j])[:, None, None] / 2
    tie = TIE * wall.weights / wall.spacing**dim
    ties = tie[:, None, None] * wall.normals[:, :, None] * wall.normals[:, None]
    blocks = np.concatenate([links, links, -links, -links, ties])
    rows, columns = (dim * np.concatenate([i, j, *ends, wall.node]) for ends in ((i, j), (j, i)))
    where = np.broadcast_arrays(
        rows[:, None, None] + np.arange(dim)[:, None], columns[:, None, None] + np.arange(dim)
    )
    matrix = scipy.sparse.csr_array(
        (blocks.ravel(), tuple(index.ravel() for index in where)), (count * dim,) * 2
    )
    load = np.zeros_like(nodes)
    np.add.at(load, wall.node, (tie * shifts)[:, None] * wall.normals)
    jacobi = scipy.sparse.diags_array(1 / matrix.diagonal())
    displacement, unconverged = cg(matrix, load.ravel(), rtol=TOLERANCE, M=jacobi)
    if unconverged:
        raise InputError(
            "The nodes could not be carried with the boundary: the solve for their displacement "
            "did not converge. Generate new nodes for the present shape, and search again."
        )
    return displacement.reshape(count, dim)
