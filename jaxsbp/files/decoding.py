"""From bytes to numbered lines of text."""

import codecs
import re

from jaxsbp.errors import InputError
from jaxsbp.files import limits

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A typographic space separates fields unless it groups the thousands of a number.
_WIDE_SPACE = re.compile(r"(?<![0-9])[\xa0\u2009\u202f]|[\xa0\u2009\u202f](?![0-9]{3}(?![0-9]))")


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text of a file, with every line ended by a line feed."""
    chosen = encoding or _marked_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(
            f"{encoding!r} is not a text encoding. Pass one such as encoding='cp1252'."
        ) from None
    except ValueError:
        if chosen:
            raise InputError(
                f"The file is not valid {chosen} text. Export it again, or pass its encoding=."
            ) from None
        # Code pages agree on ASCII, so a wrong guess can spoil a name but not a number.
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        raise InputError(
            "The file is binary, or text in an unknown encoding. "
            "Save it as CSV or .npy, or pass encoding=."
        )
    return re.sub("\r{1,2}\n|\r", "\n", text)


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not blank, each with its number as an editor shows it."""
    if text.count("\n") > limits.MAX_LINES:
        raise InputError(f"The file has more than {limits.MAX_LINES:,} lines. Thin the cloud.")
    if not text.isascii():
        text = _WIDE_SPACE.sub(" ", text).replace("\u2212", "-").replace("\u200b", "")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for number, line in lines:
        if len(line) > limits.MAX_LINE_LENGTH:
            raise InputError(
                f"Line {number} has more than {limits.MAX_LINE_LENGTH:,} characters. "
                "Write one node a line."
            )
    return lines


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of ASCII text.
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
