"""The user's nodes: checked, put in an order of their own, and indexed."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.core.checks import as_floats, concrete, listed
from jaxsbp.core.indexing import compact_order
from jaxsbp.core.polynomials import basis_size
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.metric import local_metric
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import TRACED_ADVICE, HostGeometry
from jaxsbp.geometry.membership import contained, tolerance_for
from jaxsbp.linalg.sparse import BLOCK

# A cloud thinner than this fraction of the box lies on a line or plane.
FLAT = 1e-7


class CloudError(InputError):
    """The nodes are at fault, and others may serve on the same domain."""


def checked_nodes(nodes: Any, dim: int) -> Any:
    """Nodes as float64 of shape (N, d). In 1D a plain list of positions will do."""
    nodes = as_floats(nodes, "nodes", finite=False)
    nodes = nodes[:, None] if nodes.ndim == dim == 1 else nodes
    if nodes.ndim != 2 or nodes.shape[1] != dim:
        turned = nodes.ndim == 2 and len(nodes) == dim
        raise InputError(
            f"nodes must have shape (N, {dim}) to match the domain, not {nodes.shape}. "
            + ("Pass their transpose." if turned else "Give one row for each node.")
        )
    known = concrete(nodes)
    if known is not None and len(bad := np.flatnonzero(~np.isfinite(known).all(axis=1))):
        raise InputError(
            f"Nodes {listed(bad)} have NaN or infinite coordinates. Correct them or remove them."
        )
    return nodes


class Cloud:
    """`points[k]` is the offset of the user's node `order[k]`."""

    def __init__(self, nodes: Any, geometry: HostGeometry, degree: int) -> None:
        self.tolerance = tolerance_for(geometry, nodes)
        if (nodes := concrete(checked_nodes(nodes, geometry.dim))) is None:
            raise InputError(TRACED_ADVICE)
        if len(nodes) < (needed := basis_size(2 * degree - 1, geometry.dim)):
            raise CloudError(
                f"There are too few nodes: {len(nodes)}, and degree {degree} in {geometry.dim}D "
                f"needs at least {needed}. Add nodes, or lower the degree."
            )
        offsets = nodes - geometry.origin
        _check_inside(offsets, geometry, self.tolerance)
        self.nodes = nodes
        # Sorting first makes every later tie independent of the user's order.
        first = np.lexsort(np.floor(offsets / geometry.width * 2**30 + 0.3).T)
        self.order = first[compact_order(offsets[first], BLOCK)]
        self.points = offsets[self.order]
        self.index = KDTree(self.points)
        count = min(TUNING.spacing_neighbours[geometry.dim - 1], len(nodes) - 1)
        distance, neighbour = self.index.query(self.points, count + 1, workers=-1)
        self._check_apart(distance[:, 1], neighbour, geometry)
        self._check_spread(geometry)
        ball = math.pi ** (geometry.dim / 2) / math.gamma(geometry.dim / 2 + 1)
        # The ball through the last neighbour holds half of that node.
        spacing = distance[:, -1] * (ball / (count + 0.5)) ** (1 / geometry.dim)
        # Beside a wall the ball is half empty, so a node takes its spacing from inner neighbours.
        around = np.sort(spacing[neighbour], axis=1)
        self.spacing: Float[np.ndarray, " nodes"] = around[:, int(TUNING.spacing_quantile * count)]
        self.metric = local_metric(self.points, neighbour, distance, self.spacing)

    def spacing_near(self, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The spacing for boxes: that of the nearest node, and more if that is far away."""
        distance, node = self.index.query(centres, workers=-1)
        beyond = np.maximum(distance - math.sqrt(centres.shape[1]) / 2 * sizes, 0)
        return self.spacing[node] + TUNING.spacing_slope * beyond

    def _check_apart(
        self, nearest: np.ndarray, neighbour: np.ndarray, geometry: HostGeometry
    ) -> None:
        if len(close := np.flatnonzero(nearest <= geometry.zero)):
            pair = np.sort(self.order[neighbour[close[0], :2]])
            raise CloudError(
                f"Nodes {listed(np.sort(self.order[close]))} coincide with other nodes, such as "
                f"{pair[0]} and {pair[1]} at {geometry.where(self.points[close[0]])}. "
                "Keep one node of each coincident group."
            )

    def _check_spread(self, geometry: HostGeometry) -> None:
        centred = (self.points - self.points.mean(axis=0)) / geometry.extent
        spread = np.linalg.svd(centred, compute_uv=False)
        if (rank := int((spread > FLAT * spread[0]).sum())) < geometry.dim:
            raise CloudError(
                f"All nodes lie on a {'line' if rank == 1 else 'plane'}, so there is no derivative "
                f"across it. Spread them through the domain, or work in {rank}D."
            )


def _check_inside(offsets: np.ndarray, geometry: HostGeometry, tolerance: float) -> None:
    outside = np.flatnonzero(~contained(geometry, offsets, tolerance))
    if len(outside) == len(offsets):
        raise InputError(
            f"Nodes {listed(outside)} all lie outside the domain, or the domain is empty. A shape "
            "is where its level set is >= 0, so check the sign, the box and each ~."
        )
    if len(outside):
        raise CloudError(
            f"Nodes {listed(outside)} lie outside the domain, the first at "
            f"{geometry.where(offsets[outside[0]])}. Keep nodes[domain.contains(nodes)], or check "
            "the domain: a hole is written ~Ball(...)."
        )
