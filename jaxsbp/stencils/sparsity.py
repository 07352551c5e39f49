"""From the pairs of blocks that are coupled to the pattern in which a matrix is stored."""

import numpy as np
import scipy.sparse
from jax.sharding import Mesh

from jaxsbp.core.indexing import ranks
from jaxsbp.core.padding import padded, padded_size
from jaxsbp.core.shards import make_halo
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.linalg.sparse import STRIP, Pattern


def make_pattern(
    coupled: scipy.sparse.csr_array,
    order: np.ndarray,
    min_sizes: MinimumSizes,
    usual: int,
    devices: Mesh | None,
) -> tuple[Pattern, scipy.sparse.csr_array, np.ndarray]:
    """The pattern; one more than the slot of each block; and the slots on or above the diagonal.

    It has room for the `usual` number of strips in each row of blocks.
    """
    coupled.sort_indices()
    counts, rows = np.diff(coupled.indptr), coupled.shape[0]
    strips, row = -(-counts // STRIP), np.repeat(np.arange(rows), counts)
    # Every device gets as many strips, and its last row takes the empty ones.
    shares = strips.reshape(1 if devices is None else devices.size, -1)
    each = padded_size(shares.sum(axis=1).max() + 1, shares.shape[1] * usual)
    shares[:, -1] += each - shares.sum(axis=1)
    total, slot = strips.sum(), STRIP * (np.cumsum(strips) - strips)[row] + ranks(counts)
    slots = scipy.sparse.csr_array(
        (slot.astype(np.int32) + 1, coupled.indices, coupled.indptr), coupled.shape
    )
    columns, mirror = np.zeros(total * STRIP, np.int32), np.arange(total * STRIP, dtype=np.int32)
    columns[slot], mirror[slot] = coupled.indices, slots.T.tocsr().data - 1
    order = np.concatenate([order, np.arange(len(order), min_sizes.nodes)]).astype(np.int32)
    owners, columns = (
        np.repeat(np.arange(rows, dtype=np.int32), strips),
        columns.reshape(total, STRIP),
    )
    used = np.bincount(slot, minlength=len(mirror)).reshape(total, STRIP) > 0
    halo = None if devices is None else make_halo(owners, columns, used, devices)
    rank, diagonal = (
        np.argsort(order).astype(np.int32),
        slot[row == coupled.indices].astype(np.int32),
    )
    pattern = Pattern(order, rank, owners, columns, mirror, diagonal, halo)
    upper = slot[row <= coupled.indices].astype(np.int32)
    return pattern, slots, padded(upper, (len(mirror) + rows) // 2, len(mirror) - 1)
