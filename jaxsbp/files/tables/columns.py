"""Choose the coordinate columns of a table or an array."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxsbp.errors import InputError, warn
from jaxsbp.files.options import Columns
from jaxsbp.files.tables.axes import axis_columns, axis_of, names_axes, names_index

# Up to three nodes, such as a triangle's corners, have x = 0, 1, 2 by chance.
_MIN_INDEXED_NODES = 4
# Values repeat if at most this share of them are distinct.
_MAX_DISTINCT_FRACTION = 0.75
# A cloud in layers has at least this many, no more than this many spacings apart or closer.
_MIN_LAYERS, _LAYER_RATIO = 4, 3.0
# From this many nodes on, a column that differs between neighbours in the plane by under this
# share of its difference between any two nodes is a function of the other two.
_MIN_SMOOTH_NODES, _SMOOTHNESS_RATIO = 30, 0.3


def requested_columns(columns: Columns, names: Sequence[str] | None, width: int) -> list[int]:
    """The positions of the columns that the caller gives by name or by position."""
    chosen = [_position(column, names, width) for column in columns]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"columns={tuple(columns)} repeats a column. Give each one once.")
    return chosen


def named_columns(names: Sequence[str] | None) -> list[int] | None:
    """The positions of the columns named x, y and z, if there are any."""
    return axis_columns(names) if names and names_axes(names) else None


def inferred_columns(
    values: Mapping[int, NDArray[np.float64]], names: Sequence[str] | None, *, xyz: bool = False
) -> list[int]:
    """The coordinates among numeric columns that are not named x and y.

    With `xyz`, the format says that anything after three coordinates is an attribute.
    """
    kept = [column for column in values if not (names and names_index(names[column]))]
    if len(kept) > 2 and len(kept) == len(values):
        for end in (kept[0], kept[-1]):
            if (end == kept[0] or not xyz) and _is_index(end, values):
                kept.remove(end)
                break
    if len(kept) < 2:
        raise InputError(
            "Nodes need two or three columns of coordinates, and "
            f"{len(kept)} {'was' if len(kept) == 1 else 'were'} found. Write one node a row."
        )
    if len(kept) == 2 or xyz or (len(kept) == 3 and (values[kept[2]] == values[kept[2]][0]).all()):
        return kept[:3]
    if len(kept) == 3 and not names:
        _check_three(kept, np.column_stack([values[column] for column in kept]))
        return kept
    found = [names[column] for column in kept[:10]] if names else f"{len(kept)} columns"
    raise InputError(
        f"It is not clear which of {found} are coordinates. "
        f"Pass columns={tuple(kept[:2])} or columns={tuple(kept[:3])}, for example."
    )


def _check_three(columns: list[int], nodes: NDArray[np.float64]) -> None:
    """Refuse a first or last column of labels, and warn of a last one that holds a field."""
    if not (np.abs(nodes) < np.finfo(np.float32).max).all():
        return
    for end in (2, 0):
        if _is_label(nodes[:, end], np.delete(nodes, end, axis=1)):
            others = tuple(column for column in columns if column != columns[end])
            raise InputError(
                f"Column {columns[end]} repeats a few whole numbers, which may be flags or a "
                f"coordinate. Pass columns={others} or columns={tuple(columns)}."
            )
    plane, last = nodes[:, :2], nodes[:, 2]
    if len(nodes) < _MIN_SMOOTH_NODES or _repeats(plane) or not np.ptp(plane, axis=0).all():
        return
    # Mesh generators leave round-off in a z that is constant.
    if np.ptp(last) <= np.finfo(np.float32).eps * np.ptp(plane, axis=0).max():
        return
    neighbour = KDTree(plane).query(plane, 2)[1][:, 1]
    spread = np.abs(last - np.median(last)).mean()
    if np.abs(last - last[neighbour]).mean() < _SMOOTHNESS_RATIO * spread:
        warn(
            f"Column {columns[2]} is taken for z, but it is a function of the other two, so the "
            f"nodes fill no volume. If it holds values, pass columns={tuple(columns[:2])}, and "
            f"otherwise columns={tuple(columns)}."
        )


def _is_label(own: NDArray[np.float64], plane: NDArray[np.float64]) -> bool:
    """Whether a column sorts the nodes of one plane into kinds, and does not stack layers."""
    levels = np.unique(own)
    if len(levels) < 2 or len(own) <= _MIN_INDEXED_NODES or not (_is_whole(own) and _repeats(own)):
        return False
    if _repeats(plane):
        return False
    if len(levels) < _MIN_LAYERS:
        return True
    spacing = np.sqrt(np.ptp(plane, axis=0).prod() * len(levels) / len(own))
    layered = spacing / _LAYER_RATIO < np.median(np.diff(levels)) < spacing * _LAYER_RATIO
    return not (layered or _is_whole(plane))


def _repeats(values: NDArray[np.float64]) -> bool:
    return len(np.unique(values, axis=0)) <= _MAX_DISTINCT_FRACTION * len(values)


def _is_index(column: int, values: Mapping[int, NDArray[np.float64]]) -> bool:
    """Whether a column numbers the nodes. Raises if it could as well be a coordinate."""
    own = values[column]
    if len(own) < 2 or not _is_whole(own) or own.min() < 0 or len(np.unique(own)) < len(own):
        return False
    others = [other for other in values if other != column]
    stands_out = not all(_is_whole(values[other]) for other in others)
    steps = np.diff(own)
    if own[0] <= 1 and np.all(steps == 1):
        if len(own) >= _MIN_INDEXED_NODES:
            return True
    elif len(own) < _MIN_INDEXED_NODES or not (stands_out or np.all(steps > 0)):
        return False
    raise InputError(
        f"Column {column} holds distinct whole numbers, which may be node numbers or a coordinate. "
        f"Pass columns={tuple(others[:3])} or columns={tuple(values)[:3]}."
    )


def _is_whole(values: NDArray[np.float64]) -> bool:
    return bool(np.all(np.isfinite(values) & (values == np.floor(values))))


def _position(column: int | str, names: Sequence[str] | None, width: int) -> int:
    if not isinstance(column, str):
        if not -width <= column < width:
            raise InputError(f"There is no column {column}. Choose from 0 to {width - 1}.")
        return int(column) % width
    if not names:
        raise InputError(f"No header names a column {column!r}. Give positions, counted from 0.")
    wanted = column.strip()
    matches = (
        [i for i, name in enumerate(names) if name == wanted]
        or [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
        or [i for i, name in enumerate(names) if axis_of(name) == wanted.casefold()]
    )
    if len(matches) != 1:
        raise InputError(
            f"{len(matches) or 'No'} columns are named {column!r}. "
            f"Choose from {list(names[:20])}, or give positions, counted from 0."
        )
    return matches[0]
