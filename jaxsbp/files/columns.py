"""Choose the coordinate columns of a table or an array."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxsbp.errors import InputError
from jaxsbp.files.axes import axis_columns, axis_of, names_axes, names_index

Columns = Sequence[int | str]

# Up to three nodes, such as a triangle's corners, have x = 0, 1, 2 by chance.
_FEWEST_INDEXED = 4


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
    if len(kept) == 2 or xyz or (len(kept) == 3 and not names):
        return kept[:3]
    found = [names[column] for column in kept[:10]] if names else f"{len(kept)} columns"
    raise InputError(
        f"It is not clear which of {found} are coordinates. "
        f"Pass columns={tuple(kept[:2])} or columns={tuple(kept[:3])}, for example."
    )


def _is_index(column: int, values: Mapping[int, NDArray[np.float64]]) -> bool:
    """Whether a column numbers the nodes. Raises if it could as well be a coordinate."""
    own = values[column]
    if len(own) < 2 or not _is_whole(own) or own.min() < 0 or len(np.unique(own)) < len(own):
        return False
    others = [other for other in values if other != column]
    stands_out = not all(_is_whole(values[other]) for other in others)
    steps = np.diff(own)
    if own[0] <= 1 and np.all(steps == 1):
        if len(own) >= _FEWEST_INDEXED:
            return True
    elif len(own) < _FEWEST_INDEXED or not (stands_out or np.all(steps > 0)):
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
