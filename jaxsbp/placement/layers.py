"""Wall layers: columns of nodes that stand on a wall, with rows at heights that grow geometrically.

Columns stand a node spacing apart, and closer where the wall bends. Towards an edge their spacing
shrinks as that of the rows does, so the cloud's stretching changes gradually. In a concave corner
that makes the tensor product of the two layers, and round a convex one the columns fan out.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsbp.core.checks import as_floats
from jaxsbp.errors import InputError
from jaxsbp.geometry.host import HostGeometry, Points
from jaxsbp.placement.edges import Edges, find_edges, find_ends
from jaxsbp.placement.neighbours import Spacing, directions
from jaxsbp.placement.subsets import even_subset, separated
from jaxsbp.placement.walls import BARE, STEP_OFF, WallPoints, Walls, angle_between

# At a slower growth a layer has hundreds of rows for each decade, and a corner millions of nodes.
MIN_GROWTH = 1.02
# Neighbouring columns diverge by at most this many times (growth - 1) radians. The top of a layer
# is spacing / (growth - 1) high, so they end about this many spacings apart.
DIVERGENCE = 1.3
# They never diverge by more than this many radians, so that a few of them round a corner.
MAX_DIVERGENCE = 0.4
# The spacing of columns grows at least this fast from an edge beyond which there is no other layer.
MIN_EDGE_GROWTH = 1.5
# Of two nodes that are closer than this share of the spacing of their rows, one is dropped.
MIN_SEPARATION = 0.6
# A place belongs to another wall or edge if it is nearer to that than this share of its own height.
NEARER = 0.99


class Layers(NamedTuple):
    """The layers, from the finest to the coarsest. The rows lie at 0, δ, δ + gδ, and so on."""

    names: tuple[str, ...]
    first_height: Float[np.ndarray, " layers"]
    growth: Float[np.ndarray, " layers"]

    def gap(self, layer: np.ndarray, height: np.ndarray) -> np.ndarray:
        """The distance from a row at this height to the next."""
        return self.first_height[layer] + (self.growth[layer] - 1) * height

    def divergence(self, layer: np.ndarray) -> np.ndarray:
        return np.minimum(DIVERGENCE * (self.growth[layer] - 1), MAX_DIVERGENCE)


class Columns(NamedTuple):
    """Nodes, each with the distance to the next in its column."""

    points: Points
    gaps: Float[np.ndarray, " points"]

    def take(self, rows: np.ndarray) -> "Columns":
        return Columns(self.points[rows], self.gaps[rows])


def checked_layers(layers: Any, geometry: HostGeometry) -> Layers:
    layers = {} if layers is None else layers
    if not isinstance(layers, Mapping):
        raise InputError(
            f"layers must map names of boundaries to (first_height, growth), not {layers!r:.60}."
        )
    rows, least = [], STEP_OFF * geometry.zero
    for name, given in layers.items():
        what = f"layers[{name!r:.60}]"
        if (pair := as_floats(given, what)).shape != (2,):
            raise InputError(f"{what} must be (first_height, growth), not {given!r:.60}.")
        if not least <= pair[0] < geometry.width:
            raise InputError(
                f"The first height of the layer on {name!r:.60} is {pair[0]:g}. Give a length from "
                f"{least:.1g} up to the width of the box, {geometry.width:g}."
            )
        if pair[1] < MIN_GROWTH:
            raise InputError(
                f"The growth of the layer on {name!r:.60} is {pair[1]:g}. It is the ratio of each "
                f"row's height to the last. Give {MIN_GROWTH} or more, such as 1.2."
            )
        rows.append((*pair, name))
    rows.sort(key=lambda row: row[:2])
    first_height, growth = np.reshape([row[:2] for row in rows], (-1, 2)).T
    return Layers(tuple(row[2] for row in rows), first_height, growth)


def layer_nodes(walls: Walls, layers: Layers, sample: WallPoints, spacing: Spacing) -> Columns:
    """The nodes of all layers, for a `sample` of the boundary and the cloud's true `spacing`."""
    if (sample.layer == BARE).all():
        return Columns(sample.points[:0], np.zeros(0))
    sharp, bends = find_edges(walls, sample, spacing)
    edges = Edges(*map(np.concatenate, zip(sharp, find_ends(walls, sample, spacing), strict=True)))
    strips, widths, fans = _edge_columns(walls, layers, edges, spacing)
    smooth = WallPoints.joined([sample, bends])
    feet = WallPoints.joined([strips, smooth.take(smooth.layer != BARE)])
    h = spacing(feet.points)
    # In these coordinates, a turn of the normal by the divergence is as far as a spacing.
    turns = (h / layers.divergence(feet.layer))[:, None] * feet.normals
    even = feet.take(
        even_subset(np.hstack([feet.points, turns]), h, len(widths), walls.geometry.period)
    )
    # Of two nodes that collide, the earlier stays.
    bases = WallPoints.joined([even, fans, strips])
    widths = np.concatenate([np.full(len(bases.layer) - len(widths), np.inf), widths])
    return _extruded(walls, layers, bases, widths, WallPoints.joined([feet, fans]), spacing)


def _edge_columns(
    walls: Walls, layers: Layers, edges: Edges, spacing: Spacing
) -> tuple[WallPoints, np.ndarray, WallPoints]:
    """The feet of the columns beside the edges, with their spacing, and of those on the edges."""
    # A wall's columns fan out as far as the other wall, or until they meet its columns.
    shared = (edges.layer != BARE).all(axis=1)
    opening = np.where(shared, edges.angle / 2, edges.angle) - np.pi / 2
    wanted = shared | (opening > layers.divergence(edges.layer.max(axis=1)))
    edges, opening = edges.take(wanted), opening[wanted]
    index, h = KDTree(edges.points), spacing(edges.points)
    bisectors = h[:, None] / MAX_DIVERGENCE * directions(edges.normals.sum(axis=1))
    chosen = even_subset(np.hstack([edges.points, bisectors]), h, 0, walls.geometry.period)
    # From here on there is a row for each wall that has a layer, at each chosen point.
    row, side = np.nonzero(edges.layer[chosen] != BARE)
    row = chosen[row]
    start = WallPoints(edges.points[row], edges.normals[row, side], edges.layer[row, side])
    tangents, other = edges.tangents[row, side], edges.layer[row, 1 - side]

    steps = np.ceil(np.maximum(opening[row], 0) / layers.divergence(start.layer)).astype(int)
    own, step = _ranges(np.where(steps > 0, steps + 1, 0))
    angle = (step / steps[own] * opening[row][own])[:, None]
    turned = np.cos(angle) * start.normals[own] - np.sin(angle) * tangents[own]
    fans = start.take(own)._replace(normals=turned)

    # In a concave corner the columns continue the rows of the other wall.
    concave = (other != BARE) & (edges.angle[row] < np.pi)
    slant = np.where(concave, np.maximum(1 / np.tan(edges.angle[row] / 2), 1), 1)
    gaps = slant * layers.first_height[np.where(concave, other, start.layer)]
    growth = np.maximum(layers.growth[start.layer], MIN_EDGE_GROWTH)
    growth = np.where(concave, layers.growth[other], growth)
    strips, widths, source = _marched(walls, start, tangents, gaps, growth, index, spacing)
    widths = np.where(concave[source], widths, np.inf)
    # The column in a concave corner stands on the edge itself.
    corner = start.take(steps == 0)
    return WallPoints.joined([corner, strips]), np.append(gaps[steps == 0], widths), fans


def _marched(
    walls: Walls,
    start: WallPoints,
    tangents: Points,
    gaps: np.ndarray,
    growth: np.ndarray,
    edges: KDTree,
    spacing: Spacing,
) -> tuple[WallPoints, np.ndarray, np.ndarray]:
    """Steps along the wall away from an edge, until they are a spacing long or near another.

    Each comes with its length, and its row in `start`.
    """
    at, source = start, np.arange(len(gaps))
    parts, widths, sources = [start.take(source[:0])], [gaps[:0]], [source[:0]]
    while len(gaps):
        new, live = walls.nearest(at.points + gaps[:, None] * tangents)
        live &= (new.layer == at.layer) & (gaps < spacing(at.points))
        live &= angle_between(new.normals, at.normals) < MAX_DIVERGENCE
        live &= np.vecdot(new.points - at.points, tangents) > gaps / 2
        travelled = np.linalg.norm(new.points - start.points[source], axis=1)
        live &= edges.query(new.points)[0] > travelled - gaps / 2
        at, source, gaps, tangents = new.take(live), source[live], gaps[live], tangents[live]
        tangents = directions(tangents - np.vecdot(tangents, at.normals)[:, None] * at.normals)
        parts.append(at)
        widths.append(gaps)
        sources.append(source)
        gaps = gaps * growth[source]
    return WallPoints.joined(parts), np.concatenate(widths), np.concatenate(sources)


def _extruded(
    walls: Walls,
    layers: Layers,
    bases: WallPoints,
    widths: np.ndarray,
    feet: WallPoints,
    spacing: Spacing,
) -> Columns:
    """The rows of each column, until they are a spacing apart or leave the domain.

    A node is left out if it lies in the layer of a wall that is nearer than its own. `feet` are
    points all over the walls that have layers, and `widths` is the spacing of columns in corners.
    """
    geometry, first, growth = walls.geometry, layers.first_height, layers.growth
    first, growth = first[bases.layer], growth[bases.layer]
    # Rows rise while the gap below them, first * growth^(row - 1), is less than the spacing.
    top = np.minimum(spacing(bases.points), first + (growth - 1) * geometry.width)
    counts = 1 + np.maximum(np.ceil(np.log(top / first) / np.log(growth)), 0).astype(int)
    column, row = _ranges(counts)
    first, growth = first[column], growth[column]
    height, gaps = first * (growth**row - 1) / (growth - 1), first * growth ** (row - 1).clip(0)
    points = bases.points[column] + height[:, None] * bases.normals[column]
    depth = geometry.depth(points)
    # A column ends where it leaves the domain. One along a wall or on an edge may just graze it.
    exits = np.cumsum(outside := depth < (NEARER - 1) * gaps)
    own = exits == (exits - outside)[np.arange(len(row)) - row]
    grazing = np.flatnonzero(own & (depth < -geometry.zero))
    points[grazing] = walls.nearest(points[grazing])[0].points
    own[grazing] = geometry.depth(points[grazing]) >= -geometry.zero
    suspect = np.flatnonzero(own & (depth < NEARER * height))
    x = points[suspect]
    for wall, found in (walls.nearest(x), (feet.take(KDTree(feet.points).query(x)[1]), True)):
        distance = np.linalg.norm(wall.points - x, axis=1)
        within = (wall.layer != BARE) & (layers.gap(wall.layer, distance) < spacing(wall.points))
        own[suspect[found & within & (distance < NEARER * height[suspect])]] = False
    points, gaps, sizes = points[own], gaps[own], np.minimum(gaps, widths[column])[own]
    order = np.argsort(sizes, kind="stable")
    radius = MIN_SEPARATION * np.minimum(sizes, spacing(points))[order]
    return Columns(points, gaps).take(order[separated(points[order], radius, geometry.period)])


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (k, j) with 0 ≤ j < counts[k]."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.searchsorted(owner, owner)
