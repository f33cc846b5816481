"""A log's text, read once into numbers on disk, so that a log of any length takes little memory."""

from __future__ import annotations

import math
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from statistics import mode

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs import values
from p2d_bms.logs.layout import Layout
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.tables import Row

# A time has two readings, since a date may have its day or its month first. The cells' columns follow these.
TIME, TIME_MONTH_FIRST, CALENDAR, CALENDAR_MONTH_FIRST, CURRENT, VOLTAGE, TEMPERATURE, AMBIENT, MODE = range(9)
FIXED = 9
_CHUNK_VALUES = 1 << 16
_MOST_DROPPED = 0.2

_Time = Callable[[Row], tuple[float, float]]


class Spool:
    def __init__(self, layout: Layout, options: LogOptions) -> None:
        self.warnings: list[str] = []
        self.rows = 0
        self._layout, self._options = layout, options
        self._mark = options.decimal or values.decimal_mark(cell for row in layout.sample[:300] for cell in row[:60])
        self._width = FIXED + len(layout.cell_voltages) + len(layout.cell_temperatures)
        self._chunk_rows = max(_CHUNK_VALUES // self._width, 16)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the log
        self.time_kind, time = self._time_reader("time")
        self.calendar_kind, calendar = self._time_reader("calendar")
        self._fill(time, calendar)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def chunks(self, backwards: bool = False) -> Iterator[np.ndarray]:
        starts = range(0, self.rows, self._chunk_rows)
        for start in reversed(starts) if backwards else starts:
            self._file.seek(start * self._width * 8)
            chunk = np.frombuffer(self._file.read(self._chunk_rows * self._width * 8)).reshape(-1, self._width)
            yield (chunk[::-1] if backwards else chunk).copy()

    def _time_reader(self, role: str) -> tuple[str | None, _Time]:
        """The kind of time (number, duration or date) that most of the column's first cells are, and its reader."""
        layout, at = self._layout, self._layout.columns.get(role)
        if at is None:
            return None, lambda row: (math.nan, math.nan)
        number = values.number_reader(self._mark, layout.headings[at].unit)
        two_parts_s = 60.0 if (self._options.time_unit or layout.headings[at].unit) == "h" else 1.0
        readers: dict[str, _Time] = {
            "number": lambda row: (x := number(row[at]), x),
            "duration": lambda row: (x := values.duration_s(row[at], two_parts_s), x),
            "date": lambda row: values.stamp_s(row[at]),
        }
        sample = [row for row in layout.sample[:300] if len(row) > at]
        kind = max(readers, key=lambda kind: sum(np.isfinite(readers[kind](row)).any() for row in sample))
        day_at = layout.columns.get("calendar")
        if role == "time" and kind == "duration":
            if day_at is not None and sample and ":" not in "".join(sample[-1][day_at : day_at + 1]):
                joined: _Time = lambda row: values.stamp_s(f"{row[day_at].strip()} {row[at].strip()}")  # noqa: E731
                if layout.headings[at].rank == 2 and np.isfinite(joined(sample[-1])).any():
                    return "date", joined
            if not self._options.time_unit and all(re.fullmatch(r"\s*\d+:\d\d\s*", row[at]) for row in sample):
                raise InputError(
                    f"'{sample[-1][at]}' in '{layout.name(role)}' may be h:mm or mm:ss; give --time-unit h or min"
                )
        if role == "calendar" and kind == "date" and sample and ":" not in sample[-1][at]:
            return None, lambda row: (math.nan, math.nan)  # days alone can't check a clock
        return kind, readers[kind]

    def _fill(self, time: _Time, calendar: _Time) -> None:
        layout, columns = self._layout, self._layout.columns
        places = [columns.get(role) for role in ("current", "voltage", "temperature", "ambient")]
        places += layout.cell_voltages + layout.cell_temperatures
        numbers = [
            (at, values.number_reader(self._mark, (at is not None and layout.headings[at].unit) or None))
            for at in places
        ]
        mode_at, width = columns.get("mode"), mode(map(_length, layout.sample))
        needed = 1 + max(*columns.values(), *layout.cell_voltages, *layout.cell_temperatures)
        if width > len(layout.header) and any(layout.header):
            raise InputError(
                f"its rows have {width} fields under {len(layout.header)} headings. If commas both separate "
                "and mark decimals, export it with another separator"
            )
        faults: Counter[str] = Counter()
        first: dict[str, str] = {}
        batch: list[list[float]] = []

        def fault(kind: str, line: int, text: str) -> None:
            faults[kind] += 1
            first.setdefault(kind, f"line {line}: {text.strip()[:40]!r}")

        rows = layout.rows()
        following = next(rows, None)
        while following:
            (line, row), following = following, next(rows, None)
            if len(row) != width and (
                _length(row) > max(width, len(layout.header)) or (not following and len(row) < width)
            ):
                fault("cut short, or with too many fields, were dropped", line, " ".join(row))
                continue
            row += [""] * (needed - len(row))
            read = [math.nan if at is None else number(row[at]) for at, number in numbers]
            first_reading, second_reading = time(row)
            if not math.isfinite(read[0]) or not (math.isfinite(first_reading) or math.isfinite(second_reading)):
                fault("without a readable time and current were dropped", line, " ".join(row))
                continue
            for (at, _), value in zip(numbers, read, strict=True):
                if value != value and at is not None and not values.is_missing(row[at]):
                    fault("with an unreadable voltage or temperature go without it", line, row[at])
            way = 0.0 if mode_at is None else values.direction(row[mode_at])
            batch.append([first_reading, second_reading, *calendar(row), *read[:4], way, *read[4:]])
            if len(batch) == self._chunk_rows:
                self._write(batch)
        self._write(batch)
        self.warnings = [f"{count} row(s) {kind}; the first is {first[kind]}" for kind, count in faults.items()]
        if not self.rows or faults.total() > max(_MOST_DROPPED * self.rows, 20):
            cure = "Check --time-column, --current-column and --decimal"
            raise InputError(f"too little of it is readable: {'; '.join(self.warnings) or 'it has no rows'}. {cure}")

    def _write(self, batch: list[list[float]]) -> None:
        self._file.write(np.array(batch, dtype=float).tobytes())
        self.rows += len(batch)
        batch.clear()


def _length(row: Row) -> int:
    """Without the empty cells at its end."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length
