"""The vertices of one part's cut leaves, and how the parts meet at those that they share.

A part numbers its vertices as it likes. Their keys follow from how they were made, and are the same
in every part, so keys decide whatever must not depend on the parts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int, UInt64

from jaxsbp.core.indexing import distinct, find, lookup
from jaxsbp.core.part import Part, end_to_end
from jaxsbp.geometry.host import Points

# Two parts' copies of a vertex agree to well within this share of its coordinates.
ROUND_OFF = 1e-9

# A pytree with a row for each simplex or face. Its first array holds their corners.
Rows = TypeVar("Rows")


class Vertices(NamedTuple):
    """Some may be unused, and then only their keys are sure to be right.

    Attributes:
        singular: Where a level set has no normal.
        combination: Beside a polyhedron, the joints of its shell and their weights.
        notes: Further arrays with a row for each vertex, which a stage sends along with it.
    """

    keys: UInt64[np.ndarray, " vertices"]
    points: Points
    singular: Bool[np.ndarray, " vertices"]
    combination: Any = None
    notes: Any = None

    @staticmethod
    def of(keys: np.ndarray, points: Points) -> "Vertices":
        return Vertices(keys, points, np.zeros(len(keys), bool))

    def take(self, rows: np.ndarray) -> "Vertices":
        return jax.tree.map(lambda column: column[rows], self)

    def updated(self, others: "Vertices") -> tuple["Vertices", Int[np.ndarray, " others"]]:
        """With the others in place of those that have their keys, or else added; and where."""
        row, number = find(others.keys, self.keys), np.full(len(others.keys), -1)
        number[row[row >= 0]] = np.flatnonzero(row >= 0)
        result = end_to_end([self, others.take(new := number < 0)])
        number[new] = len(self.keys) + np.arange(new.sum())
        for column, values in zip(*map(jax.tree.leaves, (result, others)), strict=True):
            column[number] = values
        return result, number


def near_other_parts(part: Part, own: Points) -> Callable[[Points], np.ndarray]:
    """A test for the points that lie within the bounds of another part's `own`."""
    bounds = part.gather((own.min(axis=0, initial=np.inf), own.max(axis=0, initial=-np.inf)))
    del bounds[part.index]

    def near(x: Points) -> np.ndarray:
        found = np.zeros(len(x), bool)
        for low, high in bounds:
            margin = ROUND_OFF * high.max(initial=0)
            found |= ((x >= low - margin) & (x <= high + margin)).all(axis=1)
        return found

    return near


def exchanged(
    part: Part, vertices: Vertices, rows: Rows, sent: Any, wanted: Callable[[Any], Any]
) -> tuple[Vertices, Rows]:
    """The rows, followed by those that other parts have `sent` and this one has `wanted`.

    `wanted` sees keys in place of corners.
    """
    if part.count == 1:
        return vertices, rows
    (corners, *columns), structure = jax.tree.flatten(rows)
    offered = [vertices.keys[corners[sent]], *(column[sent] for column in columns)]
    sender = np.full(len(offered[0]), part.index)
    theirs, offered, sender = part.joined((vertices.take(distinct(corners[sent])), offered, sender))
    kept = (sender != part.index) & wanted(jax.tree.unflatten(structure, offered))
    keys, inverse = np.unique(offered[0][kept], return_inverse=True)
    vertices, number = vertices.updated(theirs.take(find(theirs.keys, keys)))
    new = number[inverse].reshape(-1, corners.shape[1]), *(column[kept] for column in offered[1:])
    both = zip((corners, *columns), new, strict=True)
    return vertices, jax.tree.unflatten(structure, map(np.concatenate, both))


class Border:
    """Those of the `used` vertices that another part uses too."""

    def __init__(self, part: Part, vertices: Vertices, corners: np.ndarray) -> None:
        self.part, self.used = part, distinct(corners)
        x = vertices.points[self.used]
        near = self.used[near_other_parts(part, x)(x)]
        keys, counts = np.unique(part.joined(vertices.keys[near]), return_counts=True)
        self.shared = near[counts[lookup(keys, vertices.keys[near])] > 1]
        self.keys = vertices.keys[self.shared]

    def with_ghosts(self, vertices: Vertices, rows: Rows) -> tuple[Vertices, Rows]:
        """The rows, followed by all those of other parts that meet a used vertex."""

        def meeting(offered: Rows) -> Any:
            return (find(self.keys, jax.tree.leaves(offered)[0]) >= 0).any(axis=1)

        sent = np.isin(jax.tree.leaves(rows)[0], self.shared).any(axis=1)
        return exchanged(self.part, vertices, rows, sent, meeting)

    def combined(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Values at the vertices, with the least or the greatest of all parts at shared ones."""
        keys, offered = self.part.joined((self.keys, values[self.shared]))
        row = find(self.keys, keys)
        operation.at(values, self.shared[row[row >= 0]], offered[row >= 0])
        return values
