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
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"The contents take {size:,} bytes and the limit is {MAX_FILE_BYTES:,}. "
            "Save the coordinates alone, or fewer nodes."
        )


def check_node_count(count: int) -> None:
    """Refuse a cloud that is empty or has more than `MAX_NODES`."""
    if count < 1:
        raise InputError("The file holds no nodes. Export it again, with one node a row.")
    if count > MAX_NODES:
        raise InputError(
            f"The file holds {count:,} nodes and the limit is {MAX_NODES:,}. Thin the cloud."
        )


def check_outline_count(count: int) -> None:
    """Refuse an outline of more than `MAX_OUTLINE_POINTS`."""
    if count > MAX_OUTLINE_POINTS:
        raise InputError(
            f"The outline has {count:,} points and the limit is {MAX_OUTLINE_POINTS:,}. Thin it."
        )


def check_triangle_count(count: int) -> None:
    """Refuse a surface of more than `MAX_TRIANGLES`."""
    if count > MAX_TRIANGLES:
        raise InputError(
            f"The surface has {count:,} facets and the limit is {MAX_TRIANGLES:,}. Decimate it."
        )
