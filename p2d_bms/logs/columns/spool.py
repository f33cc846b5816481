"""A log's columns, read once into numbers on disk, so that a log of any length takes little memory."""

from __future__ import annotations

import math
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from statistics import mode

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs.columns import packed_dates, values
from p2d_bms.logs.columns.fillers import Range
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.columns.responding import net_current
from p2d_bms.logs.formats.table import Cells, Row, filled_length
from p2d_bms.logs.options import EXTREMES, LogOptions

# The spool's fixed columns. Each time is stored twice, since a date may have its day or its month first.
TIME, TIME_MONTH_FIRST, CALENDAR, CALENDAR_MONTH_FIRST, CURRENT, VOLTAGE, TEMPERATURE, AMBIENT, ANODE, MODE = range(10)
# The number of fixed columns. After them come the cells' voltages, temperatures and balancing currents, the
# counters, and the extremes. `Spool.places` lists the file's columns for these.
FIXED = 10
READINGS = {"current": CURRENT, "voltage": VOLTAGE, "temperature": TEMPERATURE, "ambient": AMBIENT, "anode": ANODE}
_CHUNK_VALUES = 1 << 16  # values held in memory at a time
_MAX_DROPPED = 0.2  # a log is refused if its faulty rows exceed this fraction of the readable ones
_FEW = 20  # up to this many faulty rows are always tolerated
_HOPELESS = 100_000  # reading stops early after this many faulty rows, if they outnumber the readable ones

_Run = dict[int, Cells]  # consecutive rows of the file, by column index
_Time = Callable[[_Run], np.ndarray]  # gives each row's time, as one value or as day-first and month-first values


class Spool:
    def __init__(self, layout: Layout, options: LogOptions) -> None:
        self.rows = self._rows_seen = 0
        self.notes: list[str] = []
        self._layout, self._options = layout, options
        self.places = [*layout.cell_voltages, *layout.cell_temperatures, *layout.cell_balancing, *layout.counters]
        extremes = [role for role in EXTREMES if role in layout.columns]
        self.extremes = {role: at for at, role in enumerate(extremes, FIXED + len(self.places))}
        self.places += [layout.columns[role] for role in extremes]
        self.width = FIXED + len(self.places)
        # The file's column for each of the spool's that holds a reading or a counter.
        self._sources = {at: layout.columns[role] for role, at in READINGS.items() if role in layout.columns}
        self._sources |= dict(enumerate(self.places, FIXED))
        roles = ("temperature", "ambient", "temperature_min", "temperature_max")
        temperatures = {*layout.cell_temperatures, *map(layout.columns.get, roles)}
        self._ranges = {
            at: Range("temperature" if k in temperatures else "voltage" if at == VOLTAGE else None)
            for at, k in self._sources.items()
        }
        self._chunk_rows = max(_CHUNK_VALUES // self.width, 16)
        self._faults: Counter[str] = Counter()
        self._first_faults: dict[str, tuple[int, str]] = {}  # for each kind of fault, its first line number and text
        self.time_kind, self._time = self._time_reader("time")
        self.calendar_kind, self._calendar = self._time_reader("calendar")
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the log
        self._fill()
        self._stored_rows = self.rows
        self._fillers = {at: found for at, x in self._ranges.items() if (found := x.fillers())}
        self._count_fillers()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def chunks(self, backwards: bool = False) -> Iterator[np.ndarray]:
        starts = range(0, self._stored_rows, self._chunk_rows)
        for start in reversed(starts) if backwards else starts:
            self._file.seek(start * self.width * 8)
            chunk = np.frombuffer(self._file.read(self._chunk_rows * self.width * 8)).reshape(-1, self.width)
            chunk = (chunk[::-1] if backwards else chunk).copy()
            for at, fillers in self._fillers.items():
                chunk[np.isin(chunk[:, at], list(fillers)), at] = math.nan
            if len(chunk := chunk[np.isfinite(chunk[:, CURRENT])] if CURRENT in self._fillers else chunk):
                yield chunk

    def span(self, at: int) -> float:
        """Return the difference between a column's largest and smallest reading."""
        return self._ranges[at].high - self._ranges[at].low

    def _count_fillers(self) -> None:
        layout = self._layout
        self.rows -= sum(self._fillers.get(CURRENT, {}).values())
        if not self.rows:
            raise InputError(f"'{layout.name('current')}' holds only fillers; choose another --current-column")
        # A column that holds nothing else is unused, which has a message of its own.
        mixed = {at: found for at, found in self._fillers.items() if self.span(at) >= 0}
        if mixed:
            count = sum(sum(found.values()) for found in mixed.values())
            fillers = ", ".join(f"{x:.10g}" for x in sorted({x for found in mixed.values() for x in found}))
            columns = layout.listed(list(dict.fromkeys(self._sources[at] for at in mixed)))
            self.warnings.append(
                f"{count} value(s) in {columns} are fillers for a missing reading ({fillers}), and are left out"
                + "; a row without a current is dropped" * (CURRENT in mixed)
            )

    def _time_reader(self, role: str) -> tuple[str | None, _Time | None]:
        """Return the kind of time (number, duration or date) that most of the first rows hold, and its reader."""
        layout, at = self._layout, self._layout.columns.get(role)
        if at is None:
            return None, None
        if role == "time" and (interval := self._options.interval):
            return (
                "duration",
                lambda run: interval * (self._rows_seen + np.arange(len(next(iter(run.values())))))[:, None],
            )
        unit, day_at = layout.headings[at].unit, layout.columns.get("calendar")
        two_parts_s = 60.0 if (self._options.time_unit or unit) == "h" else 1.0
        readers: dict[str, _Time] = {
            "number": lambda run: values.numbers(run[at], layout.mark, unit)[:, None],
            "duration": lambda run: np.array([[values.duration_s(str(x), two_parts_s)] for x in run[at]]),
            "date": lambda run: np.array([values.stamp_s(str(x)) for x in run[at]]),
        }
        sample: _Run = {k: layout.texts(k)[:300] for k in layout.columns.values()}
        readable = {kind: np.isfinite(read(sample)).any(axis=1).sum() for kind, read in readers.items()}
        kind, texts = max(readers, key=readable.__getitem__), [text for text in sample[at] if text.strip()]
        is_open = kind == "number" and not (unit or (role == "time" and self._options.time_unit))
        if is_open and (form := packed_dates.form_of(layout.numbers(at))):
            return self._packed_reader(role, form)
        if role == "time" and kind == "duration":
            if day_at is not None and layout.headings[at].rank == 2 and ":" not in sample[day_at][-1]:

                def joined(run: _Run) -> np.ndarray:
                    pairs = zip(run[day_at], run[at], strict=True)
                    return np.array([values.stamp_s(f"{str(day).strip()} {time.strip()}") for day, time in pairs])

                if np.isfinite(joined(sample)).any(axis=1).sum() > readable[kind] / 2:
                    return "date", joined
            if not self._options.time_unit and all(re.fullmatch(r"\s*\d+:\d\d\s*", text) for text in texts):
                raise InputError(
                    f"'{texts[-1]}' in '{layout.name(role)}' may be h:mm or mm:ss; give --time-unit h or min"
                )
        if role == "calendar" and kind == "date" and ":" not in texts[-1]:
            return None, None  # dates without a time of day are too coarse to check the time column
        return kind, readers[kind]

    def _packed_reader(self, role: str, form: packed_dates.Form) -> tuple[str, _Time]:
        layout, unpack = self._layout, packed_dates.Unpacker(form)
        at, day_at = layout.columns[role], layout.columns.get("calendar")
        if role == "time":
            self.notes.append(
                f"'{layout.name(role)}' is read as {form.name}; --time-unit says that it is a plain number"
            )

        def read(run: _Run) -> np.ndarray:
            return unpack(values.numbers(run[at], layout.mark))[:, None]

        if (
            form.name == "hhmmss"
            and day_at is not None
            and np.isfinite(packed_dates.days_s(layout.numbers(day_at))).any()
        ):
            return (
                "date",
                lambda run: read(run) + packed_dates.days_s(values.numbers(run[day_at], layout.mark))[:, None],
            )
        return "date" if form.has_year else "duration", read

    def _fill(self) -> None:
        layout = self._layout
        wanted = sorted({*layout.columns.values(), *self.places})
        if self._options.interval:
            wanted.remove(layout.columns["time"])
        for lines, cells in self._stored_runs(wanted) if layout.parts[0].runs else self._text_runs(wanted):
            table = self._convert(lines, dict(zip(wanted, cells, strict=True)))
            try:
                self._file.write(table.tobytes())
                self._file.flush()
            except OSError as error:
                raise InputError(f"cannot write a temporary file: {error.strerror}. Set TMPDIR") from None
            self.rows, self._rows_seen = self.rows + len(table), self._rows_seen + len(lines)
            for at, found in self._ranges.items():
                found.add(table[:, at])
            if self._faults.total() > max(self.rows, _HOPELESS):
                break
        self.warnings = [
            f"{self._faults[kind]} row(s) {kind}; the first is line {line}: {text!r}"
            for kind, (line, text) in sorted(self._first_faults.items(), key=lambda item: item[1])
        ]
        if not self.rows or self._faults.total() > max(_MAX_DROPPED * self.rows, _FEW):
            cure = "Check --time-column, --current-column and --decimal"
            raise InputError(f"too little of it is readable: {'; '.join(self.warnings) or 'it has no rows'}. {cure}")

    def _stored_runs(self, wanted: list[int]) -> Iterator[tuple[Sequence[int], list[Cells]]]:
        done = 1
        for part in self._layout.parts:
            assert part.runs
            for cells in part.runs(wanted):
                yield range(done + 1, done + 1 + len(cells[0])), cells
                done += len(cells[0])

    def _text_runs(self, wanted: list[int]) -> Iterator[tuple[Sequence[int], list[Cells]]]:
        layout = self._layout
        width = mode(map(filled_length, layout.sample))
        if width > len(layout.header) and any(layout.header):
            raise InputError(
                f"its rows have {width} fields under {len(layout.header)} headings. If commas both separate "
                "and mark decimals, export it with another separator"
            )
        most, needed, rows = max(width, len(layout.header)), wanted[-1] + 1, layout.rows()
        lines: list[int] = []
        batch: list[Row] = []
        following = next(rows, None)
        while following:
            (line, row), following = following, next(rows, None)
            if len(row) != width and (filled_length(row) > most or (not following and len(row) < width)):
                self._fault("cut short, or with too many fields, were dropped", 1, line, " ".join(row))
            else:
                row += [""] * (needed - len(row))
                lines.append(line)
                batch.append([row[k] for k in wanted])
            if batch and (len(batch) == self._chunk_rows or not following):
                yield lines, list(zip(*batch, strict=True))
                lines, batch = [], []

    def _fault(self, kind: str, count: int, line: int, text: str) -> None:
        self._faults[kind] += count
        self._first_faults.setdefault(kind, (line, text.strip()[:40]))

    def _convert(self, lines: Sequence[int], run: _Run) -> np.ndarray:
        layout, columns = self._layout, self._layout.columns
        table = np.full((len(lines), self.width), math.nan)
        for at, column in self._sources.items():
            table[:, at] = values.numbers(run[column], layout.mark, layout.headings[column].unit)
        if (column := columns.get("discharge current", -1)) >= 0:
            discharge = values.numbers(run[column], layout.mark, layout.headings[column].unit)
            table[:, CURRENT] = net_current(table[:, CURRENT], discharge)
        for at, read in ((TIME, self._time), (CALENDAR, self._calendar)):
            table[:, at : at + 2] = read(run) if read else math.nan
        table[:, MODE] = [values.direction(str(x)) for x in run[columns["mode"]]] if "mode" in columns else 0.0
        table[~(np.abs(table) < values.LARGEST)] = math.nan

        kept = np.isfinite(table[:, CURRENT]) & np.isfinite(table[:, TIME : TIME + 2]).any(axis=1)
        if not kept.all():
            first = int(np.argmin(kept))
            text = " ".join(str(cells[first]) for cells in run.values())
            self._fault("without a readable time and current were dropped", int((~kept).sum()), lines[first], text)
        unreadable: dict[int, str] = {}
        for at, column in self._sources.items():
            if column not in layout.counters and not isinstance(texts := run[column], np.ndarray):
                rows = np.flatnonzero(kept & np.isnan(table[:, at])).tolist()
                unreadable |= {k: texts[k] for k in rows if not values.is_missing(texts[k])}
        if unreadable:
            first = min(unreadable)
            kind = "with an unreadable voltage or temperature go without it"
            self._fault(kind, len(unreadable), lines[first], unreadable[first])
        if "counter electrode" in columns:
            table[:, VOLTAGE] -= values.numbers(run[columns["counter electrode"]], layout.mark)
        return table[kept]
