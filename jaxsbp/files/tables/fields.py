"""From a line of text to its fields."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from jaxsbp.core.tuning import TUNING
from jaxsbp.files.numerals import is_number

# In order of preference. A space stands for any run of spaces and tabs.
SEPARATORS = (";", "\t", "|", ",", " ")

# Spreadsheet errors and hexadecimal colours start with "#" and are values.
_MARKER = r"(?:#(?!N/A|DIV/0!|[A-Z]{3,5}[!?]|[0-9A-Fa-f]{6}\b)|[%!]|//)"
_COMMENT_LINE = re.compile(rf'\s*"?{_MARKER}[#%!/]*')
_QUOTE_OR_COMMENT = re.compile(rf'"[^"]*"|(?<=[ \t])({_MARKER})')
_SPACED_FIELD = re.compile(r'"([^"]*)"|([^ \t]+)')
_BRACKETED = re.compile(r"\s*[(\[{]+([^()\[\]{}]*)[)\]}]+[,;]?\s*")


def comment_text(line: str) -> str | None:
    """What a comment line says, or None if the line is not a comment."""
    marker = _COMMENT_LINE.match(line)
    return line[marker.end() :] if marker else None


def bare_line(line: str) -> str:
    """The line without a trailing comment, and without brackets round the whole of it."""
    if "#" in line or "%" in line or "!" in line or "//" in line:
        for match in _QUOTE_OR_COMMENT.finditer(line):
            if match[1]:
                line = line[: match.start()]
                break
    bracketed = _BRACKETED.fullmatch(line)
    return bracketed[1] if bracketed else line


def cells(line: str, separator: str) -> list[str]:
    """The pieces of a line between separators that are outside quotes."""
    if separator == " ":
        return [quoted or plain for quoted, plain in _SPACED_FIELD.findall(line)]
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line, less any empty ones at its end."""
    fields = [cell.strip().strip("'") for cell in cells(line, separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def sample(lines: Sequence[str]) -> Sequence[str]:
    """Lines spread evenly through the file, the last among them."""
    return lines[:: -(len(lines) // TUNING.separator_sample_lines + 1)]


def typical_row(lines: Sequence[str], separator: str) -> tuple[tuple[bool, ...], int]:
    """Which fields are numbers in the commonest kind of row, and how many lines are alike."""
    return _commonest(tuple(map(is_number, split(line, separator))) for line in lines)


def _commonest(rows: Iterable[tuple[bool, ...]]) -> tuple[tuple[bool, ...], int]:
    kinds = Counter(rows)
    return max(kinds.items(), key=lambda item: (any(item[0]), item[1], sum(item[0])))


def detect_separator(lines: Sequence[str]) -> str:
    """The separator that yields the most numbers in like rows, then the least other text."""

    def score(separator: str) -> tuple[int, int]:
        rows = [split(line, separator) for line in lines]
        kinds = [tuple(map(is_number, row)) for row in rows]
        kind, count = _commonest(kinds)
        leftovers = sum(len(row) - row.count("") for row in rows) - sum(map(sum, kinds))
        return count * sum(kind), -leftovers

    def keeps_empty_cells(separator: str) -> bool:
        return len({line.count(separator) for line in lines if separator in line}) == 1

    # Those that appear nowhere all score alike, so the first stands for them.
    text = "".join(lines)
    absent = [separator for separator in SEPARATORS if separator not in text + " "]
    best = max((s for s in SEPARATORS if s not in absent[1:]), key=score)
    # Runs of blanks would close up the empty cells of a table with a fixed number of tabs.
    if best == " " and keeps_empty_cells("\t"):
        rows = [line for line in lines if any(map(is_number, split(line, " ")))]
        if all([f for f in split(row, "\t") if f] == split(row, " ") for row in rows):
            return "\t"
    return best
