"""The cells of one part: its own, and the ghosts that lie across their faces."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxsbp.core.part import Part
from jaxsbp.cutcells.cells import TILE


class Share(NamedTuple):
    """A part numbers its `cells` in the order of the whole mesh, and takes them in whole tiles.

    A ghost has its stencil and its fit, which a link needs, but no volume. A link belongs to the
    part that owns its left cell.

    Attributes:
        part: Whose they are.
        cells: Their numbers in the whole mesh.
        own: Which of them are no ghosts.
    """

    part: Part
    cells: Int[np.ndarray, " cells"]
    own: Bool[np.ndarray, " cells"]

    @staticmethod
    def of(
        part: Part,
        anchors: Float[np.ndarray, "cells dim"],
        nodes: KDTree | None,
        size: int,
        links: tuple[np.ndarray, np.ndarray],
    ) -> "Share":
        """A tile goes to the part of its nearest node. `size` is their padded number."""
        cells = np.arange(len(anchors), dtype=np.int32)
        if nodes is None or part.count == 1:
            return Share(part, cells, np.ones(len(cells), bool))
        firsts = anchors[::TILE]
        nearest = part.joined(nodes.query(firsts[part.rows(len(firsts))])[1])
        own = nearest * part.count // size == part.index
        held, (left, right) = own.copy(), (end // TILE for end in links)
        held[left[own[right]]] = held[right[own[left]]] = True
        # A part with no cells of its own keeps one tile, so that its padding has cells to repeat.
        held[0] |= not held.any()
        cells = cells[held[cells // TILE]]
        return Share(part, cells, own[cells // TILE])

    def local(self, cells: np.ndarray) -> Int[np.ndarray, "..."]:
        """The part's numbers for cells that it has. A negative number stands for no cell."""
        if self.part.count == 1:
            return cells
        return np.where(cells < 0, cells, np.searchsorted(self.cells, cells)).astype(np.int32)

    def owns(self, cells: np.ndarray) -> Bool[np.ndarray, "..."]:
        return np.isin(cells, self.cells[self.own], kind="table")

    def with_ghosts(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        """Arrays with a row for each own cell, with the rows of the ghosts from their owners."""
        if self.part.count == 1:
            return arrays
        own, ghosts = self.cells[self.own], self.cells[~self.own]
        sent = np.isin(own, self.part.joined(ghosts))
        cells, *rows = self.part.joined([a[sent] for a in (own, *arrays)])
        order = np.argsort(cells)
        wanted = order[np.searchsorted(cells[order], ghosts)]
        place = np.argsort(np.append(own, ghosts))
        return tuple(
            np.concatenate([a, b[wanted]])[place] for a, b in zip(arrays, rows, strict=True)
        )
