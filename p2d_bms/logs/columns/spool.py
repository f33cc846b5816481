"""A log's columns, read once into numbers on disk, so that a log of any length takes little memory."""

from __future__ import annotations

import math
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs.columns import clocks, packed_dates, values
from p2d_bms.logs.columns.fillers import Range, add_columns
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.columns.responding import net_current
from p2d_bms.logs.columns.text_runs import Run, TextRuns
from p2d_bms.logs.formats.fields import Fields, as_fields, each
from p2d_bms.logs.formats.table import Cells, Row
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


def _keep_freed_memory() -> None:
    """Make glibc reuse the memory of one block's arrays for the next, instead of getting new pages from the kernel.

    It keeps free memory up to twice the largest allocation that it has freed. This one is never touched, so it is free.
    """
    np.empty(16 << 20, np.uint8)


class Spool:
    """Each chunk of rows is stored and given out column by column, since the checks work along the columns."""

    def __init__(self, layout: Layout, options: LogOptions, on_rows: Callable[[int], object] | None = None) -> None:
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
        _keep_freed_memory()
        self._fill(on_rows)
        self._stored_rows = self.rows
        self._fillers = {at: found for at, x in self._ranges.items() if (found := x.fillers())}
        self._count_fillers()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def chunks(self, backwards: bool = False, width: int | None = None) -> Iterator[np.ndarray]:
        """Yield the rows. `width` asks for only so many of the first columns, which must include the current."""
        starts, width = range(0, self._stored_rows, self._chunk_rows), width or self.width
        for start in reversed(starts) if backwards else starts:
            columns = np.empty((width, min(self._chunk_rows, self._stored_rows - start)))
            self._file.seek(start * self.width * 8)
            self._file.readinto(columns.data)
            columns = columns[:, ::-1].copy() if backwards else columns
            for at, fillers in self._fillers.items():
                for filler in fillers if at < width else ():
                    columns[at, columns[at] == filler] = math.nan
            if CURRENT in self._fillers:
                columns = columns.compress(np.isfinite(columns[CURRENT]), axis=1)
            if columns.size:
                yield columns.T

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
            "duration": lambda run: clocks.seconds(partial(values.duration_s, two_parts_s=two_parts_s), run[at]),
            "date": lambda run: clocks.seconds(values.stamp_s, run[at]),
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
                    return clocks.seconds(values.stamp_s, run[at], run[day_at])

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

    def _fill(self, on_rows: Callable[[int], object] | None) -> None:
        wanted = sorted({*self._layout.columns.values(), *self.places})
        if self._options.interval:
            wanted.remove(self._layout.columns["time"])
        chunk, filled = np.empty((self.width, self._chunk_rows)), 0
        for lines, cells in self._runs(wanted):
            columns = self._convert(lines, dict(zip(wanted, cells, strict=True)))
            self.rows, self._rows_seen = self.rows + columns.shape[1], self._rows_seen + len(lines)
            if on_rows:
                on_rows(len(lines))
            add_columns(self._ranges.values(), columns[list(self._ranges)])
            while count := min(columns.shape[1], self._chunk_rows - filled):
                chunk[:, filled : filled + count], columns = columns[:, :count], columns[:, count:]
                if not (filled := (filled + count) % self._chunk_rows):
                    self._write(chunk)
            if self._faults.total() > max(self.rows, _HOPELESS):
                break
        self._write(chunk[:, :filled].copy())
        self.warnings = [
            f"{self._faults[kind]} row(s) {kind}; the first is line {line}: {text!r}"
            for kind, (line, text) in sorted(self._first_faults.items(), key=lambda item: item[1])
        ]
        if not self.rows or self._faults.total() > max(_MAX_DROPPED * self.rows, _FEW):
            cure = "Check --time-column, --current-column and --decimal"
            raise InputError(f"too little of it is readable: {'; '.join(self.warnings) or 'it has no rows'}. {cure}")

    def _write(self, chunk: np.ndarray) -> None:
        try:
            self._file.write(chunk.ravel().data)
            self._file.flush()
        except OSError as error:
            raise InputError(f"cannot write a temporary file: {error.strerror}. Set TMPDIR") from None

    def _runs(self, wanted: list[int]) -> Iterator[Run]:
        table = self._layout.parts[0]
        if table.runs:
            return self._stored_runs(wanted)
        runs = TextRuns(self._layout, wanted, self._drop)
        return runs.by_blocks(table.blocks()) if table.blocks else runs.by_rows(self._chunk_rows)

    def _stored_runs(self, wanted: list[int]) -> Iterator[Run]:
        done = 1
        for part in self._layout.parts:
            assert part.runs
            for cells in part.runs(wanted):
                lines = range(done + 1, done + 1 + len(cells[0]))
                yield lines, [x if isinstance(x, np.ndarray) else as_fields(x) for x in cells]
                done += len(lines)

    def _drop(self, line: int, row: Row) -> None:
        self._fault("cut short, or with too many fields, were dropped", 1, line, " ".join(row))

    def _fault(self, kind: str, count: int, line: int, text: str) -> None:
        self._faults[kind] += count
        self._first_faults.setdefault(kind, (int(line), text.strip()[:40]))

    def _convert(self, lines: Sequence[int] | np.ndarray, run: _Run) -> np.ndarray:
        """Return the spool's columns, as the rows of an array."""
        layout, columns, sources = self._layout, self._layout.columns, self._sources.values()
        table = np.full((self.width, len(lines)), math.nan)
        units = [layout.headings[k].unit for k in sources]
        table[list(self._sources)] = values.columns_of_numbers([run[k] for k in sources], layout.mark, units)
        if (column := columns.get("discharge current", -1)) >= 0:
            discharge = values.numbers(run[column], layout.mark, layout.headings[column].unit)
            table[CURRENT] = net_current(table[CURRENT], discharge)
        for at, read in ((TIME, self._time), (CALENDAR, self._calendar)):
            if read:
                table[at : at + 2] = read(run).T
        table[MODE] = each(values.direction, run[columns["mode"]]) if "mode" in columns else 0.0
        is_absent = ~(np.abs(table) < values.LARGEST)
        np.copyto(table, math.nan, where=is_absent)

        kept = ~(is_absent[CURRENT] | (is_absent[TIME] & is_absent[TIME_MONTH_FIRST]))
        if not kept.all():
            first = int(np.argmin(kept))
            text = " ".join(str(cells[first]) for cells in run.values())
            self._fault("without a readable time and current were dropped", int((~kept).sum()), lines[first], text)
        self._count_unreadable(lines, run, is_absent & kept)
        if "counter electrode" in columns:
            table[VOLTAGE] -= values.numbers(run[columns["counter electrode"]], layout.mark)
        table += 0.0  # which makes a negative zero positive
        return table if kept.all() else table.compress(kept, axis=1)

    def _count_unreadable(self, lines: Sequence[int] | np.ndarray, run: _Run, is_absent: np.ndarray) -> None:
        unreadable: dict[int, str] = {}
        any_absent = set(np.flatnonzero(is_absent.any(axis=1)).tolist())
        for at, column in self._sources.items():
            if at not in any_absent or column in self._layout.counters or isinstance(texts := run[column], np.ndarray):
                continue
            if isinstance(texts, Fields):
                rows = np.flatnonzero(is_absent[at] & (texts.ends > texts.starts))
                rows = rows[each(values.is_missing, texts[rows]) == 0]
            else:
                rows = np.flatnonzero(is_absent[at])
            unreadable |= {k: texts[k] for k in rows.tolist() if not values.is_missing(texts[k])}
        if unreadable:
            first = min(unreadable)
            kind = "with an unreadable voltage or temperature go without it"
            self._fault(kind, len(unreadable), lines[first], unreadable[first])
