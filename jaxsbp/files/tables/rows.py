"""Find the rows of data in a text file, between its title and its closing notes."""

import re
from collections import Counter
from dataclasses import dataclass

from jaxsbp.errors import InputError
from jaxsbp.files import limits
from jaxsbp.files.numerals import is_missing, is_number, resembles_number
from jaxsbp.files.tables import fields

_WORD = re.compile(r"[^\W\d_]{2}")
# Model numbers, years and counts have several digits and no decimal mark.
_TITLE_NUMBER = re.compile(r"[0-9]{2,}")
_EXCEL_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.I)


@dataclass(frozen=True)
class Table:
    """Rows of unparsed fields, padded to one width, and the text above them.

    `cell_count` includes the cells at the end of a row that are empty throughout.
    """

    rows: list[list[str]]
    line_numbers: list[int]
    separator: str
    preamble: list[tuple[int, str]]
    cell_count: int


def find_table(lines: list[tuple[int, str]]) -> Table:
    """Split numbered lines into a table. A line that may be a damaged row stays a row."""
    content = [
        (number, fields.bare_line(line))
        for number, line in lines
        if fields.comment_text(line) is None
        and line.strip(' \t,;|"')
        and not _EXCEL_SEPARATOR.fullmatch(line)
    ]
    if not content:
        limits.check_node_count(0)
    sample = fields.sample([line for _, line in content])
    separator = fields.detect_separator(sample)
    kind, _ = fields.typical_row(sample, separator)
    if not any(kind):
        number, line = content[-1]
        raise InputError(
            f"No columns of numbers were found; line {number} is {line[:60]!r}. Write one node a "
            "line, with spaces, tabs, commas or semicolons between its coordinates."
        )

    def is_row(index: int) -> bool:
        return not _is_prose(fields.split(content[index][1], separator), kind)

    start = next(filter(is_row, range(len(content))))
    stop = 1 + next(filter(is_row, reversed(range(len(content)))))
    first = content[start][1].strip(' \t,;|"')
    if sum(kind) > 1 and stop - start > 1 and re.fullmatch("[0-9]{1,9}", first):
        count_line = content[start][0]
        start = next(filter(is_row, range(start + 1, stop)))
        if int(first) != stop - start:
            raise InputError(
                f"Line {count_line} announces {first} nodes but {stop - start} follow. Export "
                f"the file again or, if that line is no count, pass skip_lines={count_line}."
            )
    limits.check_node_count(stop - start)

    line_numbers = [number for number, _ in content[start:stop]]
    rows = [fields.split(line, separator) for _, line in content[start:stop]]
    width = max(map(len, rows))
    # Cells left empty at the end of a row keep their separators, so the columns stay aligned.
    cell_counts = Counter(len(fields.cells(line, separator)) for line in sample)
    cell_count = cell_counts.most_common(1)[0][0]
    for (number, line), row in zip(content[start:stop], rows, strict=True):
        if len(row) != len(kind) and len(fields.cells(line, separator)) != cell_count:
            remedy = f", or pass skip_lines={number}" if number == line_numbers[0] else ""
            raise InputError(
                f"Line {number} ({line.strip()[:60]!r}) has {len(row)} fields where other rows "
                f"have {len(kind)}. Correct it, or start it with '#'{remedy}."
            )
        row.extend([""] * (width - len(row)))
    preamble = [(number, line) for number, line in lines if number < line_numbers[0]]
    return Table(rows, line_numbers, separator, preamble, cell_count)


def _is_prose(row: list[str], kind: tuple[bool, ...]) -> bool:
    """Whether these fields are a title, a header or a note beside rows of the given kind."""
    if not any(map(resembles_number, row)):
        return True
    if all(map(resembles_number, row)):
        return False
    numeric = tuple(map(is_number, row))
    if any(numeric) and all(a == b for a, b in zip(numeric, kind, strict=False)):
        return False
    if not any(_WORD.search(field) and not is_missing(field) for field in row):
        return False
    if len(row) != len(kind):
        return True
    return not any(map(is_missing, row)) and all(
        _TITLE_NUMBER.fullmatch(field) for field in row if is_number(field)
    )
