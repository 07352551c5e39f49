"""The user's nodes: checked, put in an order of their own, and indexed."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.checks import as_floats, concrete, listed
from jaxsbp.core.indexing import batches, compact_order, group_argmax, in_threads
from jaxsbp.core.periodic import periodic_tree, shortest, whole_periods, wrapped
from jaxsbp.core.polynomials import basis_size
from jaxsbp.core.team import WHOLE, Team
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.graph import NeighbourGraph
from jaxsbp.cutcells.layers import box_frame, find_layers
from jaxsbp.cutcells.metric import direction_tensors, local_metric
from jaxsbp.cutcells.search import MetricIndex
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import TRACED_ADVICE, HostGeometry, Points
from jaxsbp.geometry.membership import contained, tolerance_for
from jaxsbp.linalg.pattern import BLOCK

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
    """`points[k]` is the offset of the user's node `order[k]`.

    Near each node, `gaps @ metric` is an even cloud with that node's `spacing`, but for a mild
    stretch that `residual` undoes in the same way. The metric is symmetric and its least eigenvalue
    is 1. It is `diag(frame)` at the nodes that are not `layered`, and the identity throughout
    unless the cloud is `stretched`. With `euclidean`, no stretch is sought.

    `unfollowed` is the aspect ratio that is left in a layer which the tree cannot afford to follow.
    The processes of the `team` share the searches, and each keeps its own rows of the neighbours.
    """

    def __init__(
        self,
        nodes: Any,
        geometry: HostGeometry,
        degree: int,
        euclidean: bool = False,
        team: Team = WHOLE,
    ) -> None:
        self.tolerance, dim = tolerance_for(geometry, nodes), geometry.dim
        if (nodes := concrete(checked_nodes(nodes, dim))) is None:
            raise InputError(TRACED_ADVICE)
        if len(nodes) < (needed := basis_size(2 * degree - 1, dim)):
            raise CloudError(
                f"There are too few nodes: {len(nodes)}, and degree {degree} in {dim}D "
                f"needs at least {needed}. Add nodes, or lower the degree."
            )
        self.team = team
        self.period, offsets = geometry.period, wrapped(nodes - geometry.origin, geometry.period)
        inside = team.by_rows(lambda x: contained(geometry, x, self.tolerance), offsets)
        _check_inside(inside, offsets, geometry)
        count = min(TUNING.spacing_neighbours[dim - 1], len(nodes) - 1)
        self.near = count + 1
        # Sorting first makes every later tie independent of the user's order.
        first = np.lexsort(np.floor(offsets / geometry.extent * 2**30 + 0.3).T)
        self.frame = (
            np.ones(dim) if euclidean else box_frame(offsets[first], geometry.extent, count)
        )
        self.nodes, self.order = (
            nodes,
            first[compact_order(offsets[first] * self.frame, BLOCK, team)],
        )
        self.points = offsets[self.order]
        self.index = KDTree(self.points)
        graph = NeighbourGraph.of(self.index, self.near, team.process)
        self._check_apart(graph, geometry)
        if self.period is not None:
            images = periodic_tree(self.points, self.period)
            self._check_apart(NeighbourGraph.of(images, 2, team.process), geometry)
        self._check_spread(geometry)

        self.framed = self.index
        if self.frame.max() > 1:
            self.framed = KDTree(self.points * self.frame)
            graph = NeighbourGraph.of(self.framed, self.near, team.process)
        self.metric = np.broadcast_to(np.diag(self.frame), (len(nodes), dim, dim))
        self.layered, self._search = np.zeros(len(nodes), bool), MetricIndex(self.points)
        self.unfollowed = np.broadcast_to(1.0, len(nodes))
        layers = None if euclidean else find_layers(geometry, self.framed, self.frame, graph)
        if layers is not None:
            followed = layers.affordable()
            self.metric, self.layered = followed.metric(self.frame), followed.doublings > 0
            self.unfollowed = 2 ** (layers.doublings - followed.doublings)
            distance, node = self._in_box(
                self.points[graph.rows], self.metric[graph.rows], self.near
            )
            graph = graph._replace(distance=distance, node=node.astype(np.int32))
        self.stretched = bool(self.frame.max() > 1 or self.layered.any())
        self.spacing, tensors = graph.part.joined(self._measured(graph))
        self.residual = local_metric(tensors, graph)
        if self.layered.any():
            self._keep(graph)

    def _measured(self, graph: NeighbourGraph) -> tuple[np.ndarray, np.ndarray]:
        """The spacing and the `direction_tensors` of the graph's own nodes."""
        (dim,), count, rows = self.frame.shape, self.near - 1, graph.rows
        ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
        # The ball through the last neighbour holds half of that node.
        spacing = graph.part.joined(graph.distance[:, -1] * (ball / (count + 0.5)) ** (1 / dim))
        # Beside a wall the ball is half empty, so the spacing is that of inner neighbours.
        around = spacing[graph.node]
        if self.layered.any():
            # Spacings in very different metrics do not compare.
            size = np.log(np.einsum("nii->n", self.metric))
            alike = abs(size[graph.node] - size[rows, None]) < 1
            around = np.where(alike, around, spacing[rows, None])
        own = np.sort(around, axis=1)[:, int(TUNING.spacing_quantile * count)].copy()
        gaps = self.points[graph.node[:, 1:]] - self.points[rows, None]
        gaps = gaps @ self.metric[rows] if self.stretched else gaps
        return own, direction_tensors(gaps, graph.distance, own)

    def _keep(self, graph: NeighbourGraph) -> None:
        """What a walk needs: the neighbours, and the coarsest node that lists each node."""
        self._rows, self._listed = graph.rows, graph.node
        node, other = graph.own.repeat(self.near), graph.node.ravel()
        best = group_argmax(other, self.spacing[node])
        node, other = graph.part.joined((node[best], other[best]))
        self._coarsest = node[group_argmax(other, self.spacing[node])]

    @cached_property
    def finest(self) -> Float[np.ndarray, " nodes"]:
        """The spacing across the layer, where the cloud is stretched."""
        return self.spacing / (np.linalg.eigvalsh(self.metric)[:, -1] if self.stretched else 1)

    @cached_property
    def volumes(self) -> Float[np.ndarray, " nodes"]:
        """About the share of the domain that falls to each node."""
        return self.spacing ** len(self.frame) / np.linalg.det(self.metric)

    def neighbours(self, nodes: np.ndarray) -> Int[np.ndarray, "nodes near"]:
        """Each of these nodes, and then the others that are nearest to it in its metric."""
        return self._in_box(self.points[nodes], self.metric[nodes], self.near)[1]

    def _around(self, nodes: np.ndarray) -> np.ndarray:
        """Their neighbours, searched anew if another process has them, and their `_coarsest`."""
        row = nodes - self._rows.start
        near = self._listed.take(row, axis=0, mode="clip")
        if (foreign := (row < 0) | (row >= len(self._listed))).any():
            distinct, inverse = np.unique(nodes[foreign], return_inverse=True)
            near[foreign] = self.neighbours(distinct)[inverse]
        return np.column_stack([near, self._coarsest[nodes]])

    def query(
        self, centres: Points, metric: np.ndarray | None, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances and numbers of the `count` nodes nearest to each centre in its metric."""
        distance, node = self._in_box(centres, metric, count)
        for rows, images in self._images(centres, distance[:, -1].copy()):
            gap, other = self._in_box(images, None if metric is None else metric[rows], count)
            both = np.hstack([distance[rows], gap]), np.hstack([node[rows], other])
            distance[rows], node[rows] = _nearest_once(*both, count)
        return distance, node

    def gaps(self, nodes: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The vectors from the centres to the nearest images of the nodes."""
        return shortest(self.points.take(nodes, axis=0) - centres, self.period)

    def _images(self, centres: Points, reach: np.ndarray) -> Iterator[tuple[np.ndarray, Points]]:
        """The centres that have an image within `reach` of the box, and those images."""
        if self.period is None:
            return
        side = np.where(2 * centres < self.period, 1, -1)
        to_seam = np.minimum(centres, self.period - centres)
        for shift in whole_periods(self.period, [0, 1])[1:]:
            if len(rows := np.flatnonzero(to_seam[:, shift > 0].max(axis=1) < reach)):
                yield rows, centres[rows] + side[rows] * shift

    def _in_box(
        self, centres: Points, metric: np.ndarray | None, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if metric is not None and self.layered.any():
            return self._search.query(centres, metric, count)
        distance, node = self.framed.query(centres * self.frame, count, workers=-1)
        return distance.reshape(len(centres), count), node.reshape(len(centres), count)

    def nearest(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the nearest node, and that node.

        With layers, each node measures in its own metric and counts in its own spacings.
        """
        distance, node = self._nearest_in_box(points)
        for rows, images in self._images(points, distance.copy()):
            gap, other = self._nearest_in_box(images)
            unit = self.spacing if self.layered.any() else np.ones(len(self.points))
            nearer = gap / unit[other] < distance[rows] / unit[node[rows]]
            distance[rows[nearer]], node[rows[nearer]] = gap[nearer], other[nearer]
        return distance, node

    def _nearest_in_box(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        distance, node = self.framed.query(points * self.frame, workers=-1)
        if not (self.layered.any() and len(points)):
            return distance, node
        distance, node = self._walk(points, node)
        # A walk can stall high in a layer. A search in the metric there then starts a better one.
        far = np.arange(len(points))
        while len(far := far[self.layered[node[far]] & (distance > self.spacing[node])[far]]):
            start = self._in_box(points[far], self.metric[node[far]], 1)[1][:, 0]
            reached, end = self._walk(points[far], start)
            better = reached / self.spacing[end] < distance[far] / self.spacing[node[far]]
            far = far[better]
            distance[far], node[far] = reached[better], end[better]
        return distance, node

    def _walk(self, points: Points, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `node`, to whichever neighbour is fewer spacings from each point, until none is."""
        distance = np.zeros(len(points))

        def walk(todo: np.ndarray) -> None:
            while len(todo):
                near = self._around(node[todo])
                gaps = points[todo, None] - self.points[near]
                gaps = np.einsum("pka,pkab->pkb", gaps, self.metric[near])
                squares = np.einsum("pka,pka->pk", gaps, gaps)
                best = np.arange(len(todo)), (squares / self.spacing[near] ** 2).argmin(axis=1)
                distance[todo], node[todo] = np.sqrt(squares[best]), near[best]
                todo = todo[best[1] > 0]

        in_threads(walk, batches(np.arange(len(points)), self.near + 1))
        return distance, node

    def across(self, node: np.ndarray, widths: np.ndarray) -> Float[np.ndarray, " boxes"]:
        """The size of boxes in these nodes' metrics. In a layer that is their longest diagonal."""
        sizes, rows = (widths * self.frame).max(axis=1), np.flatnonzero(self.layered[node])
        reach = np.einsum("pa,pab->pb", widths[rows], np.abs(self.metric[node[rows]]))
        sizes[rows] = np.linalg.norm(reach, axis=1)
        return sizes

    def excess(self, centres: Points, widths: np.ndarray) -> Float[np.ndarray, " boxes"]:
        """The size of boxes over the spacing: that of the nearest node, and more far from it."""
        distance, node = self.nearest(centres)
        sizes = self.across(node, widths)
        excess = sizes / (self.spacing[node] + self._growth(distance, sizes))
        # Away from a layer the spacing grows alike in all directions, and so loses its stretch.
        rows = np.flatnonzero(self.layered[node])
        node, gaps = node[rows], abs(self.gaps(node[rows], centres[rows])) - widths[rows] / 2
        beyond = np.linalg.norm(gaps.clip(0) * self.frame, axis=1, keepdims=True) / self.frame
        needed = self.spacing[node, None] / np.linalg.norm(self.metric[node], axis=2)
        shrunk = widths[rows] * needed / (needed + TUNING.spacing_slope * beyond)
        excess[rows] = self.across(node, shrunk) / self.spacing[node]
        return excess

    def spacing_near(self, centres: Points, sizes: np.ndarray) -> Float[np.ndarray, " boxes"]:
        """The `finest` spacing for boxes of these sizes, which also grows far from the nodes."""
        node = self.nearest(centres)[1]
        distance = np.linalg.norm(self.gaps(node, centres), axis=1)
        aspect = (self.spacing / self.finest)[node]
        return self.finest[node] + self._growth(distance, aspect * sizes) / self.frame.max()

    def _growth(self, distance: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return TUNING.spacing_slope * np.maximum(distance - len(self.frame) ** 0.5 / 2 * sizes, 0)

    def _check_apart(self, graph: NeighbourGraph, geometry: HostGeometry) -> None:
        rows = graph.distance[:, 1] <= geometry.zero
        close, pairs = graph.part.joined((graph.own[rows], graph.node[rows, :2]))
        if len(close):
            pair = np.sort(self.order[pairs[0]])
            raise CloudError(
                f"Nodes {listed(np.sort(self.order[close]))} coincide with other nodes, such as "
                f"{pair[0]} and {pair[1]} at {geometry.where(self.points[close[0]])}. "
                "Keep one node of each coincident group."
                + " Opposite periodic sides are one place."
                * (self.period is not None)
            )

    def _check_spread(self, geometry: HostGeometry) -> None:
        centred = (self.points - self.points.mean(axis=0)) / geometry.extent
        spread = np.linalg.svd(centred, compute_uv=False)
        if (rank := int((spread > FLAT * spread[0]).sum())) < geometry.dim:
            raise CloudError(
                f"All nodes lie on a {'line' if rank == 1 else 'plane'}, so there is no derivative "
                f"across it. Spread them through the domain, or work in {rank}D."
            )


def _nearest_once(distance: np.ndarray, node: np.ndarray, count: int) -> list[np.ndarray]:
    """The `count` nearest nodes of each row, where a node that is listed twice counts once."""
    order = np.lexsort((distance, node), axis=1)
    distance, node = (np.take_along_axis(a, order, 1) for a in (distance, node))
    distance[:, 1:][node[:, 1:] == node[:, :-1]] = np.inf
    order = np.argsort(distance, axis=1, kind="stable")[:, :count]
    return [np.take_along_axis(a, order, 1) for a in (distance, node)]


def _check_inside(inside: np.ndarray, offsets: np.ndarray, geometry: HostGeometry) -> None:
    outside = np.flatnonzero(~inside)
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
