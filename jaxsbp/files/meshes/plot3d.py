"""The blocks of a Plot3D text file, which only their sizes tell from a table."""

import math
import re

import numpy as np

from jaxsbp.core.tuning import TUNING
from jaxsbp.errors import InputError
from jaxsbp.files.meshes.elements import Mesh, joined, structured
from jaxsbp.files.numerals import REPEAT, expanded, parse_row

# The lines of counts at the top.
_COUNTS = re.compile(r"(?:[ \t,]*(?:[1-9][0-9]{0,6}\b[ \t,]*)*\n)++")


def plot3d_mesh(text: str) -> Mesh | None:
    """All blocks as one mesh, or None if the counts at the top do not fit the numbers below."""
    if not (top := _COUNTS.match(text)) or not top[0].strip(" \t,\n"):
        return None
    counts = [int(word) for word in top[0].replace(",", " ").split()]
    words = text.replace(",", " ").split()
    total = len(words) + sum(int(count) - 1 for count, _ in REPEAT.findall(text))
    # The first line gives the number of blocks, or the size of the only one.
    first = len(top[0].strip(" \t,\n").split("\n")[0].replace(",", " ").split())
    layouts = [(1, counts[0], dim) for dim in (3, 2)] if first == 1 else [(0, 1, first)]
    for start, blocks, dim in layouts:
        if dim > 3 or len(counts) < (end := start + blocks * dim):
            continue
        shapes = [counts[k : k + dim] for k in range(start, end, dim)]
        if any(sum(n > 1 for n in shape) < 2 for shape in shapes):
            continue
        for fields in (dim, dim + 1):
            if end + fields * sum(map(math.prod, shapes)) == total:
                return _mesh(text, end, shapes, fields)
    return None


def _mesh(text: str, start: int, shapes: list[list[int]], fields: int) -> Mesh | None:
    """`fields` counts the coordinates, and any IBLANK."""
    lines = [line for line in enumerate(expanded(text).split("\n"), 1) if line[1].strip()]
    rows = [parse_row(*line, float, 0) for line in lines]
    numbers, dim = np.concatenate(rows)[start:], len(shapes[0])
    ends = np.cumsum([fields * math.prod(shape) for shape in shapes])[:-1]
    grids = [
        np.moveaxis(block.reshape(fields, *shape[::-1]), 0, -1)
        for block, shape in zip(np.split(numbers, ends), shapes, strict=True)
    ]
    header = int(np.searchsorted(np.cumsum([len(row) for row in rows]), start))
    tabular = {len(row) for row in rows[header + 1 :]} in ({fields}, {len(rows[header])})
    if tabular and not all(_is_grid(grid[..., :dim]) for grid in grids):
        if (numbers == np.floor(numbers)).all() or rows[0] == [len(rows) - 1]:
            return None
        last = lines[header][0]
        raise InputError(
            f"Line {last} may hold a node or the size of a grid, but the rest is no Plot3D grid. "
            f"Pass skip_lines={last} to drop that line, or skip_lines=0 to keep it."
        )
    if fields > dim and not all(grid[..., dim].all() for grid in grids):
        raise InputError("This Plot3D grid has blanked nodes. Export it without IBLANK.")
    return joined({f"block {k}": structured(grid[..., :dim]) for k, grid in enumerate(grids, 1)})


def _is_grid(grid: np.ndarray) -> bool:
    """Whether the grid lines run on, and do not jump about as those of a misread table do."""
    onward = []
    with np.errstate(all="ignore"):
        for axis in range(grid.ndim - 1):
            edges = np.diff(np.moveaxis(grid, axis, 0), axis=0)
            onward.append((np.vecdot(edges[:-1], edges[1:]) > 0).ravel())
    found = np.concatenate(onward)
    return bool(len(found) and found.mean() >= TUNING.min_grid_line_fraction)
