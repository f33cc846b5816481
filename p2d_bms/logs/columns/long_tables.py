"""Tables whose rows each hold only some of the signals, read as channels.

Home Assistant, InfluxDB and OBD apps export a row for each name and value. Others have a column for each signal, and
leave it empty until that signal is read again.
"""

from __future__ import annotations

import re
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from p2d_bms.constants import DAY
from p2d_bms.errors import InputError
from p2d_bms.logs.columns import clocks, values
from p2d_bms.logs.columns.headings import read_heading, split, unit_of
from p2d_bms.logs.columns.layout import Layout, given_column
from p2d_bms.logs.columns.packed_dates import Unpacker, form_of
from p2d_bms.logs.formats.fields import as_fields
from p2d_bms.logs.formats.table import Channels, Row, Table, cell
from p2d_bms.logs.options import LogOptions

_SEARCHED_ROWS = 30  # the header is looked for within this many rows from the top
_RUN_ROWS = 20_000
_MAX_CHANNELS = 4096
# Each of these matches a heading, in lower case and with spaces between its words.
_VALUE = re.compile(r"(\w+ )?value|state|val|reading|payload|wert|messwert|mean|median|last|first")
_NAME = re.compile(
    r"(entity|statistic|sensor|signal|parameter|param|variable|metric|tag|channel|item|point)( (id|name))?"
    r"|field|pid|name|key|topic|path"
)
_TAG = re.compile(r"(measurement|tags|device|host|source|instance|cell|module|pack|battery|string)( (id|name|no))?")
_UNIT = re.compile(r"units?|unit of measurement|uom|einheit")
_TIME = re.compile(r"last (changed|updated)( ts)?|ts")
_INFLUX_OWN = ("", "result", "table", "start", "stop")  # the columns of an InfluxDB export that are not tags


class _Header(NamedTuple):
    row: Row
    time: int
    value: int
    names: list[int]  # the columns that together name a channel
    unit: int | None


def long_channels(table: Table, rows: list[Row], options: LogOptions) -> Channels | None:
    """Read the table as channels, if its first `rows` show that it has a row for each name and value."""
    for place, row in enumerate(rows[:_SEARCHED_ROWS]):
        below = [x for x in rows[place + 1 :] if len(x) >= 3][:300] if 3 <= len(row) <= 40 else []
        if below and (header := _header(row, below, options)):
            channels = _Reader(table, place, header, below, options).channels()
            given = given_column([*map(read_heading, row)], options.current_column or "")
            return None if len(channels.names) == 1 and given == header.value else channels
    return None


def sparse_channels(layout: Layout, options: LogOptions) -> Channels | None:
    """Read a table as channels, if its current is mostly missing from the rows that have a voltage."""
    columns = layout.columns
    if "voltage" not in columns or "discharge current" in columns or options.interval or layout.parts[1:]:
        return None
    has_voltage, has_current = (np.isfinite(layout.numbers(columns[role])) for role in ("voltage", "current"))
    if has_current.sum() < 2 or (has_voltage & ~has_current).sum() <= max(has_voltage.sum() / 5, 20):
        return None
    time, titles = columns["time"], [layout.title(k) for k in range(len(layout.headings))]
    used = {
        *columns.values(),
        *layout.cell_voltages,
        *layout.cell_temperatures,
        *layout.cell_balancing,
        *layout.counters,
    }
    names = {
        k: f"{titles[k]} ({x.unit})" if x.unit and not read_heading(titles[k]).unit else titles[k]
        for k, x in enumerate(layout.headings)
        if k in used - {time}
    }

    def rows() -> Iterator[Row]:
        yield header.row
        for _, row in layout.rows():
            yield from ([cell(row, time), name, cell(row, k)] for k, name in names.items() if cell(row, k).strip())

    unit = layout.headings[time].unit
    header = _Header([f"time ({unit})" if unit else titles[time], "name", "value"], 0, 2, [1], None)
    return _Reader(Table(rows), 0, header, list(islice(rows(), 1, 300)), options).channels()


def _header(row: Row, below: list[Row], options: LogOptions) -> _Header | None:
    if row[0].startswith("#") or any(map(values.is_value, row)):
        return None
    headings, said = [*map(read_heading, row)], [" ".join(split(text)) for text in row]
    if any(x.measures in ("current", "voltage") for x in headings):
        return None

    def matching(pattern: re.Pattern[str]) -> list[int]:
        return [k for k, text in enumerate(said) if pattern.fullmatch(text)]

    times = [k for k, x in enumerate(headings) if x.role in ("time", "calendar")] or matching(_TIME)
    if options.time_column:
        times = [k for k in [given_column(headings, options.time_column)] if k is not None]
    if not times:
        return None
    numeric = [k for k in range(len(row)) if not below or any(values.is_value(cell(x, k)) for x in below[:20])]
    others = [k for k in numeric if k not in times]
    names = [k for k in matching(_NAME) if not below or k not in numeric] or [
        k
        for k in range(len(row))
        if k not in numeric and any(read_heading(cell(x, k)).may_be_current for x in below) and k not in matching(_UNIT)
    ]
    value = matching(_VALUE) or others * (len(others) == 1)
    if not names or not value or not (times := [k for k in times if k in numeric]):
        return None
    value.sort(key=lambda k: "value" not in said[k])
    tags = [k for k, text in enumerate(said) if text not in _INFLUX_OWN] if "_field" in row else matching(_TAG)
    unit = next(iter(matching(_UNIT)), None)
    return _Header(
        row, times[0], value[0], [k for k in sorted({*tags, *names}) if k not in (*times, value[0], unit)], unit
    )


class _Reader:
    """Sorts the rows by channel into a temporary file, a run at a time."""

    def __init__(self, table: Table, place: int, header: _Header, sample: list[Row], options: LogOptions) -> None:
        self._table, self._place, self._header, self._options = table, place, header, options
        self._mark = options.decimal or values.decimal_mark(
            cell(x, k) for x in sample for k in (header.time, header.value)
        )
        stamps = [cell(row, header.time) for row in sample]
        numbers = values.numbers(stamps, self._mark)
        readable = {
            "number": np.isfinite(numbers).sum(),
            "duration": np.isfinite([*map(values.duration_s, stamps)]).sum(),
            "date": np.isfinite([*map(values.stamp_s, stamps)]).any(axis=1).sum(),
        }
        self._kind = max(readable, key=readable.__getitem__)
        form = None if options.time_unit else form_of(numbers)
        self._unpack = Unpacker(form) if form else None
        self._is_dated = self._kind == "date" or bool(form and form.has_year)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the channels
        weakref.finalize(self, self._file.close)
        self._pieces: dict[tuple[tuple[str, str], ...], list[tuple[int, int]]] = defaultdict(list)
        self._rows, self._unreadable = 0, np.zeros(2, int)
        self._first, self._last = np.full((2, 2), np.nan)  # with the day first, and with the month first

    def _runs(self) -> Iterator[tuple[_Header, list[Row]]]:
        """Yield runs of rows under their header. InfluxDB writes a new one where its columns change."""
        header, run = self._header, list[Row]()
        time_heading, width = header.row[header.time], max(header.time, header.value, *header.names) + 1
        for row in islice(self._table.rows(), self._place + 1, None):
            is_header = time_heading in row
            if run and (is_header or len(run) == _RUN_ROWS):
                yield header, run
                run = []
            if is_header:
                header = _header(row, [], self._options) or header
                width = max(header.time, header.value, *header.names) + 1
            elif len(row) >= width and (row[header.time] or row[header.value]) and not row[0].startswith("#"):
                run.append(row)
        if run:
            yield header, run

    def _times(self, stamps: list[str]) -> np.ndarray:
        if self._kind == "date":
            return clocks.seconds(values.stamp_s, as_fields(stamps))
        if self._kind == "duration":
            return np.repeat(clocks.seconds(values.duration_s, as_fields(stamps)), 2, axis=1)
        numbers = values.numbers(stamps, self._mark)
        return np.repeat(self._unpack(numbers) if self._unpack else numbers, 2).reshape(-1, 2)

    def _take(self, header: _Header, run: list[Row]) -> None:
        times = self._times([row[header.time] for row in run])
        self._rows, self._unreadable = self._rows + len(run), self._unreadable + np.isnan(times).sum(axis=0)
        self._first, self._last = (
            np.fmin(self._first, np.fmin.reduce(times)),
            np.fmax(self._last, np.fmax.reduce(times)),
        )
        records = np.column_stack([times, values.numbers([row[header.value] for row in run], self._mark)])
        places, name_of = defaultdict(list), itemgetter(*header.names)
        for k, row in enumerate(run):
            places[name_of(row), "" if header.unit is None else cell(row, header.unit)].append(k)
        for (_, unit), chosen in places.items():
            if np.isnan(records[chosen, 2]).all() and header.unit is not None and not unit:
                continue
            key = (*((header.row[k], " ".join(run[chosen[0]][k].split())) for k in header.names), ("", unit.strip()))
            self._pieces[key].append((self._file.tell(), len(chosen)))
            self._file.write(records[chosen].tobytes())
        if len(self._pieces) > _MAX_CHANNELS:
            raise InputError(
                f"it has a row for each name and value, and over {_MAX_CHANNELS} names, which is the limit"
            )

    def channels(self) -> Channels:
        for header, run in self._runs():
            self._take(header, run)
        heading, pieces, order = self._header.row[self._header.time], list(self._pieces.values()), self._date_order()
        is_plain = self._kind == "number" and not self._unpack

        def load(channel: int) -> tuple[np.ndarray, np.ndarray]:
            parts = []
            for start, count in pieces[channel]:
                self._file.seek(start)
                parts.append(np.frombuffer(self._file.read(24 * count)).reshape(-1, 3)[:, [order, 2]])
            times, readings = np.concatenate(parts).T
            if self._is_dated:
                return times + values.UNIX_2000_S, readings
            # A time of day starts again at midnight.
            return times + DAY * np.cumsum(np.diff(times, prepend=times[0]) < -0.9 * DAY) * (
                self._last[0] <= DAY
            ), readings

        lost = int(self._unreadable[order])
        if lost > self._rows / 5:
            raise InputError(
                f"{lost} of its {self._rows} rows have no readable time in '{heading}'; check --time-column"
            )
        said = " ".join([*self._header.row, *(text for key in islice(self._pieces, 1) for _, text in key)])
        return Channels(
            heading if is_plain else f"{heading} (s)",
            _names(list(self._pieces)),
            load,
            on_change="entity_id" in said or "changed" in heading.lower(),
            warnings=(f"{lost} row(s) without a readable time were dropped",) * bool(lost),
        )

    def _date_order(self) -> int:
        """Return 0 if the day is first, and 1 if the month is."""
        if self._options.date_order:
            return int(self._options.date_order == "month-first")
        if self._unreadable[0] != self._unreadable[1]:
            return int(np.argmin(self._unreadable))
        spans = self._last - self._first
        if abs(spans[0] - spans[1]) > 1 and not spans.min() < 12 * DAY < 20 * DAY < spans.max():
            heading = self._header.row[self._header.time]
            raise InputError(
                f"the dates in '{heading}' may have the day or the month first; say which with --date-order"
            )
        return int(spans[1] < spans[0])


def _names(keys: list[tuple[tuple[str, str], ...]]) -> list[str]:
    """Name each channel by the parts of its key in which the channels differ, and by its unit."""
    shared = set(keys[0]).intersection(*keys) if len(keys) > 1 else set()
    names = []
    for key in keys:
        *parts, (_, unit) = key
        unit = unit or next((text for _, text in parts if len(text) <= 3 and _is_unit(text)), "")
        kept = [(x, text) for x, text in parts if text and text != unit]
        kept = [part for part in kept if part not in shared or _NAME.fullmatch(" ".join(split(part[0])))] or kept
        words = [f"{x} {text}" if text.isdecimal() else text for x, text in kept if text != "value"]
        # A slash in a path would be taken for the one before a unit.
        names.append(re.sub(r"/(?! |\w{1,3}$)", ".", " ".join(words)) + f" ({unit})" * bool(unit))
    return names


def _is_unit(text: str) -> bool:
    """Home Assistant names each measurement in InfluxDB for its unit."""
    return text in ("%", "W", "Wh", "kWh", "Ah") or (unit_of(text) is not None and text[-1:].isupper())
