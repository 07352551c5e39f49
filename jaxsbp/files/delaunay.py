"""Simplices that join the nodes, which serve only for drawing."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import Delaunay, KDTree

from jaxsbp.construction.operators import Operators
from jaxsbp.core.team import Team

# A simplex spans a thin wall if the wall's normals in it have a mean shorter than this.
MIN_MEAN_NORMAL = 0.5
# All parts shake the nodes alike by this share of their gaps, and so split a lattice alike.
SHAKE = 1e-4

Simplices = Int[np.ndarray, "simplices corners"]


def simplices_in_domain(ops: Operators, nodes: Float[np.ndarray, "nodes dim"]) -> Simplices:
    """Those of the Delaunay simplices of some nodes that lie in the domain."""
    rule = ops.boundary
    real = np.asarray(rule.weights) > 0
    wall = np.asarray(rule.points)[real]
    if ops.dim == 1:
        order = np.argsort(nodes[:, 0])
        same_piece = np.diff(np.searchsorted(np.sort(wall[:, 0]), nodes[order, 0])) < 2
        simplices = np.column_stack([order[:-1], order[1:]])[same_piece]
    else:
        mesh = Delaunay(nodes - nodes.mean(axis=0))
        owner, count = mesh.find_simplex(wall - nodes.mean(axis=0)) + 1, len(mesh.simplices) + 1
        weights = np.asarray(rule.weights)[real]
        total = [np.bincount(owner, weights * n, count) for n in np.asarray(rule.normals)[real].T]
        area = np.bincount(owner, weights, count)
        one_sided = np.linalg.norm(total, axis=0) >= MIN_MEAN_NORMAL * area
        simplices = mesh.simplices[one_sided[1:]]
        flipped = np.linalg.det(nodes[simplices[:, 1:]] - nodes[simplices[:, :1]]) < 0
        simplices[flipped, :2] = simplices[flipped, 1::-1]
    return simplices[ops.domain.contains(nodes[simplices].mean(axis=1))]


def simplices_by_parts(ops: Operators, team: Team) -> list[tuple[Simplices, np.ndarray]]:
    """For each part of this process, its simplices and its nodes, in the user's numbers.

    A part triangulates its nodes and its halo. It keeps the simplices whose first corner it owns,
    if no node of the whole cloud lies in their circumspheres.
    """
    pattern, nodes = ops.skew[0].pattern, np.asarray(ops.nodes)
    gaps = team.by_rows(partial(KDTree(nodes).query, k=[2], workers=-1), nodes)[0]
    shaken = nodes + SHAKE * gaps * np.random.default_rng(0).uniform(-1, 1, nodes.shape)
    index, pieces = KDTree(shaken), []
    for own, near in team.get((pattern.order, pattern.at_columns(pattern.order))):
        own, near = own[own < len(nodes)], np.unique(near[near < len(nodes)])
        simplices = np.zeros((0, ops.dim + 1), int)
        if len(own):
            simplices = near[simplices_in_domain(ops, shaken[near])]
            simplices = simplices[np.isin(simplices.min(axis=1), own)]
        edges = shaken[simplices[:, 1:]] - shaken[simplices[:, :1]]
        centres = np.linalg.solve(2 * edges, (edges**2).sum(axis=2, keepdims=True))[..., 0]
        nearest = index.query(shaken[simplices[:, 0]] + centres, workers=-1)[1]
        pieces.append((simplices[(simplices == nearest[:, None]).any(axis=1)], own))
    return pieces
