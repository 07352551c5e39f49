"""The least padded sizes of a plan's arrays."""

from typing import NamedTuple

from jaxsbp.core.padding import rung

# Every cloud below this size shares one set of kernels.
FEWEST_NODES = 512
# Up to this size a build takes less time than its compilation.
ROOMY_NODES = 16384
# Cells for each node that a large cloud is given room for, if it is to be planned many times.
SPARE_CELLS = 1.4


class Floors(NamedTuple):
    """Sizes with room to spare for a typical cloud, so that its node count alone picks the kernels.

    A large cloud runs for longer than it compiles, and gets spare room only on request.
    """

    nodes: int
    cells: int
    links: int
    faces: int
    vertices: int
    boundary: int
    roomy: bool

    @staticmethod
    def of(count: int, dim: int, spare: bool = False) -> "Floors":
        nodes = rung(count, FEWEST_NODES)
        roomy = nodes <= ROOMY_NODES
        cells = nodes if roomy else rung(SPARE_CELLS * count) if spare else FEWEST_NODES
        faces = 4 * cells
        boundary = rung(8 * cells ** (1 - 1 / dim), 128)
        return Floors(nodes, cells, faces, faces, 2 ** (dim - 1) * faces, boundary, roomy or spare)


def stepped(needed: int, usual: float) -> int:
    """The usual size as a multiple of 8, grown by halves until it holds what is needed."""
    size = 8 * -int(-usual // 8)
    return size if size >= needed else stepped(needed, 1.5 * size)
