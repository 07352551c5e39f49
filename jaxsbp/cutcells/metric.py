"""The local metric in which a mildly stretched cloud looks even."""

import numpy as np
from jaxtyping import Float

from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.graph import NeighbourGraph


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


def local_metric(
    tensors: Float[np.ndarray, "nodes dim dim"], graph: NeighbourGraph
) -> Float[np.ndarray, "nodes dim dim"]:
    """G ≥ I, which lengthens the directions in which each node's closest neighbours lie."""
    (count, dim), weights = tensors.shape[:2], np.sqrt(_taper(graph.distance))
    tensor = graph.smoothed(tensors.reshape(count, -1), weights, TUNING.metric_smoothing_rounds)
    tensor = (
        tensor.reshape(count, dim, dim)
        / np.einsum("nii->n", tensor.reshape(-1, dim, dim))[:, None, None]
    )
    metric = np.tile(np.eye(dim), (count, 1, 1))
    uneven = np.linalg.norm(dim * tensor - np.eye(dim), axis=(1, 2)) > TUNING.metric_noise / 2
    values, axes = np.linalg.eigh(tensor[uneven])
    ratios = np.log(np.maximum(values, 1e-9) / np.maximum(values[:, :1], 1e-9))
    factors = np.exp(TUNING.metric_exponent * np.maximum(ratios - TUNING.metric_noise, 0)).clip(
        1, TUNING.max_metric_aspect
    )
    metric[uneven] += axes * (factors[:, None] - 1) @ axes.swapaxes(1, 2)
    return metric
