"""The local metric in which a mildly stretched cloud looks even."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxsbp.core.tuning import TUNING


def local_metric(
    gaps: Float[np.ndarray, "nodes others dim"],
    neighbours: Int[np.ndarray, "nodes near"],
    distance: Float[np.ndarray, "nodes near"],
    spacing: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, "nodes dim dim"]:
    """G ≥ I, which lengthens the directions in which each node's closest neighbours lie.

    A node is its own first neighbour, and `gaps` lead to the others. Its last has weight zero, so
    ties do not matter.
    """
    (count, near), dim = neighbours.shape, gaps.shape[2]
    taper = 1 + 1e-9 - (distance / distance[:, -1:]) ** 2
    rays = gaps / distance[:, 1:, None]
    weights = (taper * np.exp(-((distance / spacing[:, None]) ** 2).clip(0, 50)))[:, 1:, None]
    tensor = ((weights * rays).swapaxes(1, 2) @ rays).reshape(count, -1)
    mean = scipy.sparse.csr_array(
        (np.sqrt(taper).ravel(), neighbours.ravel(), near * np.arange(count + 1)), (count, count)
    )
    for _ in range(TUNING.metric_smoothing_rounds):
        tensor = mean @ tensor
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
