"""The column names of a text table."""

import re
from collections.abc import Sequence

from jaxsbp.errors import InputError
from jaxsbp.files.tables import fields
from jaxsbp.files.tables.axes import are_quantities, axis_of, names_axes
from jaxsbp.files.tables.rows import Table

# As in "columns: x y" and Tecplot's 'VARIABLES = "X", "Y"'.
_LEAD_IN = re.compile(r"\A\s*(?:columns?|variables|fields|format)\s*[:=]", re.I)
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\w) (?=[(\[])")


def find_header(table: Table, wanted: Sequence[str] = ()) -> list[str] | None:
    """One name a column, from the nearest line above the rows that names the coordinates.

    `wanted` are the names that the caller asks for; without them, x and y are sought.
    """
    width = len(table.rows[0])
    sought = {name.strip().casefold() for name in wanted}
    other_names = None
    for number, line in reversed(table.preamble):
        comment = fields.comment_text(line)
        readings = [
            names
            for names in _readings(line, comment, table.separator)
            if names_axes(names) or (sought and sought <= set(map(str.casefold, names)))
        ]
        for names in readings:
            if width <= len(names) <= max(width, table.cell_count) and _fits(names, width):
                return names[:width]
            if len(names) == width - 1 and _starts_with_row_names(table):
                return ["", *names]
        if readings and comment is None and not _is_sentence(readings[0], line, width):
            raise InputError(
                f"The header on line {number} has {len(readings[0])} names but the rows have "
                f"{width} fields. Correct it, or pass skip_lines={number} and columns=."
            )
        if comment is None and table.separator != " ":
            names = fields.split(line, table.separator)
            if width <= len(names) <= max(width, table.cell_count):
                other_names = other_names or names[:width]
        else:
            # Here only their look tells names from the words of a title.
            names = _readings(line, comment, table.separator)[0]
            if len(names) == width and are_quantities(names):
                other_names = other_names or names
    return other_names


def _fits(names: list[str], width: int) -> bool:
    """Whether neither x nor y is among the names of empty columns."""
    return not {"x", "y"} & set(map(axis_of, names[width:]))


def _readings(line: str, comment: str | None, separator: str) -> list[list[str]]:
    text = _LEAD_IN.sub("", fields.bare_line(line) if comment is None else comment)
    text = _SPACE_BEFORE_UNIT.sub("", text) if separator == " " else text
    readings = [fields.split(text, mark) for mark in dict.fromkeys([separator, ",", " "])]
    # In "#,x,y" the comment marker is the name of the index column.
    if comment is not None:
        readings.append(fields.split(line, separator))
    return readings


def _starts_with_row_names(table: Table) -> bool:
    """R and pandas leave the column of row numbers without a name."""
    first = [row[0] for row in table.rows]
    return any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))


def _is_sentence(words: list[str], line: str, width: int) -> bool:
    """Whether a line that mentions x and y is a title, as "Nodes in x and y" is."""
    others = [word for word in words if axis_of(word) is None]
    return len(words) > width and len(others) > 1 and words == line.split()
