"""The connected pieces of a domain, each with the conditions that a rule on it must meet."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import components
from jaxsbp.core.polynomials import basis_size, derivatives, exponents, monomials
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.plan import plan_cut_cells
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.placement.generation import generate_nodes

# The nodes that size the cells of a survey. Its moments are exact on cells of any size.
SURVEY_NODES = 300
# About this many places for new nodes lie in the cells at the boundary, where rules run short.
SPOTS = 2000


class Component(NamedTuple):
    """A basis φ that is about orthonormal on the piece, and the mean of φ over it.

    φ is `mixing` applied to the monomials of (x - centre) @ axes. `candidates` cover the piece.
    """

    order: int
    centre: Float[np.ndarray, " dim"]
    axes: Float[np.ndarray, "dim dim"]
    mixing: Float[np.ndarray, "basis basis"]
    volume: float
    means: Float[np.ndarray, " basis"]
    candidates: Points

    def values(self, points: Points) -> Float[np.ndarray, "points basis"]:
        return monomials((points - self.centre) @ self.axes, self.order) @ self.mixing

    def slopes(self, points: Points) -> Float[np.ndarray, "points dim basis"]:
        lower = monomials((points - self.centre) @ self.axes, self.order - 1)
        table = np.einsum("ijk,lk->ilj", derivatives(self.order, len(self.centre)), self.axes)
        return np.tensordot(lower, table @ self.mixing, axes=1)


class Components:
    """The pieces of a domain, for rules of degree 2p-1."""

    def __init__(self, domain: Domain, degree: int, rng: np.random.Generator) -> None:
        geometry = host_geometry(domain)
        cloud = Cloud(generate_nodes(domain, SURVEY_NODES, seed=0), geometry, degree)
        tree = grow_tree(geometry, cloud, one_node=False, cut_size=None)
        shape = plan_cut_cells(
            geometry, cloud, tree, degree, MinimumSizes.of(SURVEY_NODES, geometry.dim)
        )
        links, walls, quadrature = jax.device_get(
            (shape.panels.links, shape.panels.walls, shape.quadrature)
        )
        self._cells, anchors = shape.cells, shape.cells.anchors
        joined = links.left[: shape.links], links.right[: shape.links]
        self._piece = components(*joined, len(anchors))
        panel, cell = walls.panel[walls.live], walls.cell[walls.live]
        x, normals = quadrature.points[panel], quadrature.normals[panel]
        rays, draws = anchors[cell, None] - x, SPOTS // x[..., 0].size + 2
        drawn = [x + rng.uniform(0.05, 1, (*x.shape[:2], 1)) ** 2 * rays for _ in range(draws)]
        candidates = np.concatenate([anchors, np.reshape(drawn, (-1, geometry.dim))])
        candidates = candidates[geometry.depth(candidates) > 0]
        owner = self.piece_of(candidates)
        self.pieces = []
        for number in range(self._piece.max() + 1):
            own = self._piece[cell] == number
            points, outward = (array[own].reshape(-1, geometry.dim) for array in (x, normals))
            self.pieces.append(_piece(points, outward, candidates[owner == number], 2 * degree - 1))

    def piece_of(self, points: Points) -> Int[np.ndarray, " points"]:
        return self._piece[self._cells.locate(points)]


def _piece(x: Points, normals: Points, candidates: Points, order: int) -> Component:
    """From the rule on a piece's boundary: ∫ ξᵅ = ∮ ξᵅ (x - centre)·n / (|α| + d)."""
    dim, centre = x.shape[1], candidates.mean(axis=0)
    turn = np.linalg.svd(candidates - centre, full_matrices=False)[2].T
    axes = turn / np.abs((x - centre) @ turn).max(axis=0)
    flux = np.vecdot(x - centre, normals) @ monomials((x - centre) @ axes, order)
    moments = flux / (exponents(order, dim).sum(axis=1) + dim)
    samples = monomials((candidates - centre) @ axes, order) / np.sqrt(len(candidates))
    # The faint identity keeps the basis finite on a piece that the candidates barely fill.
    ridge = 1e-10 * np.eye(basis_size(order, dim))
    mixing = np.linalg.inv(np.linalg.qr(np.vstack([samples, ridge]), mode="r"))
    return Component(
        order, centre, axes, mixing, moments[0], moments / moments[0] @ mixing, candidates
    )
