"""The least padded sizes of a plan's arrays."""

from typing import NamedTuple

from jaxsbp.core.padding import padded_size

# Every cloud below this size shares one set of kernels.
MIN_PADDED_NODES = 512
# All outlines with up to this many points between them do too. A table of an airfoil has fewer.
MIN_PADDED_SPANS = 512
# Up to this size a build takes less time than its compilation. Only padding depends on it.
MAX_OVERALLOCATED_NODES = 16384
# Cells for each node that a large cloud is given room for, if it is to be planned many times.
SPARE_CELLS = 1.4
# The nodes of a part are a multiple of this, so that no block or patch of a matrix straddles two.
PART_MULTIPLE = 64


class MinimumSizes(NamedTuple):
    """Sizes with room to spare for a typical cloud, so that its node count alone picks the kernels.

    A large cloud runs for longer than it compiles, and gets spare room only on request.
    `nodes` counts those of all parts, and the rest are for each.
    """

    nodes: int
    cells: int
    links: int
    faces: int
    vertices: int
    boundary: int
    overallocate: bool

    @staticmethod
    def of(count: int, dim: int, spare: bool = False, parts: int = 1) -> "MinimumSizes":
        nodes = padded_size(count, MIN_PADDED_NODES)
        overallocate = nodes <= MAX_OVERALLOCATED_NODES and parts == 1
        if parts > 1:
            # The ladder's padding would leave the last parts with no nodes.
            nodes, spare = count + -count % (parts * PART_MULTIPLE), False
        cells = (
            nodes
            if overallocate
            else padded_size(SPARE_CELLS * count)
            if spare
            else MIN_PADDED_NODES
        )
        faces = 4 * cells
        boundary = padded_size(8 * cells ** (1 - 1 / dim), 128)
        return MinimumSizes(
            nodes, cells, faces, faces, 2 ** (dim - 1) * faces, boundary, overallocate or spare
        )


def stepped(needed: int, usual: float) -> int:
    """The usual size as a multiple of 8, grown by halves until it holds what is needed."""
    size = 8 * -int(-usual // 8)
    return size if size >= needed else stepped(needed, 1.5 * size)
