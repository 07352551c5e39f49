"""From the pairs of blocks that are coupled to the pattern in which a matrix is stored."""

import numpy as np
import scipy.sparse

from jaxsbp.core.indexing import incidence, ranks
from jaxsbp.core.padding import padded
from jaxsbp.core.part import Part
from jaxsbp.cutcells.vertices import pair_keys
from jaxsbp.linalg.pattern import STRIP, Pattern

# The empty strips after those of other parts. So many keep the total a multiple of four.
LAST_STRIPS = 4


def make_pattern(
    coupled: scipy.sparse.csr_array, usual: int, part: Part
) -> tuple[Pattern, scipy.sparse.csr_array, np.ndarray]:
    """The pattern; one more than the slot of each block; and the slots on or above the diagonal.

    `coupled` is symmetric, and holds the blocks of the whole matrix that one part's cells add to.
    The pattern has room for the `usual` number of strips in each row of blocks, and no order yet.
    """
    each = coupled.shape[0] // part.count
    rows = np.arange(part.index * each, (part.index + 1) * each, dtype=np.int32)
    coupled = coupled + _from_others(coupled, rows, part)
    coupled.sort_indices()
    counts, column = np.diff(coupled.indptr), coupled.indices
    row = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    own, counts = slice(*coupled.indptr[[rows[0], rows[-1] + 1]]), counts[rows]

    # The last row takes the empty strips.
    strips, slot = -(-counts // STRIP), np.zeros(len(row), np.int32)
    slot[own] = STRIP * (np.cumsum(strips) - strips).repeat(counts) + ranks(counts)
    total, foreign = part.padded_size(strips.sum() + 1, each * usual), None
    if part.devices is not None:
        keys, others = pair_keys(row, column), np.r_[: own.start, own.stop : len(row)]
        foreign, slot[others] = part.halo(
            row[others] // each,
            keys[others],
            lambda wanted: slot[np.searchsorted(keys, wanted)],
            STRIP * total,
            idle=STRIP * total - 1,
        )
        total = foreign.end // STRIP + LAST_STRIPS
    strips[-1] += total - strips.sum()

    slots = scipy.sparse.csr_array((slot + 1, column, coupled.indptr), coupled.shape)
    columns, mirror = np.zeros(total * STRIP, np.int32), np.arange(total * STRIP, dtype=np.int32)
    halo, columns[slot[own]] = part.numbered(column[own], each)
    mirror[slot] = slots.T.tocsr().data - 1
    owners, diagonal = np.repeat(rows - rows[0], strips), slot[own][(row == column)[own]]
    arrays = owners, columns.reshape(total, STRIP), mirror, diagonal
    pattern, upper = Pattern(None, None, *arrays, foreign, halo=halo), slot[row <= column]
    room = part.most(max((len(mirror) + each) // 2, len(upper)))
    return pattern, slots, padded(upper, room, len(mirror) - 1)


def _from_others(
    coupled: scipy.sparse.csr_array, rows: np.ndarray, part: Part
) -> scipy.sparse.csr_array:
    """The diagonal of a part's rows, and what the others add to those rows, with its transpose."""
    row, column = rows, rows
    if part.count > 1:
        i, j = coupled.nonzero()
        i, j = part.joined([index[(i < rows[0]) | (i > rows[-1])] for index in (i, j)])
        i, j = (index[(i >= rows[0]) & (i <= rows[-1])] for index in (i, j))
        row, column = np.concatenate([rows, i, j]), np.concatenate([rows, j, i])
    return incidence(row, column, coupled.shape)
