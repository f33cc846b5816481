"""Delimited text, in any encoding."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator

from p2d_bms.errors import InputError
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.formats.blocks import Block
from p2d_bms.logs.formats.table import Row

SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
MAX_LINE = 1 << 20  # the most characters in a line
_BLOCK = (
    1 << 19
)  # characters that are split at a time; fewer than `MAX_LINE`, so only a block's last line can exceed that
_BLANKS = {"  ": re.compile(r"\s{2,}"), " ": re.compile(r"(?<![\s/])\s+(?![\s\[(/])")}

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# What is not UTF-8 is most often a degree or micro sign from Windows. Digits are the same in every code page.
codecs.register_error("p2d_bms.windows", _as_windows_text)


def _encoding(start: bytes) -> str:
    if marked := next((name for bom, name in _BOMS.items() if start.startswith(bom)), None):
        return marked
    if start.count(0) > len(start) / 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def rows(source: Unpacked, separator: str) -> Iterator[Row]:
    with source.open() as file:
        lines = io.TextIOWrapper(file, _encoding(source.start), "p2d_bms.windows")
        while line := lines.readline(MAX_LINE + 1):
            _check_length(line)
            yield split(line, separator)


def blocks(source: Unpacked, separator: str) -> Iterator[Block]:
    """Yield the same lines as `rows`, many at a time."""
    with source.open() as file:
        lines = io.TextIOWrapper(file, _encoding(source.start), "p2d_bms.windows")
        while text := lines.read(_BLOCK):
            begun = text[text.rfind("\n") + 1 :]
            rest = lines.readline(MAX_LINE + 1 - len(begun)) if begun else ""
            _check_length(begun + rest)
            yield Block(text + (rest + "\n" * (bool(begun) and not rest.endswith("\n"))), separator)


def _check_length(line: str) -> None:
    if len(line) > MAX_LINE and line.strip("\0"):  # a logger that lost its power may leave zeros at the end
        raise InputError(f"it has a line of over {MAX_LINE} characters, which is the limit; is it a table?")


def split(line: str, separator: str) -> Row:
    line = line.rstrip("\n").replace("\0", "")
    if separator in _BLANKS:
        return _BLANKS[separator].split(line.strip())
    if '"' not in line:
        return line.split(separator)
    row = _unquoted(line, separator)
    # A spreadsheet that took each line for one cell has put it in quotes.
    return _unquoted(row[0], separator) if len(row) == 1 and row[0] != line else row


def _unquoted(line: str, separator: str) -> Row:
    """Parse one line as CSV on its own, so that a stray quote in a comment cannot swallow the lines after it."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True)) or [""]
    except csv.Error:
        return line.split(separator)
