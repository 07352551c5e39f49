"""Find how a cloud is stretched, by trying stretches until its nodes look evenly spread.

No local statistic points to the answer. Seen without the right stretch, a jittered layer is a
random scatter of points, or a line along its wall. So each height is stretched by each power of
two, and each node takes the trial in which the nodes round it keep their distance best.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import group_argmax
from jaxsbp.core.part import ALONE, Part
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.graph import NeighbourGraph
from jaxsbp.cutcells.heights import Height, heights
from jaxsbp.geometry.host import HostGeometry, Points

# The trials reach an aspect ratio of 2 to this power.
DOUBLINGS = 16
# Two stretches are similar within this many doublings.
SIMILAR = 2
# A large cloud is first tried on this many patches of this many nodes, where it is least even.
PATCHES, PATCH = 3, 1000

Nodal = Float[np.ndarray, " nodes"]


class Layers(NamedTuple):
    """At each node, lengths along `normal` count 2 to the power `doublings` times.

    `height` numbers the wall or the axis that the normal comes from.
    """

    doublings: Nodal
    normal: Float[np.ndarray, "nodes dim"]
    height: Int[np.ndarray, " nodes"]

    def affordable(self) -> "Layers":
        """These layers, with the oblique ones stretched no further than the tree can follow."""
        (count, dim), aspect = self.normal.shape, 2**self.doublings
        oblique = aspect**2 * (1 - (self.normal**2).max(axis=1)) > 1
        most, limit = TUNING.max_oblique_leaves[dim - 1] + 10 * count, float(DOUBLINGS)
        while (np.minimum(aspect[oblique], 2**limit) ** (dim - 1)).sum() > most:
            limit -= 0.25
        # The parts of a curved wall that happen to face along an axis share its limit.
        wall = np.isin(self.height, self.height[oblique & (self.doublings > limit)])
        return self._replace(doublings=np.minimum(self.doublings, np.where(wall, limit, np.inf)))

    def metric(self, frame: np.ndarray) -> Float[np.ndarray, "nodes dim dim"]:
        """The symmetric G, with least eigenvalue 1, that scales by `frame` and then stretches."""
        outer = self.normal[:, :, None] * self.normal[:, None]
        stretch = np.eye(len(frame)) + (2**self.doublings - 1)[:, None, None] * outer
        axes, values, _ = np.linalg.svd(frame[:, None] * stretch)
        metric = axes * (values / values[:, -1:])[:, None] @ axes.swapaxes(1, 2)
        return np.where(self.doublings[:, None, None] > 0, metric, np.diag(frame))


def regularity(distance: Float[np.ndarray, "nodes near"], dim: int) -> Nodal:
    """The empty volume round each node, over its share of the volume that holds its neighbours.

    Its mean is 1 in a random cloud, nearly 2 in a jittered grid and 4 in a lattice. It falls below
    1 where nodes line up. Each node is its own first neighbour.
    """
    return (distance.shape[1] - 1) * (distance[:, 1] / distance[:, -1]) ** dim


def pooled(values: Nodal, graph: NeighbourGraph, rounds: int) -> Nodal:
    """A local mean, by rounds of averaging over neighbours.

    Two nodes count less for each other if only one lists the other. Else the mean would lean
    towards the finer rows of a layer, by two or three of them.
    """
    weights = np.where(graph.mutual(), 1, TUNING.one_way_weight)
    return graph.smoothed(values, weights / weights.sum(axis=1, keepdims=True), rounds)


def _pooled_regularity(graph: NeighbourGraph, dim: int) -> Nodal:
    values = graph.part.joined(regularity(graph.distance, dim))
    return pooled(values, graph, TUNING.regularity_rounds)


def box_frame(points: Points, extent: np.ndarray, near: int) -> Float[np.ndarray, " dim"]:
    """The scale of each axis in which the nodes of a slender box look even, or else 1.

    That which makes the box a cube has the benefit of the doubt, since it is a change of units. A
    lesser one must show plainly, as it does in a plate with a few rows through its thickness.
    """
    dim, cube, margin = len(extent), extent.max() / extent, TUNING.sure_layer_gain / 2

    def score(frame: np.ndarray) -> float:
        tree = KDTree(points * frame, balanced_tree=False)
        distance = tree.query(tree.data[:: len(points) // PATCH + 1], near + 1)[0]
        with np.errstate(invalid="ignore"):
            return regularity(distance, dim).mean()

    if cube.max() < TUNING.min_layer_aspect:
        return np.ones(dim)
    plain, boxed = score(np.ones(dim)), score(cube)
    better = boxed > max(plain + margin, TUNING.min_frame_regularity)
    frames = [cube if better else np.ones(dim)]
    frames += [np.minimum(cube, cube.max() / 2**k) for k in range(1, int(np.log2(cube.max())))]
    needed = max(plain, boxed, TUNING.max_layered_regularity) + margin
    return frames[np.argmax([needed, *map(score, frames[1:])])]


def find_layers(
    geometry: HostGeometry, index: KDTree, frame: np.ndarray, graph: NeighbourGraph
) -> Layers | None:
    """The layers among the indexed points, which are offsets times `frame`, if there are any."""
    points, plain = index.data, _pooled_regularity(graph, geometry.dim)
    if geometry.dim == 1 or plain.min() > TUNING.max_layered_regularity:
        return None

    def among(nodes: np.ndarray, part: Part = ALONE) -> Layers | None:
        trials = partial(heights, geometry, points[nodes] / frame, frame)
        return _best_layers(points[nodes], plain[nodes], trials, graph.node.shape[1], part)

    if len(points) <= PATCHES * PATCH:
        return among(np.arange(len(points)))
    untried = plain.copy()
    for _ in range(PATCHES):
        patch = index.query(points[untried.argmin()], PATCH)[1]
        if among(patch) is not None:
            return among(np.arange(len(points)), graph.part)
        untried[patch] = np.inf
    return None


def _best_layers(
    points: Points, plain: Nodal, trials: Callable[[], Iterable[Height]], near: int, part: Part
) -> Layers | None:
    """Where a trial beats the `plain` regularity beyond doubt, and the gains connected to that."""
    score, trial, doublings, graph = _best_trials(points, plain, trials(), near, part)
    gain = score + TUNING.doubling_cost * doublings - plain
    wide = pooled(gain, graph, 3 * TUNING.regularity_rounds)
    sure = (wide > TUNING.sure_layer_gain) & (2**doublings >= TUNING.min_layer_aspect)
    if not sure.any():
        return None
    likely = (gain > TUNING.min_layer_gain) & (wide > TUNING.sure_layer_gain / 2)
    doublings *= graph.connected(sure, likely)
    (normal, rises), rows, node = _chosen(trials(), trial, graph), graph.rows, graph.node

    def alike() -> Bool[np.ndarray, "own near"]:
        """The neighbours with a similar metric. A fan at a corner is no part of the layer."""
        weak = (doublings[node] <= SIMILAR) & (doublings[rows, None] <= SIMILAR)
        turned = abs(np.einsum("nka,na->nk", normal[node], normal[rows])) < 0.5
        return weak | (~turned & (abs(doublings[node] - doublings[rows, None]) <= SIMILAR))

    # A node that stands alone, or sees only a line along a side wall, follows those beside it.
    rises *= 2 ** doublings[rows, None]
    extents = np.linalg.svdvals(np.dstack([points[node] - points[rows, None], rises]))
    astray = extents[:, 0] > TUNING.min_layer_aspect * extents[:, points.shape[1] - 1]
    astray = part.joined(astray | (alike().mean(axis=1) < 0.5))
    follower, leader, listed = _leaders(graph, (doublings > 0) & ~astray, astray, score)
    trial[follower], doublings[follower] = trial[leader], doublings[leader]
    own = (rows.start <= follower) & (follower < rows.stop)
    node[follower[own] - rows.start], normal = listed[own], _chosen(trials(), trial, graph)[0]
    # One that is still alone has won its trial by chance, among nodes that are not stretched so.
    least = np.minimum(doublings[rows], np.median(doublings[node], axis=1))
    doublings = part.joined(np.where(alike().mean(axis=1) < 0.5, least, doublings[rows]))
    within = np.where(alike() & (doublings[rows, None] > 0), node, graph.own[:, None])
    smooth = pooled(doublings, graph._replace(node=within), TUNING.layer_smoothing_rounds)
    return Layers(smooth, normal, trial)


def _best_trials(
    points: Points, plain: Nodal, trials: Iterable[Height], near: int, part: Part
) -> tuple[Nodal, np.ndarray, Nodal, NeighbourGraph]:
    """Each node's best score, with its height, its doublings and its neighbours in that trial."""
    (count, dim), uneven = points.shape, plain < TUNING.even_regularity
    best, trial, doublings = plain.copy(), np.zeros(count, int), np.zeros(count)
    graph = NeighbourGraph.of(KDTree(points), near, part)
    for number, (height, normal) in enumerate(trials):
        for power in range(1, DOUBLINGS + 1):
            lifted = np.column_stack([points, np.sqrt(4.0**power - 1) * height])
            tried = _same_side(lifted, normal, near, part)
            # Past the stretch that suits it, a random layer looks the same at every stretch.
            score = _pooled_regularity(tried, dim) - TUNING.doubling_cost * power
            wins = uneven & (score > best + 1e-9)
            best[wins], trial[wins], doublings[wins] = score[wins], number, power
            own = wins[graph.rows]
            graph.distance[own], graph.node[own] = tried.distance[own], tried.node[own]
    return best, trial, doublings, graph


def _same_side(lifted: np.ndarray, normal: np.ndarray, near: int, part: Part) -> NeighbourGraph:
    """The neighbours of each node, but for those at the same height on the far side of a plate."""
    flat = (normal == normal[0]).all()
    asked = min(near * (1 if flat else 2), len(lifted))
    graph = NeighbourGraph.of(KDTree(lifted, balanced_tree=False), asked, part)
    if flat:
        return graph
    opposite = np.einsum("nka,na->nk", normal[graph.node], normal[graph.rows]) < 0
    order = np.argsort(opposite, axis=1, kind="stable")[:, :near]
    distance = np.where(opposite, graph.distance[:, -1:], graph.distance)
    distance, node = (np.take_along_axis(a, order, 1) for a in (distance, graph.node))
    return graph._replace(distance=distance, node=node)


def _chosen(
    trials: Iterable[Height], trial: Int[np.ndarray, " nodes"], graph: NeighbourGraph
) -> tuple[Float[np.ndarray, "nodes dim"], Float[np.ndarray, "own near"]]:
    """The normal in each node's trial, and how far its neighbours rise above it in that trial."""
    normals, rises = np.zeros(()), np.zeros(graph.node.shape)
    for number, (height, normal) in enumerate(trials):
        normals = np.where(trial[:, None] == number, normal, normals)
        own = trial[graph.rows] == number
        rises[own] = height[graph.node[own]] - height[graph.own[own], None]
    return normals, rises


def _leaders(
    graph: NeighbourGraph, leads: np.ndarray, astray: np.ndarray, score: Nodal
) -> tuple[np.ndarray, ...]:
    """The astray nodes that a leader lists, each one's best leader, and that leader's row."""
    row, slot = np.nonzero(leads[graph.rows, None] & astray[graph.node[:, 1:]])
    pairs = graph.part.joined((graph.node[row, 1 + slot], graph.own[row], graph.node[row]))
    best = group_argmax(pairs[0], score[pairs[1]])
    return tuple(column[best] for column in pairs)
