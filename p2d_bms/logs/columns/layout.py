"""Where a log's data are in its file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs.columns import values
from p2d_bms.logs.columns.fillers import without_fillers
from p2d_bms.logs.columns.headings import Heading
from p2d_bms.logs.formats.fields import as_fields
from p2d_bms.logs.formats.table import Row, Table, cell

BLOCK_ROWS = 1500  # the rows that are looked at together to choose the columns
MAX_IDLE_LINES = 2_000_000  # the most consecutive lines without data; a spreadsheet may save all its 1,048,576 rows


@dataclass
class Layout:
    parts: list[Table]  # more than one where a workbook continues on further sheets
    header: Row
    first_row: int  # the index of the first row that may hold data
    headings: list[Heading]
    sample: list[Row]  # the first rows of data
    decimal: str | None
    columns: dict[str, int] = field(default_factory=dict)  # the index of each role's column
    cell_voltages: list[int] = field(default_factory=list)
    cell_temperatures: list[int] = field(default_factory=list)
    cell_balancing: list[int] = field(default_factory=list)
    counters: list[int] = field(default_factory=list)  # columns that may count charge
    of_extremes: list[int] = field(default_factory=list)  # columns that hold an extreme of the cells, used or not
    # For a temperature sensor whose heading names its cell, the column of that cell's voltage.
    cell_of_sensor: dict[int, int] = field(default_factory=dict)
    other_currents: list[int] = field(default_factory=list)  # columns that could also have been the current
    began_s: float | None = None  # the Unix time from which the time column counts, if the format states it
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _sample_numbers: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Each row that may hold data, with its line number."""
        last = self.first_row
        for number, row in chain(*(islice(enumerate(part.rows(), 1), self.first_row, None) for part in self.parts)):
            if self.may_be_data(row):
                last = number
                yield number, row
            else:
                check_idle_lines(number - last)

    def may_be_data(self, row: Row) -> bool:
        is_outdented = self.indent and "".join(row[: self.indent]).strip()
        return bool("".join(row).strip()) and not is_outdented and row != self.header

    @cached_property
    def indent(self) -> int:
        """The number of empty fields before a record. Neware and others indent them under the cycle and the step."""
        indent = 0
        while any(self.header) and not self.header[indent].strip() and self._mostly_empty(indent):
            indent += 1
        return indent

    def _mostly_empty(self, column: int) -> bool:
        return sum(not text.strip() for text in self.texts(column)) > len(self.sample) / 2

    @cached_property
    def mark(self) -> str:
        """The decimal mark."""
        return self.decimal or values.decimal_mark(text for row in self.sample[:300] for text in row[:60])

    def texts(self, column: int) -> list[str]:
        return _column(self.sample, column)

    def numbers(self, column: int) -> np.ndarray:
        """Return the column's numbers in the first rows, with NaN where a field holds none or a filler."""
        if column not in self._sample_numbers:
            self._sample_numbers[column] = self._numbers(self.sample, column)
        return self._sample_numbers[column].copy()

    def _numbers(self, rows: list[Row], column: int) -> np.ndarray:
        read = values.numbers(as_fields(_column(rows, column)), self.mark, self.headings[column].unit)
        return without_fillers(np.where(np.isfinite(read), read, np.nan))

    def blocks(self, columns: list[int]) -> Iterator[dict[int, np.ndarray]]:
        """Yield the numbers of these columns in the first rows, and then in further blocks of rows."""
        yield {k: self.numbers(k) for k in columns}
        rows = (row for _, row in islice(self.rows(), len(self.sample) - 1, None))
        while block := list(islice(rows, BLOCK_ROWS)):
            yield {k: self._numbers(block, k) for k in columns}

    def typical(self, column: int) -> float:
        read = self.numbers(column)
        return float(np.median(read)) if len(read := read[~np.isnan(read)]) else np.nan

    def with_role(self, role: str) -> list[int]:
        return [k for k, heading in enumerate(self.headings) if heading.role == role]

    def title(self, column: int) -> str:
        return " ".join(self.headings[column].text.split())[:80]

    def name(self, role: str) -> str:
        return self.title(self.columns[role])

    def listed(self, columns: list[int]) -> str:
        """Return the columns' headings for a message, as in: 'a', 'b' and 'c'."""
        *first, last = [repr(self.title(k)) for k in columns[:5]] + [f"{len(columns) - 5} more"] * (len(columns) > 5)
        return f"{', '.join(first)} and {last}" if first else last


def _column(rows: list[Row], column: int) -> list[str]:
    try:
        return [row[column] for row in rows]
    except IndexError:
        return [cell(row, column) for row in rows]


def check_idle_lines(count: int) -> None:
    if count > MAX_IDLE_LINES:
        raise InputError(f"it has over {MAX_IDLE_LINES} lines in a row without data, which is the limit")


def given_column(headings: list[Heading], given: str) -> int | None:
    """Find the column that a user gave by its heading, with or without a unit in brackets, or by its number from 1."""
    for unit in ("$", r"\([^(]*\)\s*$") if given and not given.isdecimal() else ("$",) * bool(given):
        for index, heading in enumerate(headings):
            if re.sub(unit, "", heading.text).casefold().split() == given.casefold().split():
                return index
    return int(given) - 1 if given.isdecimal() and 1 <= int(given) <= len(headings) else None
