"""The local metric in which a mildly stretched cloud looks even."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.graph import NeighbourGraph


@dataclass(frozen=True)
class Metrics:
    """A metric at each of some places, as a `row` of a `table`. Most have the first, which is I."""

    table: Float[np.ndarray, "rows dim dim"]
    row: Int[np.ndarray, " places"]

    def __getitem__(self, places: np.ndarray | slice) -> Float[np.ndarray, "... dim dim"]:
        return self.table[self.row[places]]

    @property
    def stretched(self) -> Bool[np.ndarray, " places"]:
        return self.row > 0

    def at(self, places: np.ndarray) -> "Metrics":
        return Metrics(self.table, self.row[places])


def _taper(distance: Float[np.ndarray, "nodes near"]) -> Float[np.ndarray, "nodes near"]:
    """A node is its own first neighbour. Its last has weight zero, so ties do not matter."""
    return 1 + 1e-9 - (distance / distance[:, -1:]) ** 2


def direction_tensors(
    gaps: Float[np.ndarray, "nodes others dim"],
    distance: Float[np.ndarray, "nodes near"],
    spacing: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, "nodes dim dim"]:
    """Σ w rrᵀ over the directions r of the `gaps` to each node's neighbours."""
    rays = gaps / distance[:, 1:, None]
    weights = _taper(distance) * np.exp(-((distance / spacing[:, None]) ** 2).clip(0, 50))
    return (weights[:, 1:, None] * rays).swapaxes(1, 2) @ rays


def local_metric(tensors: Float[np.ndarray, "nodes dim dim"], graph: NeighbourGraph) -> Metrics:
    """G ≥ I, which lengthens the directions in which each node's closest neighbours lie."""
    (count, dim), weights = tensors.shape[:2], np.sqrt(_taper(graph.distance))
    tensor = graph.smoothed(tensors.reshape(count, -1), weights, TUNING.metric_smoothing_rounds)
    tensor = (
        tensor.reshape(count, dim, dim)
        / np.einsum("nii->n", tensor.reshape(-1, dim, dim))[:, None, None]
    )
    uneven = np.linalg.norm(dim * tensor - np.eye(dim), axis=(1, 2)) > TUNING.metric_noise / 2
    values, axes = np.linalg.eigh(tensor[uneven])
    ratios = np.log(np.maximum(values, 1e-9) / np.maximum(values[:, :1], 1e-9))
    factors = np.exp(TUNING.metric_exponent * np.maximum(ratios - TUNING.metric_noise, 0)).clip(
        1, TUNING.max_metric_aspect
    )
    kept = factors.max(axis=1) > 1
    uneven[np.flatnonzero(uneven)] = kept
    excess = (axes * (factors[:, None] - 1) @ axes.swapaxes(1, 2))[kept]
    table = np.eye(dim) + np.pad(excess, [(1, 0), (0, 0), (0, 0)])
    return Metrics(table, np.cumsum(uneven, dtype=np.int32) * uneven)
