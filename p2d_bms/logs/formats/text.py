"""Delimited text, in any encoding."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator

from p2d_bms.errors import InputError
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.formats.table import Row

SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
MAX_LINE = 1 << 20  # the most characters in a line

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
    blanks = re.compile(r"\s{2,}" if len(separator) == 2 else r"(?<![\s/])\s+(?![\s\[(/])")
    with source.open() as file:
        lines = io.TextIOWrapper(file, _encoding(source.start), "p2d_bms.windows")
        while line := lines.readline(MAX_LINE + 1):
            if len(line) > MAX_LINE and line.strip("\0"):  # a logger that lost its power may leave zeros at the end
                raise InputError(f"it has a line of over {MAX_LINE} characters, which is the limit; is it a table?")
            line = line.rstrip("\n").replace("\0", "")
            if separator in ("  ", " "):
                yield blanks.split(line.strip())
            elif '"' in line:
                row = _unquoted(line, separator)
                # A spreadsheet that took each line for one cell has put it in quotes.
                yield _unquoted(row[0], separator) if len(row) == 1 and row[0] != line else row
            else:
                yield line.split(separator)


def _unquoted(line: str, separator: str) -> Row:
    """Parse one line as CSV on its own, so that a stray quote in a comment cannot swallow the lines after it."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True)) or [""]
    except csv.Error:
        return line.split(separator)
