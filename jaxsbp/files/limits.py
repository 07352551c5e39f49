"""Limits on what a file may hold, checked before the expensive work."""

import stat
from pathlib import Path

from jaxsbp.errors import InputError

# Room for a mesh of a million nodes with its elements.
MAX_FILE_BYTES = 256 * 2**20
# Saved operators take up to 100 kB a node in 3D, and must fit in memory.
MAX_SAVED_BYTES = 128 * 2**30
# Well above the clouds on which operators are built, and still parsed in seconds.
MAX_NODES = 2_000_000
# A full-size table may be double spaced and still have comments.
MAX_LINES = 5_000_000
# Four hundred columns at full precision.
MAX_LINE_LENGTH = 10_000
# The outline of a mesh of two million nodes has a few thousand edges.
MAX_OUTLINE_POINTS = 100_000
# A detailed scan, and far more than the grid of a smooth fit can tell apart.
MAX_TRIANGLES = 2_000_000
# Areas are products of coordinates, and must not overflow.
MAX_COORDINATE = 1e100


def check_file(path: Path, max_bytes: int | None = None) -> None:
    """Refuse anything but a regular file of a usable size."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("This is not a regular file. Give the path of a saved file.")
    if status.st_size == 0:
        raise InputError("The file is empty. Export it again.")
    if max_bytes is None:
        check_size(status.st_size)
    elif status.st_size > max_bytes:
        raise InputError(f"The file has {status.st_size:,} bytes and the limit is {max_bytes:,}.")


def check_size(size: int) -> None:
    """Refuse contents, packed or unpacked, of more than `MAX_FILE_BYTES`."""
    remedy = "Save the coordinates alone, or fewer nodes"
    _check_count(size, MAX_FILE_BYTES, "The contents take {} bytes", remedy)


def check_node_count(count: int) -> None:
    """Refuse a cloud that is empty or has more than `MAX_NODES`."""
    if count < 1:
        raise InputError("The file holds no nodes. Export it again, with one node a row.")
    _check_count(count, MAX_NODES, "The file holds {} nodes", "Thin the cloud")


def check_outline_count(count: int) -> None:
    _check_count(count, MAX_OUTLINE_POINTS, "The outline has {} points", "Thin it")


def check_triangle_count(count: int) -> None:
    _check_count(count, MAX_TRIANGLES, "The surface has {} facets", "Decimate it")


def _check_count(count: int, limit: int, finding: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{finding.format(f'{count:,}')} and the limit is {limit:,}. {remedy}.")
