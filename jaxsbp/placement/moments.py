"""The connected components of a domain, each with the moments that a rule on it must match.

A diagonal norm is a quadrature rule of degree 2p-1 on each component. So the norm inequality (18)
can be met only if the nodes carry such a rule with positive weights, whatever the stencils are.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import components
from jaxsbp.core.polynomials import derivatives, exponents, monomials
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.plan import plan_cut_cells
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.host import Points
from jaxsbp.placement.generation import coarse_cloud

# This multiple of the identity keeps the basis finite on a component that its samples barely fill.
RIDGE = 1e-10


class Component(NamedTuple):
    """A polynomial basis φ that is about orthonormal on the component, and its `means` over it.

    φ is `mixing` applied to the monomials of (x - centre) @ axes, up to the degree `order`.
    `candidates` are places for new nodes, all over the component.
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
    """The components of a domain, for rules of degree 2p-1."""

    def __init__(self, domain: Domain, degree: int, rng: np.random.Generator) -> None:
        # The moments are exact on cells of any size, so a coarse cloud serves to cut the domain.
        geometry, count = host_geometry(domain), TUNING.min_sampling_leaves
        cloud = Cloud(coarse_cloud(geometry), geometry, degree)
        tree = grow_tree(geometry, cloud, one_node=False, cut_size=None)
        shape = plan_cut_cells(geometry, cloud, tree, degree, MinimumSizes.of(count, geometry.dim))
        walls, quadrature = jax.device_get((shape.panels.walls, shape.quadrature))
        self._cells, anchors = shape.cells, shape.cells.anchors
        self._labels = components(*shape.graph, len(anchors))
        panel, cell = walls.panel[walls.live], walls.cell[walls.live]
        self.all: list[Component] = []
        for label in range(self._labels.max() + 1):
            own = self._labels[cell] == label
            x, normals = quadrature.points[panel[own]], quadrature.normals[panel[own]]
            rays = anchors[cell[own], None] - x
            x, normals, rays = (array.reshape(-1, geometry.dim) for array in (x, normals, rays))
            # The candidates are the cells' anchors, and points between them and the boundary.
            rows = rng.integers(len(x), size=TUNING.repair_candidates)
            drawn = x[rows] + rng.random((len(rows), 1)) * rays[rows]
            candidates = np.concatenate([anchors[self._labels == label], drawn])
            candidates = candidates[geometry.depth(candidates) > 0]
            candidates = candidates[self.label_of(candidates) == label]
            self.all.append(_component(x, normals, candidates, 2 * degree - 1))

    def label_of(self, points: Points) -> Int[np.ndarray, " points"]:
        """The index in `all` of the component that holds each point."""
        return self._labels[self._cells.locate(points)]


def _component(x: Points, normals: Points, candidates: Points, order: int) -> Component:
    """From the rule on its boundary: ∫ ξᵅ = ∮ ξᵅ (x - centre)·n / (|α| + d)."""
    dim, centre = x.shape[1], candidates.mean(axis=0)
    turn = np.linalg.svd(candidates - centre, full_matrices=False)[2].T
    axes = turn / np.abs((x - centre) @ turn).max(axis=0)
    flux = np.vecdot(x - centre, normals) @ monomials((x - centre) @ axes, order)
    moments = flux / (exponents(order, dim).sum(axis=1) + dim)
    samples = monomials((candidates - centre) @ axes, order) / np.sqrt(len(candidates))
    ridge = RIDGE * np.eye(len(moments))
    mixing = np.linalg.inv(np.linalg.qr(np.vstack([samples, ridge]), mode="r"))
    volume = moments[0]
    return Component(order, centre, axes, mixing, volume, moments / volume @ mixing, candidates)
