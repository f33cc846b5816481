"""One file's table of ageing, a run of rows at a time. The formats are those of the logs."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from p2d_bms.constants import DAY
from p2d_bms.errors import InputError
from p2d_bms.life.ageing import Columns
from p2d_bms.life.headings import NAMES, OF_RESULTS, Column, lacking, recognised
from p2d_bms.logs.columns import values
from p2d_bms.logs.formats.readers import tables
from p2d_bms.logs.formats.table import Cells, Row, Table, filled_length
from p2d_bms.logs.result_files import from_spreadsheet_text

log = logging.getLogger(__name__)

_SEARCHED_ROWS = 100  # the header is looked for within this many rows from the top
_RUN_ROWS = 20_000
_SAMPLED_ROWS = 300  # the decimal mark is told from this many rows
_TEXTS = (*NAMES, "flags", "date")


class AgeingTable:
    def __init__(self, path: Path, sheet: str | None) -> None:
        self._path = path
        self._table, self._first_row, self._header, self._columns = _find(tables(path, sheet))
        self.is_results = all(key in self._columns for key in OF_RESULTS)
        health = self._columns["soh" if "soh" in self._columns else "capacity_ah"]
        self.health_heading = self._header[health.place].strip()
        self._mark: str | None = None
        self._date_order: int | None = None
        self._last_names = dict.fromkeys(NAMES, "")
        self._unreadable: list[str] = []

    def runs(self) -> Iterator[tuple[np.ndarray, Columns]]:
        """Yield the rows' cell names, which are empty if the table has none, and their other columns."""
        for run in self._raw_runs():
            raw = dict(zip(self._columns, run, strict=True))
            self._mark = self._mark or _decimal_mark([x for key, x in raw.items() if key not in _TEXTS])
            columns = {key: self._numbers(key, x) for key, x in raw.items() if key not in _TEXTS}
            if "date" in raw:
                columns["days"] = self._days(raw["date"])
            if "flags" in raw:
                columns["flags"] = np.array(raw["flags"], object)
            if "soh" not in columns:
                columns["soh"] = np.full_like(columns["capacity_ah"], np.nan)
            names = [self._names(key, raw[key]) for key in NAMES if key in raw] or [[""] * len(run[0])]
            yield np.array([*map("/".join, zip(*names, strict=True))]), columns
        if self._unreadable:
            log.warning("%s: what is not a number is left out, such as %s", self._path, self._unreadable[0])

    def _raw_runs(self) -> Iterator[list[Cells]]:
        places = [column.place for column in self._columns.values()]
        if self._table.runs:
            yield from self._table.runs(places)
            return
        rows, take = self._rows(), itemgetter(*places)
        while run := [take(row) for row in islice(rows, _RUN_ROWS)]:
            yield list(zip(*run, strict=True))

    def _rows(self) -> Iterator[Row]:
        width = len(self._header)
        for line, row in enumerate(islice(self._table.rows(), self._first_row, None), self._first_row + 1):
            if len(row) > width and filled_length(row) > width and any(map(values.is_value, row[width:])):
                raise InputError(
                    f"line {line} has more fields than the header. If its numbers hold commas, put them in quotes"
                )
            if row != self._header:
                yield row if len(row) >= width else row + [""] * (width - len(row))

    def _numbers(self, key: str, cells: Cells) -> np.ndarray:
        assert self._mark
        if key == "soh" and not isinstance(cells, np.ndarray):
            cells = [text.replace("%", "") for text in cells]
        found = values.numbers(cells, self._mark)
        if not isinstance(cells, np.ndarray) and not self._unreadable:
            texts = (cells[row] for row in np.flatnonzero(np.isnan(found)).tolist())
            self._unreadable += islice((self._quoted(key, x) for x in texts if not values.is_missing(x)), 1)
        return np.where(np.abs(found) < values.LARGEST, found, np.nan) * self._columns[key].scale

    def _quoted(self, key: str, text: str) -> str:
        return f"'{text.strip()[:40]}' under '{self._header[self._columns[key].place].strip()}'"

    def _days(self, cells: Cells) -> np.ndarray:
        """Read dates. A time without a unit is passed over if the table has cycles, and is an error otherwise."""
        orders = np.array([values.stamp_s(str(text)) for text in cells]).T / DAY
        counts = np.isfinite(orders).sum(axis=1)
        if self._date_order is None and counts.any():
            if counts[0] == counts[1] and not np.array_equal(orders[0], orders[1], equal_nan=True):
                raise InputError("its dates could have the day or the month first; write them as 2025-12-31")
            self._date_order = int(counts.argmax())
        elif self._date_order is None:
            problem = (
                f"{self._quoted('date', str(cells[0]))} is no date; for a time, give its unit, as in time_s or days"
            )
            if "cycles" not in self._columns:
                raise InputError(problem)
            log.warning("%s: %s", self._path, problem)
            self._date_order = 0
        return orders[self._date_order]

    def _names(self, key: str, cells: Cells) -> list[str]:
        """A blank name continues the one above, as under a spreadsheet's merged cells."""
        names, last = [], self._last_names[key]
        for text in cells:
            if isinstance(text, str) and not self._table.runs:  # a columnar file holds its names as they are
                text = from_spreadsheet_text(text)
            last = (text.strip() if isinstance(text, str) else f"{text:.15g}" * bool(text == text)) or last
            names.append(last)
        self._last_names[key] = last
        return names


def _decimal_mark(columns: list[Cells]) -> str:
    return values.decimal_mark(text for x in columns if not isinstance(x, np.ndarray) for text in x[:_SAMPLED_ROWS])


def _find(candidates: dict[str, Table]) -> tuple[Table, int, Row, dict[str, Column]]:
    """Return the table that has the needed headings, the index of its first row of data, its header and its columns."""
    found, closest = {}, (-1, 0, [""])
    for name, table in candidates.items():
        for place, row in enumerate(islice(table.rows(), 1 if table.runs else _SEARCHED_ROWS)):
            columns = recognised(row)
            if not lacking(columns):
                found[name] = table, place + 1, row, {key: _only(row, x) for key, x in columns.items()}
                break
            closest = max(closest, (len(columns), -place if filled_length(row) > 1 else -_SEARCHED_ROWS, row))
        if found and not name.strip(" \t;,|"):  # the candidates of a text file are its possible separators
            break
    if len(found) > 1:
        raise InputError(f"several sheets hold such a table ({', '.join(found)}); choose one with --sheet")
    if found:
        return next(iter(found.values()))
    header = closest[2]
    listed = ", ".join(repr(text.strip()[:40]) for text in header[: min(filled_length(header), 12)])
    raise InputError(
        f"it needs a column named {' and one named '.join(lacking(recognised(header)))}"
        + f", and has {listed}" * bool(listed)
        + ". Name the columns in a header; for a log, give the results of `replay --out` instead"
    )


def _only(header: Row, columns: list[Column]) -> Column:
    if len(columns) > 1:
        named = " and ".join(repr(header[column.place].strip()) for column in columns)
        raise InputError(f"the columns {named} name the same quantity; rename or remove all but one")
    return columns[0]
