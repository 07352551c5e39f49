"""A conforming triangulation of the cut leaves, fine enough to resolve every surface.

Leaves are split into Kuhn's simplices and refined by Maubach's bisection (SIAM J. Sci. Comput. 16,
1995), which keeps their shapes and ends with matching faces.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import lookup, row_hashes
from jaxsbp.core.team import Team
from jaxsbp.cutcells.projection import unit
from jaxsbp.cutcells.sampling import operand_signs, radius, simplex_samples, too_steep, unresolved
from jaxsbp.cutcells.tolerances import SizeField, min_radius
from jaxsbp.cutcells.tree import BITS, Tree
from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import deciding, evaluate
from jaxsbp.geometry.host import HostGeometry

# A boundary is refused if it needs more bisections than this, and so many for each first simplex.
MAX_BISECTIONS = 300_000
MAX_BISECTIONS_EACH = 8
# How many of them may go to finding the slope of a steep level set. More take many seconds to cut.
MAX_STEEP_BISECTIONS = 20_000


class Simplices(NamedTuple):
    """Positively oriented simplices. `active` marks the operands that may cut each one."""

    points: Float[np.ndarray, "vertices dim"]
    corners: Int[np.ndarray, "simplices corners"]
    leaf: Int[np.ndarray, " simplices"]
    signs: Int[np.ndarray, "simplices operands"]
    active: Bool[np.ndarray, "simplices operands"]

    def take(self, rows: np.ndarray | slice) -> "Simplices":
        return Simplices(self.points, *(field[rows] for field in self[1:]))

    def volumes(self) -> Float[np.ndarray, " simplices"]:
        x = self.points[self.corners]
        return np.linalg.det(x[:, 1:] - x[:, :1]) / math.factorial(x.shape[2])

    def oriented(self) -> "Simplices":
        corners, flipped = self.corners.copy(), self.volumes() < 0
        corners[flipped, :2] = corners[flipped, 1::-1]
        return self._replace(corners=corners)

    def planes(self) -> tuple[np.ndarray, np.ndarray]:
        """The inward unit normals of their faces, and offsets such that depth = n · x - offset."""
        x = self.points[self.corners]
        inward = [-((-1) ** k) * face_normals(np.delete(x, k, axis=1)) for k in range(x.shape[1])]
        normal = unit(np.stack(inward, axis=1))
        return normal, np.vecdot(normal, np.roll(x, -1, axis=1))

    def depth(self, points: Float[np.ndarray, "simplices dim"]) -> Float[np.ndarray, " simplices"]:
        """How far each point lies inside its simplex, and negative outside."""
        normal, offset = self.planes()
        return (np.vecdot(normal, points[:, None]) - offset).min(axis=1)


class _Tagged(NamedTuple):
    """Simplices in integer coordinates, each to be bisected between its vertices 0 and `tag`."""

    vertices: np.ndarray
    tag: np.ndarray
    leaf: np.ndarray
    signs: np.ndarray

    def take(self, rows: np.ndarray) -> "_Tagged":
        return _Tagged(*(field[rows] for field in self))


def edge_pairs(corners: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(corners, 1)


def face_normals(x: Float[np.ndarray, "faces corners dim"]) -> Float[np.ndarray, "faces dim"]:
    """The cross product of each face's edges, in any dimension. In 2D it points to the right."""
    minors = (np.delete(x[:, 1:] - x[:, :1], k, axis=2) for k in range(x.shape[2]))
    return np.stack([(-1) ** k * np.linalg.det(minor) for k, minor in enumerate(minors)], axis=1)


def triangulate(
    geometry: HostGeometry, tree: Tree, size_field: SizeField, team: Team
) -> tuple[Simplices, Float[np.ndarray, "singular dim"], Float[np.ndarray, " singular"]]:
    """The simplices; the singular points, which no bisection resolves; and their leaves' widths."""
    todo, done, singular = _kuhn(tree), [], []
    made, budget = [_ancestor_vertices(tree)], MAX_BISECTIONS + MAX_BISECTIONS_EACH * len(todo.tag)
    steep_budget = MAX_STEEP_BISECTIONS + len(todo.tag)

    def judged(vertices: np.ndarray, signs: np.ndarray, widths: np.ndarray) -> tuple:
        samples = simplex_samples(tree.grid.offsets(vertices))
        size, signs = radius(samples), operand_signs(geometry, samples, signs)
        large = (evaluate(geometry.formula, signs) == 0) & (size > size_field(samples[:, 0]))
        return (
            samples[:, 0].copy(),
            size,
            signs,
            large,
            *unresolved(geometry, samples, signs, widths),
        )

    while len(todo.tag):
        widths = tree.widths[todo.leaf].max(axis=1)
        found = team.by_rows(judged, todo.vertices, todo.signs, widths)
        centres, size, signs, large, coarse, flat = found
        todo = todo._replace(signs=signs)
        split = (coarse | large) & (size > min_radius(widths, geometry.zero))
        singular.append((centres[coarse & ~split], widths[coarse & ~split]))
        done.append(todo.take(~split))
        if (steep_budget := steep_budget - (split & flat).sum()) < 0:
            raise too_steep(geometry, centres[split & flat][0])
        if (budget := budget - split.sum()) < split.sum():
            raise InputError(
                f"The boundary cannot be resolved near {geometry.where(centres[split][0])}: "
                f"{split.sum()} places still need refining at width {2 * size[split].max():.1e}. "
                "A level set must be smooth there and cross zero with a slope. Write sharp edges "
                "with &, | and -."
            )
        todo, middles = _bisect(todo.take(split))
        made.append(middles)
    simplices = _conforming(_joined(done), np.unique(np.concatenate(made)))
    flat = simplices.vertices.reshape(-1, geometry.dim)
    _, first, corners = np.unique(row_hashes(flat), return_index=True, return_inverse=True)
    points, corners = tree.grid.offsets(flat[first]), corners.reshape(-1, geometry.dim + 1)
    active = deciding(geometry.formula, simplices.signs)
    result = Simplices(points, corners, simplices.leaf, simplices.signs, active)
    places, widths = map(np.concatenate, zip(*singular, strict=True))
    return result.oriented(), places, widths


def _joined(parts: list[_Tagged]) -> _Tagged:
    return _Tagged(*map(np.concatenate, zip(*parts, strict=True)))


def _kuhn(tree: Tree) -> _Tagged:
    """Paths along each leaf's edges from its even corner, as bisection of its parent gives."""
    leaf, dim = np.flatnonzero(tree.cut), tree.corner.shape[1]
    side = tree.side[leaf]
    odd = tree.corner[leaf] // side & 1
    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    paths = np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0), (0, 0)])
    start, step = tree.corner[leaf] + odd * side, (1 - 2 * odd) * side
    vertices = start[:, None, None] + step[:, None, None] * paths
    vertices, leaf = vertices.reshape(-1, dim + 1, dim), np.repeat(leaf, len(paths))
    return _Tagged(vertices, np.full(len(leaf), dim), leaf, tree.signs[leaf])


def _ancestor_vertices(tree: Tree) -> np.ndarray:
    """The keys of the points that splitting the cut leaves' ancestors has made."""
    corner, level = tree.corner[tree.cut], tree.level[tree.cut]
    lattice = np.array(list(itertools.product(range(3), repeat=corner.shape[1])))
    made = [np.zeros(0, np.uint64)]
    for parent in range(level.max()):
        boxes = corner[level > parent] >> (BITS - parent)
        boxes = boxes[np.unique(row_hashes(boxes), return_index=True)[1]]
        made.append(row_hashes((2 * boxes[:, None] + lattice) << (BITS - parent - 1)).ravel())
    return np.concatenate(made)


def _bisect(simplices: _Tagged) -> tuple[_Tagged, np.ndarray]:
    """The halves of each simplex, and the keys of the new vertices."""
    count, corners, dim = simplices.vertices.shape
    each, slot = np.arange(count), np.arange(corners)
    middle = (simplices.vertices[:, 0] + simplices.vertices[each, simplices.tag]) // 2
    first = simplices.vertices.copy()
    second = simplices.vertices[each[:, None], slot + (slot < simplices.tag[:, None])]
    first[each, simplices.tag] = second[each, simplices.tag] = middle
    child = simplices._replace(tag=np.where(simplices.tag > 1, simplices.tag - 1, dim))
    return _joined([child._replace(vertices=half) for half in (first, second)]), row_hashes(middle)


def _conforming(simplices: _Tagged, made: np.ndarray) -> _Tagged:
    """Bisect until no vertex hangs in the middle of an edge."""
    a, b = edge_pairs(simplices.vertices.shape[1])

    def middles(part: _Tagged) -> np.ndarray:
        return row_hashes((part.vertices[:, a] + part.vertices[:, b]) // 2)

    key = middles(simplices)
    hanging: Any = (lookup(made, key) >= 0).any(axis=1)
    while hanging.any():
        children, new = _bisect(simplices.take(hanging))
        new = np.unique(new[lookup(made, new) < 0])
        made = np.insert(made, np.searchsorted(made, new), new)
        simplices = _joined([simplices.take(~hanging), children])
        key, new_key = key[~hanging], middles(children)
        found = lookup(new, key), lookup(made, new_key)
        hanging = (np.concatenate(found) >= 0).any(axis=1)
        key = np.concatenate([key, new_key])
    return simplices
