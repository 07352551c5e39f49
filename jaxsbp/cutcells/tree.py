"""The binary tree, quadtree or octree whose leaves become cells."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.part import end_to_end
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.grid import BITS, Grid, root_grid
from jaxsbp.cutcells.sampling import operand_signs
from jaxsbp.errors import InputError
from jaxsbp.geometry.formula import evaluate
from jaxsbp.geometry.host import HostGeometry

# Leaves stop well short of one integer unit.
MAX_LEVEL = 36
# The most cut cells that a small `cut_size` may ask for.
MAX_CUT_CELLS = 1_000_000
# Two leaves of this share of a period are nearer to each other than to their images.
MAX_PERIOD_SHARE = 0.2


def unit_corners(dim: int) -> Int[np.ndarray, "corners dim"]:
    return np.array(list(itertools.product((0, 1), repeat=dim)), int).reshape(2**dim, dim)


@dataclass(frozen=True)
class Tree:
    """All boxes, level by level, and the leaves: those that may hold part of the domain.

    `signs` is 0 for an operand that may cut a leaf. -1 stands for no child or no leaf.
    """

    grid: Grid
    first_child: Int[np.ndarray, " boxes"]
    leaf: Int[np.ndarray, " boxes"]
    centres: Float[np.ndarray, "boxes dim"]
    corner: Int[np.ndarray, "leaves dim"]
    level: Int[np.ndarray, " leaves"]
    signs: Int[np.ndarray, "leaves operands"]
    cut: np.ndarray

    @property
    def side(self) -> Int[np.ndarray, "leaves 1"]:
        return (1 << (BITS - self.level))[:, None]

    @property
    def middles(self) -> Float[np.ndarray, "leaves dim"]:
        return self.centres[self.leaf >= 0]

    @cached_property
    def widths(self) -> Float[np.ndarray, "leaves dim"]:
        return self.grid.offsets(self.corner + self.side) - self.grid.offsets(self.corner)

    def find_box(self, integers: Int[np.ndarray, "points dim"]) -> Int[np.ndarray, " points"]:
        """The undivided box that holds each point."""
        box = np.ravel_multi_index(tuple(integers.T >> BITS), tuple(self.grid.roots))
        rest, level = np.arange(len(box)), 0
        while len(rest := rest[self.first_child[box[rest]] >= 0]):
            box[rest] = self.first_child[box[rest]] + _child(integers[rest], level)
            level += 1
        return box

    def find(self, integers: Int[np.ndarray, "points dim"]) -> Int[np.ndarray, " points"]:
        """The leaf that holds each point, or -1."""
        within = np.clip(integers, 0, (self.grid.roots << BITS) - 1)
        return np.where((within == integers).all(axis=1), self.leaf[self.find_box(within)], -1)

    def faces(self, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The leaves below and above the faces that these list, and the leaf and side of each.

        A face is listed by its smaller leaf, or by the lower of two equal ones, unless both are
        cut. Side 2k + 1 is the upper one along axis k, and side 2k the lower.
        """
        corner, level, found = self.corner[leaves], self.level[leaves], []
        for axis, upward in itertools.product(range(corner.shape[1]), (0, 1)):
            step = np.eye(corner.shape[1], dtype=int)[axis]
            other = self.find(corner + step * (1 << (BITS - level[:, None]) if upward else -1))
            listed = (self.level[other] < level + upward) & ~(self.cut[leaves] & self.cut[other])
            leaf, other = (a[listed & (other >= 0)].astype(np.int32) for a in (leaves, other))
            sides = np.column_stack([leaf, np.full_like(leaf, 2 * axis + upward)])
            found.append((leaf, other, sides) if upward else (other, leaf, sides))
        return end_to_end(found)

    def face_corners(
        self, leaf: Int[np.ndarray, " faces"], side: Int[np.ndarray, " faces"]
    ) -> Float[np.ndarray, "faces corners dim"]:
        """The corners of these sides, in the order that turns their normals upward."""
        dim, steps = self.corner.shape[1], []
        for axis, upward in itertools.product(range(dim), (0, 1)):
            axes = np.roll(np.eye(dim, dtype=int), -axis, axis=0)
            along = unit_corners(dim - 1) @ axes[1:] + upward * axes[0]
            steps.append(along[::-1] if dim == 2 and axis == 1 else along)
        lengths = np.array(steps)[side] << (BITS - self.level[leaf, None, None])
        return self.grid.offsets(self.corner[leaf, None] + lengths)


def grow_tree(
    geometry: HostGeometry, cloud: Cloud, *, one_node: bool, cut_size: float | None
) -> Tree:
    """Split leaves to the local node spacing or, as in the paper, to one node each."""
    dim, grid = geometry.dim, root_grid(geometry, cloud, one_node)
    corner = np.indices(tuple(grid.roots)).reshape(dim, -1).T << BITS
    signs = np.zeros((len(corner), geometry.operands), np.int8)
    nodes = grid.integers(cloud.points)
    node, parts, boxes = np.arange(len(nodes)), [], []
    box = np.ravel_multi_index(tuple(nodes.T >> BITS), tuple(grid.roots))
    pattern = np.vstack([np.full(dim, 0.5), unit_corners(dim)])
    for level in range(MAX_LEVEL + 1):
        side = 1 << (BITS - level)
        low, high = grid.offsets(corner), grid.offsets(corner + side)
        cut = evaluate(geometry.formula, signs) == 0
        samples = low[cut, None] + pattern * (high - low)[cut, None]
        signs[cut] = operand_signs(geometry, samples, signs[cut])
        state, size = evaluate(geometry.formula, signs), (high - low).max(axis=1)
        excess = np.zeros(len(corner))
        excess[state >= 0] = cloud.team.by_rows(
            cloud.excess, (low + high)[state >= 0] / 2, (high - low)[state >= 0]
        )
        np.maximum.at(excess, box, cloud.across(node, (high - low)[box]) / cloud.spacing[node])
        split = excess > TUNING.max_leaf_width
        if one_node:
            split = (split & (state == 0)) | (np.bincount(box, minlength=len(corner)) > 1)
        if geometry.period is not None:
            split |= (high - low > MAX_PERIOD_SHARE * geometry.period)[:, geometry.period > 0].any(
                1
            )
        if cut_size is not None:
            split |= (state == 0) & (signs[:, 2 * dim :] == 0).any(axis=1) & (size > cut_size)
            if (split & (state == 0)).sum() > MAX_CUT_CELLS >> dim:
                raise InputError(f"cut_size={cut_size:g} makes too many cut cells. Raise it.")
        split &= (state >= 0) & (level < MAX_LEVEL)
        leaf = ~split & (state >= 0)
        parts.append((corner[leaf], np.full(leaf.sum(), level), signs[leaf], state[leaf] == 0))
        boxes.append((split, leaf, (low + high) / 2))
        if not split.any():
            break
        node, box = node[split[box]], box[split[box]]
        box = ((np.cumsum(split) - 1)[box] << dim) + _child(nodes[node], level)
        corner = (corner[split, None] + unit_corners(dim) * (side // 2)).reshape(-1, dim)
        signs = np.repeat(signs[split], 2**dim, axis=0)
    split, leaf, centres = map(np.concatenate, zip(*boxes, strict=True))
    first_child = np.where(split, grid.roots.prod() + ((np.cumsum(split) - 1) << dim), -1)
    numbers = np.where(leaf, np.cumsum(leaf) - 1, -1)
    return Tree(grid, first_child, numbers, centres, *map(np.concatenate, zip(*parts, strict=True)))


def _child(integers: np.ndarray, level: int) -> np.ndarray:
    return (integers >> (BITS - level - 1) & 1) @ (1 << np.arange(integers.shape[1])[::-1])
