"""The local metric in which a stretched cloud looks even."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

# Rounds of averaging over neighbours, which leave the mean of some fifty nodes.
ROUNDS = 4
# The logarithm of a ratio of eigenvalues that jitter, or a wall, gives to an even cloud.
NOISE = 0.35
# From such a logarithm, less the noise, to that of the aspect ratio of a jittered lattice.
GAIN = 0.8
# A more slender stencil would not follow a curved layer, and would be slow to search for.
MOST_ASPECT = 4.0


def local_metric(
    points: Float[np.ndarray, "nodes dim"],
    neighbours: Int[np.ndarray, "nodes near"],
    distance: Float[np.ndarray, "nodes near"],
    spacing: Float[np.ndarray, " nodes"],
) -> Float[np.ndarray, "nodes dim dim"]:
    """G ≥ I, which lengthens the directions in which each node's closest neighbours lie.

    A node is its own first neighbour. Its last has weight zero, so ties do not matter.
    """
    (count, dim), near = points.shape, neighbours.shape[1]
    taper = 1 + 1e-9 - (distance / distance[:, -1:]) ** 2
    rays = (points[neighbours[:, 1:]] - points[:, None]) / distance[:, 1:, None]
    weights = (taper * np.exp(-((distance / spacing[:, None]) ** 2).clip(0, 50)))[:, 1:, None]
    tensor = ((weights * rays).swapaxes(1, 2) @ rays).reshape(count, -1)
    mean = scipy.sparse.csr_array(
        (np.sqrt(taper).ravel(), neighbours.ravel(), near * np.arange(count + 1)), (count, count)
    )
    for _ in range(ROUNDS):
        tensor = mean @ tensor
    tensor = (
        tensor.reshape(count, dim, dim)
        / np.einsum("nii->n", tensor.reshape(-1, dim, dim))[:, None, None]
    )
    metric = np.tile(np.eye(dim), (count, 1, 1))
    uneven = np.linalg.norm(dim * tensor - np.eye(dim), axis=(1, 2)) > NOISE / 2
    values, axes = np.linalg.eigh(tensor[uneven])
    ratios = np.log(np.maximum(values, 1e-9) / np.maximum(values[:, :1], 1e-9))
    factors = np.exp(GAIN * np.maximum(ratios - NOISE, 0)).clip(1, MOST_ASPECT)
    metric[uneven] += axes * (factors[:, None] - 1) @ axes.swapaxes(1, 2)
    return metric
