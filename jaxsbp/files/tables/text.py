"""Coordinates from text in columns."""

import re

import numpy as np
from numpy.typing import NDArray

from jaxsbp.errors import InputError
from jaxsbp.files.decoding import numbered_lines
from jaxsbp.files.numerals import detect_decimal, is_number, resembles_number, to_float
from jaxsbp.files.options import ReaderOptions
from jaxsbp.files.tables.columns import inferred_columns, named_columns, requested_columns
from jaxsbp.files.tables.header import find_header
from jaxsbp.files.tables.rows import Table, find_table

# The rows that a spreadsheet adds below a table: a handful at most, with labels like these.
_SUMMARY_ROWS = 6
_SUMMARY = re.compile(
    r"((sub|grand )?totals?|sum|summe|gesamt|somme|suma|mean|average|avg|median|min|max|count):?",
    re.I,
)


def parse_text(text: str, options: ReaderOptions, *, xyz: bool = False) -> NDArray[np.float64]:
    """The coordinate columns of decoded text. `xyz` says that the first three are the ones."""
    columns, decimal, skip_lines = options.columns, options.decimal, options.skip_lines
    table = find_table([line for line in numbered_lines(text) if line[0] > (skip_lines or 0)])
    if skip_lines is None:
        _check_first_row(table)
    width = len(table.rows[0])
    names = find_header(table, [column for column in columns or () if isinstance(column, str)])
    chosen = requested_columns(columns, names, width) if columns else named_columns(names)
    candidates = chosen or [
        column for column in range(width) if any(resembles_number(r[column]) for r in table.rows)
    ]
    fields = {column: [row[column] for row in table.rows] for column in candidates}
    every = [field for column in candidates for field in fields[column]]
    mark, grouped = (decimal, True) if decimal else detect_decimal(every, table.separator)
    values = {
        column: np.array([to_float(field, mark, grouped=grouped) for field in fields[column]])
        for column in candidates
    }
    chosen = chosen or inferred_columns(values, names, xyz=xyz)
    _check_summaries(table)
    nodes = np.column_stack([values[column] for column in chosen])
    for row, axis in np.argwhere(~np.isfinite(nodes))[:1]:
        raise _bad_field(fields[chosen[axis]][row], table.line_numbers[row], chosen[axis], mark)
    return nodes


def _check_first_row(table: Table) -> None:
    """Refuse a first row of whole numbers that may describe the table instead of a node."""
    first, rest = table.rows[0], table.rows[1:]
    labels = [str(column) for column in range(len(first))]
    counts = [to_float(field, ".", grouped=False) for field in first]
    # Rows written the same way as the first make it one of them.
    if not rest or any(row[-1].lstrip("-").isdigit() for row in rest):
        return
    if first in (labels, ["", *labels[:-1]]):
        meaning = "column numbers"
    elif first[:2] in ([str(len(rest)), "2"], [str(len(rest)), "3"]):
        meaning = "the node count and dimension"
    elif len(counts) == 2 and sum(counts) == len(rest) and _exceed_rest(counts, rest):
        meaning = "the point counts of an airfoil's two surfaces"
    else:
        return
    number = table.line_numbers[0]
    raise InputError(
        f"Line {number} ({' '.join(first).strip()[:60]!r}) may hold {meaning}, or a node. "
        f"Pass skip_lines={number} to drop it, or skip_lines=0 to keep it."
    )


def _check_summaries(table: Table) -> None:
    """Refuse a closing row of totals, whose numbers would pass for a node."""
    last = zip(table.line_numbers[-_SUMMARY_ROWS:], table.rows[-_SUMMARY_ROWS:], strict=True)
    for number, row in last:
        for label in filter(_SUMMARY.fullmatch, row):
            if label not in table.rows[0]:
                raise InputError(
                    f"Line {number} is labelled {label!r}, so it may be a summary and not a node. "
                    "Start it with '#', or change the label."
                )


def _exceed_rest(counts: list[float], rest: list[list[str]]) -> bool:
    return all(to_float(f, ".", grouped=False) < min(counts) for row in rest for f in row)


def _bad_field(field: str, line_number: int, column: int, mark: str) -> InputError:
    where = f"Line {line_number}, column {column}"
    if not field:
        return InputError(f"{where} is empty. Fill it in, or start the line with '#'.")
    if is_number(field) and ("," if mark == "." else ".") in field:
        return InputError(
            f"{where}: {field[:40]!r} does not use the decimal mark {mark!r}. "
            "Use one mark throughout, and pass it as decimal=."
        )
    return InputError(
        f"{where}: {field[:40]!r} is not a finite number. Correct it, start the line with '#', "
        "or choose other columns with columns=."
    )
