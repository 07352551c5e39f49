"""Split simplices until each lies on one side of every operand."""

from collections.abc import Callable
from functools import partial

import numpy as np
import shapely
from scipy.spatial import KDTree

from jaxsbp.core.indexing import group_argmax, lookup, row_hashes
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.cutcells.border import Border, Vertices
from jaxsbp.cutcells.simplices import Simplices, edge_pairs
from jaxsbp.cutcells.vertices import edge_keys, key_pairs
from jaxsbp.geometry.formula import deciding
from jaxsbp.geometry.host import HostGeometry

# Crossings of outlines snap to a grid this fine relative to the box, which keeps overlay robust.
SNAP = 2.0**-44
# Enough halvings to reach round-off, should Newton's steps all fail.
MAX_ROOT_STEPS = 60
# A root has converged when its step is this share of `zero`, which is near round-off.
ROOT_TOLERANCE = 1e-3


def cut_simplices(geometry: HostGeometry, simplices: Simplices, part: Part) -> Simplices:
    """The simplices, with enough signs known to put every simplex inside or outside the domain."""

    def cut(own: Simplices, split: Callable[[Simplices], Simplices]) -> Simplices:
        """A simplex is split wherever a neighbour is, so the ghosts take part."""
        pieces = split(own.with_ghosts(Border(part, own.vertices, own.corners)))
        return pieces.take(np.isin(pieces.leaf, own.leaf, kind="table"))

    active = np.any(part.gather(simplices.active.any(axis=0)), axis=0)
    if active[geometry.first_span :].any():
        simplices = cut(simplices, partial(_insert_outlines, geometry))
    operands = np.flatnonzero(active[: geometry.first_span])
    # Planes go first, because a vertex put on the chord of a curved surface is not on the surface.
    for operand in operands[np.argsort(~geometry.is_flat(operands), kind="stable")]:
        if part.most(simplices.active[:, operand].any()):
            simplices = cut(simplices, partial(_cut_by, geometry, operand))
    return simplices


def _cut_by(geometry: HostGeometry, operand: int, simplices: Simplices) -> Simplices:
    """Split each edge that the operand crosses at its root, and give the pieces their signs."""
    count, near = len(simplices.points), simplices.corners[simplices.active[:, operand]]
    used = np.unique(near)
    level, gradient = geometry.level(operand, simplices.points[used])
    sign = np.zeros(count, np.int8)
    sign[used] = np.sign(level) * (np.abs(level) > geometry.zero * np.linalg.norm(gradient, axis=1))
    a, b = edge_pairs(geometry.dim + 1)

    edges = np.unique(edge_keys(near[:, a], near[:, b])[sign[near[:, a]] * sign[near[:, b]] < 0])
    ends, keys = _by_keys(simplices.vertices, edges)
    (start, end), rank = ends.T, np.append(np.argsort(edge_keys(*ends.T)), -1)
    roots = _roots(geometry, operand, simplices.points[start], simplices.points[end], sign[start])
    sign = np.concatenate([sign, np.zeros(len(edges), np.int8)])
    corners, parent = simplices.corners.copy(), np.arange(len(simplices.corners))
    todo = np.flatnonzero((sign[corners].min(axis=1) < 0) & (sign[corners].max(axis=1) > 0))
    while len(todo):
        # Every simplex splits its edges in the order of their keys, so shared faces split alike.
        found = rank[lookup(edges, edge_keys(corners[todo][:, a], corners[todo][:, b]))]
        todo, found = todo[found.max(axis=1) >= 0], found[found.max(axis=1) >= 0]
        slot, vertex = found.argmax(axis=1), count + found.max(axis=1)
        twin = corners[todo]
        corners[todo, a[slot]] = twin[np.arange(len(todo)), b[slot]] = vertex
        twins = len(corners) + np.arange(len(todo))
        corners, parent = np.concatenate([corners, twin]), np.concatenate([parent, parent[todo]])
        todo = np.concatenate([todo, twins])
    vertices = end_to_end([simplices.vertices, Vertices.of(row_hashes(keys), roots)])
    simplices = simplices.take(parent)._replace(vertices=vertices, corners=corners)
    points, rows = vertices.points, np.flatnonzero(simplices.active[:, operand])
    side = np.sign(sign[corners[rows]].sum(axis=1))
    if (tied := side == 0).any():
        centres = points[corners[rows[tied]]].mean(axis=1)
        side[tied] = np.where(geometry.level(operand, centres)[0] < 0, -1, 1)
    simplices.signs[rows, operand] = side
    # A piece that this cut has put inside or outside the domain needs no further cuts, except on a
    # seam, where a body that ends on the other side must leave its outline.
    for axis in geometry.tables.periodic:
        x = points[corners[rows], axis]
        rows = rows[np.minimum(x, geometry.extent[axis] - x).min(axis=1) > geometry.zero]
    signs = simplices.signs[rows]
    simplices.active[rows] &= (signs != 0) | deciding(geometry.formula, signs)
    return simplices


def _by_keys(vertices: Vertices, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the edges and their keys, with both the ends and the edges in order of those."""
    ends = np.column_stack(key_pairs(edges))
    ends = np.take_along_axis(ends, vertices.keys[ends].argsort(axis=1), axis=1)
    ends = ends[np.lexsort(vertices.keys[ends].T[::-1])]
    return ends, vertices.keys[ends]


def _roots(
    geometry: HostGeometry, operand: int, start: np.ndarray, end: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    """The zero on each edge, by Newton's method inside a shrinking bracket."""
    low, high, t = np.zeros(len(start)), np.ones(len(start)), np.full(len(start), 0.5)
    edge, todo = end - start, np.arange(len(start))
    for _ in range(MAX_ROOT_STEPS):
        if not len(todo):
            break
        level, gradient = geometry.level(operand, start[todo] + t[todo, None] * edge[todo])
        before = level * sign[todo] > 0
        low[todo[before]], high[todo[~before]] = t[todo[before]], t[todo[~before]]
        with np.errstate(divide="ignore", invalid="ignore"):
            newton = t[todo] - level / np.vecdot(gradient, edge[todo])
        bracketed = (newton >= low[todo]) & (newton <= high[todo])
        step = np.where(bracketed, newton, (low + high)[todo] / 2) - t[todo]
        t[todo] += step
        moved = np.abs(step) * np.linalg.norm(edge[todo], axis=1)
        todo = todo[moved > ROOT_TOLERANCE * geometry.zero]
    return start + t[:, None] * edge


def _insert_outlines(geometry: HostGeometry, simplices: Simplices) -> Simplices:
    """Retriangulate, so that the chords of every outline are edges."""
    if not len(simplices.leaf):
        return simplices
    triangles = shapely.polygons(simplices.points[simplices.corners])
    chords = np.concatenate([outline.chords for outline in geometry.outlines])
    triangle, chord = shapely.STRtree(chords).query(triangles, "dwithin", geometry.zero)
    touched = np.unique(triangle)
    # Overlay may round and break ties by the order of its input, so keys set that.
    keys = simplices.vertices.keys[simplices.corners[touched]].sum(axis=1)
    touched, ends = touched[np.argsort(keys)], simplices.corners[touched]
    edges = _by_keys(simplices.vertices, np.unique(edge_keys(ends, np.roll(ends, 1, axis=1))))[0]
    lines = np.concatenate([shapely.linestrings(simplices.points[edges]), chords[np.unique(chord)]])
    grid = SNAP * 2.0 ** np.ceil(np.log2(geometry.width))
    noded = shapely.union_all(shapely.multilinestrings(lines), grid_size=grid)
    regions = shapely.get_parts(shapely.polygonize(shapely.get_parts(noded)))
    inner = shapely.point_on_surface(regions)
    region, owner = shapely.STRtree(triangles[touched]).query(inner, "intersects")
    first = group_argmax(region, -owner)
    region = region[first]
    triangulations = shapely.constrained_delaunay_triangles(shapely.normalize(regions[region]))
    pieces, source = shapely.get_parts(triangulations, return_index=True)
    coordinates = shapely.get_coordinates(pieces).reshape(-1, 4, 2)[:, :3].reshape(-1, 2)
    points, vertex = np.unique(coordinates, axis=0, return_inverse=True)
    distance, old = KDTree(simplices.points).query(points)
    # Snapping moves an old vertex by at most half of the grid's diagonal.
    number = np.where(distance < 0.75 * grid, old, len(simplices.points) + np.arange(len(points)))
    new = simplices.take(touched[owner[first]][source])
    added = Vertices.of(row_hashes((points + 0.0).view(np.uint64)), points)
    new = new._replace(vertices=added, corners=vertex.reshape(-1, 3)).oriented()
    order = np.lexsort(np.sort(new.corners, axis=1).T)
    new, source = new.take(order), source[order]
    kept = simplices.take(np.setdiff1d(np.arange(len(triangles)), touched))
    centres = kept.points[kept.corners].mean(axis=1), shapely.get_coordinates(inner[region])[source]
    new = new._replace(corners=number[new.corners])
    joined = end_to_end([kept, new])
    outlines = np.s_[:, geometry.first_span :]
    sides = geometry.outline_signs(np.concatenate(centres))
    joined.signs[outlines] = np.where(joined.active[outlines], sides, joined.signs[outlines])
    return joined
