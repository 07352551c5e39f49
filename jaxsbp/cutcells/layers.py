"""Find how a cloud is stretched, by trying stretches until its nodes look evenly spread.

No local statistic points to the answer. Seen without the right stretch, a jittered layer is a
random scatter of points, or a line along its wall. So each height is stretched by each power of
two, and each node takes the trial in which the nodes round it keep their distance best.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.indexing import components, group_argmax
from jaxsbp.core.team import WHOLE, Team
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.heights import Height, heights
from jaxsbp.cutcells.search import own_neighbours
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


def pooled(
    values: Nodal, neighbour: Int[np.ndarray, "nodes near"], rounds: int, team: Team
) -> Nodal:
    """A local mean, by rounds of averaging over neighbours.

    Two nodes count less for each other if only one lists the other. Else the mean would lean
    towards the finer rows of a layer, by two or three of them.
    """
    (count, near), each = neighbour.shape, np.arange(len(neighbour), dtype=np.int32)[:, None, None]
    table = neighbour.astype(np.int32, copy=False)
    mutual = team.divided(lambda rows: (table[table[rows]] == each[rows]).any(axis=2), count)
    weights = np.where(mutual, 1, TUNING.one_way_weight)
    weights /= weights.sum(axis=1, keepdims=True)
    arrays = weights.ravel(), neighbour.ravel(), near * np.arange(count + 1)
    mean = scipy.sparse.csr_array(arrays, (count, count))
    for _ in range(rounds):
        values = mean @ values
    return values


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
    geometry: HostGeometry,
    index: KDTree,
    frame: np.ndarray,
    found: tuple[np.ndarray, np.ndarray],
    team: Team,
) -> Layers | None:
    """The layers among the indexed points, which are offsets times `frame`, if there are any.

    `found` holds the distances and the numbers of each point's neighbours.
    """
    points, (distance, neighbour) = index.data, found
    plain = pooled(regularity(distance, geometry.dim), neighbour, TUNING.regularity_rounds, team)
    if geometry.dim == 1 or plain.min() > TUNING.max_layered_regularity:
        return None

    def among(nodes: np.ndarray, team: Team = WHOLE) -> Layers | None:
        trials = heights(geometry, points[nodes] / frame, frame)
        return _best_layers(points[nodes], plain[nodes], list(trials), distance.shape[1] - 1, team)

    if len(points) <= PATCHES * PATCH:
        return among(np.arange(len(points)))
    untried = plain.copy()
    for _ in range(PATCHES):
        patch = index.query(points[untried.argmin()], PATCH)[1]
        if among(patch) is not None:
            return among(np.arange(len(points)), team)
        untried[patch] = np.inf
    return None


def _best_layers(
    points: Points, plain: Nodal, trials: list[Height], near: int, team: Team
) -> Layers | None:
    """Where a trial beats the `plain` regularity beyond doubt, and the gains connected to that."""
    score, trial, doublings, graph = _best_trials(points, plain, trials, near, team)
    gain = score + TUNING.doubling_cost * doublings - plain
    wide = pooled(gain, graph, 3 * TUNING.regularity_rounds, team)
    sure = (wide > TUNING.sure_layer_gain) & (2**doublings >= TUNING.min_layer_aspect)
    if not sure.any():
        return None
    likely = (gain > TUNING.min_layer_gain) & (wide > TUNING.sure_layer_gain / 2)
    doublings *= _connected(sure, likely, graph)
    each, (height, normal) = np.arange(len(points)), map(np.stack, zip(*trials, strict=True))

    def alike() -> Bool[np.ndarray, "nodes near"]:
        """The neighbours with a similar metric. A fan at a corner is no part of the layer."""
        weak = (doublings[graph] <= SIMILAR) & (doublings[:, None] <= SIMILAR)
        turned = (
            abs(np.einsum("nka,na->nk", normal[trial[graph], graph], normal[trial, each])) < 0.5
        )
        return weak | (~turned & (abs(doublings[graph] - doublings[:, None]) <= SIMILAR))

    # A node that stands alone, or sees only a line along a side wall, follows those beside it.
    rises = (height[trial[:, None], graph] - height[trial, each, None]) * 2 ** doublings[:, None]
    extents = np.linalg.svdvals(np.dstack([points[graph] - points[:, None], rises]))
    astray = extents[:, 0] > TUNING.min_layer_aspect * extents[:, points.shape[1] - 1]
    astray |= alike().mean(axis=1) < 0.5
    leaders = np.flatnonzero((doublings > 0) & ~astray)
    leader, other = leaders.repeat(near), graph[leaders, 1:].ravel()
    first = group_argmax(other, score[leader])
    first = first[astray[other[first]]]
    for values in (trial, doublings, graph):
        values[other[first]] = values[leader[first]]
    # One that is still alone has won its trial by chance, among nodes that are not stretched so.
    alone = alike().mean(axis=1) < 0.5
    doublings[alone] = np.minimum(doublings, np.median(doublings[graph], axis=1))[alone]
    graph = np.where(alike() & (doublings[:, None] > 0), graph, each[:, None])
    smooth = pooled(doublings, graph, TUNING.layer_smoothing_rounds, team)
    return Layers(smooth, normal[trial, each], trial)


def _best_trials(
    points: Points, plain: Nodal, trials: list[Height], near: int, team: Team
) -> tuple[Nodal, np.ndarray, Nodal, Int[np.ndarray, "nodes near"]]:
    """Each node's best score, with its height, its doublings and its neighbours in that trial."""
    (count, dim), uneven = points.shape, plain < TUNING.even_regularity
    best, trial, doublings = plain.copy(), np.zeros(count, int), np.zeros(count)
    graph = own_neighbours(KDTree(points), near + 1, team)[1]
    for number, (height, normal) in enumerate(trials):
        for power in range(1, DOUBLINGS + 1):
            lifted = np.column_stack([points, np.sqrt(4.0**power - 1) * height])
            distance, neighbour = _same_side(lifted, normal, near, team)
            score = pooled(regularity(distance, dim), neighbour, TUNING.regularity_rounds, team)
            # Past the stretch that suits it, a random layer looks the same at every stretch.
            score -= TUNING.doubling_cost * power
            wins = uneven & (score > best + 1e-9)
            best[wins], trial[wins], doublings[wins] = score[wins], number, power
            graph[wins] = neighbour[wins]
    return best, trial, doublings, graph


def _same_side(
    lifted: np.ndarray, normal: np.ndarray, near: int, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of each node, but for those at the same height on the far side of a plate."""
    flat = (normal == normal[0]).all()
    asked = min((near + 1) * (1 if flat else 2), len(lifted))
    distance, neighbour = own_neighbours(KDTree(lifted, balanced_tree=False), asked, team)
    if flat:
        return distance, neighbour
    opposite = np.einsum("nka,na->nk", normal[neighbour], normal) < 0
    order = np.argsort(opposite, axis=1, kind="stable")[:, : near + 1]
    distance[opposite] = distance[:, -1:].repeat(asked, axis=1)[opposite]
    return np.take_along_axis(distance, order, 1), np.take_along_axis(neighbour, order, 1)


def _connected(
    seeds: Bool[np.ndarray, " nodes"], allowed: Bool[np.ndarray, " nodes"], graph: np.ndarray
) -> Bool[np.ndarray, " nodes"]:
    """The allowed nodes from which a path through allowed ones leads to a seed."""
    node, slot = np.nonzero(allowed[:, None] & allowed[graph])
    label = components(node, graph[node, slot], len(seeds))
    return allowed & np.isin(label, label[seeds])
