"""A conforming triangulation of the cut leaves, fine enough to resolve every surface.

Leaves are split into Kuhn's simplices and refined by Maubach's bisection (SIAM J. Sci. Comput. 16,
1995), which keeps their shapes and ends with matching faces.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.indexing import lookup, row_hashes
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.cutcells.border import Border, Vertices, near_other_parts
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

    vertices: Vertices
    corners: Int[np.ndarray, "simplices corners"]
    leaf: Int[np.ndarray, " simplices"]
    signs: Int[np.ndarray, "simplices operands"]
    active: Bool[np.ndarray, "simplices operands"]

    @property
    def points(self) -> Float[np.ndarray, "vertices dim"]:
        return self.vertices.points

    def take(self, rows: np.ndarray | slice) -> "Simplices":
        return Simplices(self.vertices, *(field[rows] for field in self[1:]))

    def with_ghosts(self, border: Border) -> "Simplices":
        vertices, rows = border.with_ghosts(self.vertices, self[1:])
        return Simplices(vertices, *rows)

    def volumes(self) -> Float[np.ndarray, " simplices"]:
        x = self.points[self.corners]
        return np.linalg.det(x[:, 1:] - x[:, :1]) / math.factorial(x.shape[2])

    def oriented(self) -> "Simplices":
        corners, flipped = self.corners.copy(), self.volumes() < 0
        corners[flipped, :2] = corners[flipped, 1::-1]
        return self._replace(corners=corners)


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


def face_planes(x: Float[np.ndarray, "simplices corners dim"]) -> tuple[np.ndarray, np.ndarray]:
    """The inward unit normals of simplices' faces, and offsets such that depth = n · x - offset."""
    inward = [-((-1) ** k) * face_normals(np.delete(x, k, axis=1)) for k in range(x.shape[1])]
    normal = unit(np.stack(inward, axis=1))
    return normal, np.vecdot(normal, np.roll(x, -1, axis=1))


def triangulate(
    geometry: HostGeometry, tree: Tree, leaves: np.ndarray, size_field: SizeField, part: Part
) -> tuple[Simplices, Float[np.ndarray, "singular dim"], Float[np.ndarray, " singular"]]:
    """The simplices of one part's cut `leaves`, which conform with those of the others.

    Also the singular points there, which no bisection resolves, and their leaves' widths.
    """
    todo, done, singular = _kuhn(tree, leaves), [], []
    near = near_other_parts(
        part, tree.grid.offsets(todo.vertices[:, [0, -1]]).reshape(-1, geometry.dim)
    )
    made, first = [_ancestor_vertices(tree, leaves)], sum(part.gather(len(todo.tag)))
    budget, steep_budget = (
        MAX_BISECTIONS + MAX_BISECTIONS_EACH * first,
        MAX_STEEP_BISECTIONS + first,
    )
    while True:
        widths = tree.widths[todo.leaf].max(axis=1)
        samples = simplex_samples(tree.grid.offsets(todo.vertices))
        centres, size = samples[:, 0], radius(samples)
        todo = todo._replace(signs=operand_signs(geometry, samples, todo.signs))
        large = (evaluate(geometry.formula, todo.signs) == 0) & (size > size_field(centres))
        coarse, flat = unresolved(geometry, samples, todo.signs, widths)
        split = (coarse | large) & (size > min_radius(widths, geometry.zero))
        singular.append((centres[coarse & ~split], widths[coarse & ~split]))
        done.append(todo.take(~split))
        count, steep = np.sum(part.gather((split.sum(), (split & flat).sum())), axis=0)
        if not count:
            break
        if (steep_budget := steep_budget - steep) < 0 and (split & flat).any():
            raise too_steep(geometry, centres[split & flat][0])
        if (budget := budget - count) < count and split.any():
            raise InputError(
                f"The boundary cannot be resolved near {geometry.where(centres[split][0])}: "
                f"{count} places still need refining at width {2 * size[split].max():.1e}. "
                "A level set must be smooth there and cross zero with a slope. Write sharp edges "
                "with &, | and -."
            )
        todo, middles = _bisect(todo.take(split))
        made.append(middles)

    def announced(new: np.ndarray) -> np.ndarray:
        """The keys of the new vertices, and of those that other parts have made near this one."""
        keys = row_hashes(new)
        return np.union1d(keys, part.joined(keys[near(tree.grid.offsets(new))]))

    simplices = _conforming(end_to_end(done), announced(np.concatenate(made)), announced, part)
    flat = simplices.vertices.reshape(-1, geometry.dim)
    keys, first, corners = np.unique(row_hashes(flat), return_index=True, return_inverse=True)
    vertices = Vertices.of(keys, tree.grid.offsets(flat[first]))
    active = deciding(geometry.formula, simplices.signs)
    rows = corners.reshape(-1, geometry.dim + 1), simplices.leaf, simplices.signs, active
    places, widths = end_to_end(singular)
    return Simplices(vertices, *rows).oriented(), places, widths


def _kuhn(tree: Tree, leaf: np.ndarray) -> _Tagged:
    """Paths along each leaf's edges from its even corner, as bisection of its parent gives."""
    side, dim = tree.side[leaf], tree.corner.shape[1]
    odd = tree.corner[leaf] // side & 1
    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    paths = np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0), (0, 0)])
    start, step = tree.corner[leaf] + odd * side, (1 - 2 * odd) * side
    vertices = start[:, None, None] + step[:, None, None] * paths
    vertices, leaf = vertices.reshape(-1, dim + 1, dim), np.repeat(leaf, len(paths))
    return _Tagged(vertices, np.full(len(leaf), dim), leaf, tree.signs[leaf])


def _ancestor_vertices(tree: Tree, leaves: np.ndarray) -> Int[np.ndarray, "points dim"]:
    """The points that splitting the leaves' ancestors has made."""
    corner, level = tree.corner[leaves], tree.level[leaves]
    lattice = np.array(list(itertools.product(range(3), repeat=corner.shape[1])))
    made = [corner[:0]]
    for parent in range(level.max(initial=0)):
        boxes = corner[level > parent] >> (BITS - parent)
        boxes = boxes[np.unique(row_hashes(boxes), return_index=True)[1]]
        made.append((2 * boxes[:, None] + lattice).reshape(-1, boxes.shape[1]) << BITS - parent - 1)
    return np.concatenate(made)


def _bisect(simplices: _Tagged) -> tuple[_Tagged, np.ndarray]:
    """The halves of each simplex, and the new vertices."""
    count, corners, dim = simplices.vertices.shape
    each, slot = np.arange(count), np.arange(corners)
    middle = (simplices.vertices[:, 0] + simplices.vertices[each, simplices.tag]) // 2
    first = simplices.vertices.copy()
    second = simplices.vertices[each[:, None], slot + (slot < simplices.tag[:, None])]
    first[each, simplices.tag] = second[each, simplices.tag] = middle
    child = simplices._replace(tag=np.where(simplices.tag > 1, simplices.tag - 1, dim))
    return end_to_end([child._replace(vertices=half) for half in (first, second)]), middle


def _conforming(simplices: _Tagged, made: np.ndarray, announced: Callable, part: Part) -> _Tagged:
    """Bisect until no vertex hangs in the middle of an edge."""
    a, b = edge_pairs(simplices.vertices.shape[1])

    def middles(some: _Tagged) -> np.ndarray:
        return row_hashes((some.vertices[:, a] + some.vertices[:, b]) // 2)

    key = middles(simplices)
    hanging: Any = (lookup(made, key) >= 0).any(axis=1)
    while part.most(hanging.any()):
        children, new = _bisect(simplices.take(hanging))
        new = announced(new)
        new = new[lookup(made, new) < 0]
        made = np.insert(made, np.searchsorted(made, new), new)
        simplices = end_to_end([simplices.take(~hanging), children])
        key, new_key = key[~hanging], middles(children)
        found = lookup(new, key), lookup(made, new_key)
        hanging = (np.concatenate(found) >= 0).any(axis=1)
        key = np.concatenate([key, new_key])
    return simplices
