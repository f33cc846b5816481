"""From channels that each have their own time stamps to a table with a row for each reading of the current."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from p2d_bms.constants import HOUR
from p2d_bms.errors import InputError
from p2d_bms.logs.columns.headings import Heading, read_heading
from p2d_bms.logs.columns.layout import BLOCK_ROWS, Layout, given_column
from p2d_bms.logs.formats.table import Cells, Channels, Row, Table
from p2d_bms.logs.options import UNITS, LogOptions

_RUN_ROWS = 4096
# Where only changes are recorded, the current is repeated at its usual interval, but within these bounds.
_REPEAT_S = (10.0, 60.0)
_SILENCE_S = HOUR  # it is not repeated for longer than this after the last change of any channel
_MAX_SHARED = 0.3  # if more of a channel's stamps than this have two values, it is a mix of two signals


class Aligner:
    def __init__(self, channels: Channels, options: LogOptions) -> None:
        self._channels = channels
        time = read_heading(channels.time_heading)
        headings = [time._replace(role=time.role or "time"), *map(read_heading, channels.names)]
        # A channel that is named like a clock, such as an uptime, is not the time of the readings.
        headings[1:] = [Heading(x.text, None, None) if x.role in ("time", "calendar") else x for x in headings[1:]]
        self._unit_s = UNITS["time"].get(options.time_unit or time.unit or "")
        given = {key: given_column(headings, x) for key, x in vars(options).items() if key.endswith("_column") and x}
        currents = [given.get("current_column")] if options.current_column else []
        currents = currents or [k for k, x in enumerate(headings) if x.may_be_current]
        if not (found := [k for k in currents if k and np.isfinite(channels.load(k - 1)[1]).any()]):
            listed = ", ".join(repr(name[:60]) for name in channels.names[:30])
            lacks = f"no readings of '{options.current_column}'" if options.current_column else "no known current"
            raise InputError(f"it has {lacks} among its channels {listed}; name one with --current-column")
        # Until the columns are chosen, the rows are at the stamps of the likeliest current.
        likeliest = max(
            found, key=lambda k: (headings[k].rank, not headings[k].is_foreign, len(channels.load(k - 1)[0]))
        )
        self._shown = [k for k, x in enumerate(headings) if k and (_may_matter(x) or k in given.values())]
        self._first_times = self._readings(likeliest)[0]
        sample = list(islice(self._rows(), BLOCK_ROWS))
        header = [x.text for x in headings]
        self.layout = Layout([Table(self._rows)], header, 0, headings, sample, ".", {"time": 0})
        self.layout.began_s = channels.began_s
        self.layout.warnings += channels.warnings

    def _readings(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a channel's times in order, and its values. NaN marks where it became unavailable."""
        times, values = self._channels.load(column - 1)
        order = np.argsort(times, kind="stable")
        order = order[np.isfinite(times[order] if self._channels.on_change else times[order] + values[order])]
        return times[order], values[order]

    def _rows(self) -> Iterator[Row]:
        """Yield rows in which each channel has its nearest reading, from which the columns are chosen."""
        start, length = 0, BLOCK_ROWS
        while len(times := self._first_times[start : start + length]):
            table = np.full((len(self._channels.names) + 1, len(times)), np.nan)
            table[0] = times
            for k in self._shown:
                own, values = self._readings(k)
                if len(own):
                    table[k] = (
                        _held(own, values, times, 0.0) if self._channels.on_change else values[_nearest(own, times)]
                    )
            yield from ([repr(x) if x == x else "" for x in row] for row in table.T.tolist())
            start, length = start + length, 20 * BLOCK_ROWS

    def settle(self) -> None:
        """Once the columns are chosen, give the layout its rows."""
        layout = self.layout
        currents = [layout.columns[role] for role in ("current", "discharge current") if role in layout.columns]
        for k in currents:
            self._check_order(k)
        if self._channels.on_change:
            times, slack = self._with_repeats(currents)
            layout.notes.append("it records only changes, so each reading holds until the next")
        else:
            times, slack = np.unique(np.concatenate([self._readings(k)[0] for k in currents])), 0.0
        layout.notes.append(
            f"its channels have their own time stamps; the rows are at those of '{layout.name('current')}'"
        )

        def column(k: int) -> np.ndarray:
            own, values = (times, times) if k == 0 else self._readings(k)
            if not len(own):
                return times * np.nan
            return _held(own, values, times, slack * bool(k)) if self._channels.on_change else _once(own, values, times)

        def runs(wanted: Sequence[int]) -> Iterator[list[Cells]]:
            with tempfile.TemporaryFile() as file:  # so that only one channel is in memory at a time
                for k in wanted:
                    file.write(column(k).tobytes())
                for start in range(0, len(times), _RUN_ROWS):
                    run: list[Cells] = []
                    for place in range(len(wanted)):
                        file.seek(8 * (place * len(times) + start))
                        run.append(np.frombuffer(file.read(8 * min(_RUN_ROWS, len(times) - start))))
                    yield run

        layout.parts = [Table(self._rows, runs)]

    def _check_order(self, column: int) -> None:
        name, (times, values) = self.layout.title(column), self._readings(column)
        if ((np.diff(times) == 0) & (np.diff(values) != 0)).sum() > _MAX_SHARED * len(times):
            raise InputError(
                f"'{name}' often has two values at one time, as if two devices shared the name or the stamps were cut "
                "short. Export one device, with its full stamps, or choose another --current-column"
            )
        steps = np.diff(self._channels.load(column - 1)[0])
        if disordered := min((steps < 0).sum(), (steps > 0).sum()):
            self.layout.warnings.append(
                f"the time of '{name}' steps back {disordered} time(s); its readings are sorted"
            )

    def _with_repeats(self, currents: list[int]) -> tuple[np.ndarray, float]:
        """Return the times of the rows of a log of changes, and how far ahead of a row a reading of that row may be.

        A row's current counts since the row before, so a value that held for long needs rows up to the next change.
        """
        layout, readings = self.layout, [self._readings(k) for k in currents]
        changes = np.unique(np.concatenate([own for own, _ in readings]))
        second = 1 / (self._unit_s or next((x for x in (1e-3, 1e-6, 1e-9) if 5e8 < changes[0] * x < 5e9), 1.0))
        voltages = [k for k in [layout.columns.get("voltage"), *layout.cell_voltages[:1]] if k]
        stamps = [self._readings(k)[0] for k in (*currents, *voltages)]
        usual = min(
            [_REPEAT_S[1] * second, *(np.quantile(np.diff(x), 0.25) for x in map(np.unique, stamps) if len(x) > 1)]
        )
        step, heard = max(usual, _REPEAT_S[0] * second), np.unique(np.concatenate(stamps))
        # The repeats are laid out after each change of any channel, so that a long silence costs no memory.
        counts = (np.minimum(np.diff(heard, append=heard[-1]), _SILENCE_S * second) / step).astype(int) + 1
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        repeats = np.unique(heard[0] + np.round((np.repeat(heard, counts) - heard[0]) / step + within) * step)
        last = changes[1:][np.diff(changes) > 1.5 * usual] - usual
        last = last[last - heard[np.searchsorted(heard, last, "right") - 1] <= _SILENCE_S * second]
        fixed = np.union1d(changes, last)
        times = np.union1d(fixed, repeats[np.abs(fixed[_nearest(fixed, repeats)] - repeats) > 0.75 * step])
        is_known = np.any([np.isfinite(_held(own, values, times, 0.0)) for own, values in readings if len(own)], axis=0)
        return times[is_known], min(usual / 4, second)


def _may_matter(heading: Heading) -> bool:
    return bool(heading.role or heading.measures or re.search("min|max|cell|series", heading.text, re.IGNORECASE))


def _nearest(own: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the index of the stamp in `own` that is nearest to each of `times`."""
    return np.searchsorted(own[:-1] + np.diff(own) / 2, times)


def _held(own: np.ndarray, values: np.ndarray, times: np.ndarray, slack: float) -> np.ndarray:
    latest = np.searchsorted(own, times + slack, "right") - 1
    return np.where(latest >= 0, values[latest], np.nan)


def _once(own: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give each row the nearest reading. One of a slower channel goes to one row only, since it is stale in others."""
    own_step, row_step = (float(np.median(np.diff(x))) if len(x) > 1 else np.inf for x in (own, times))
    nearest = _nearest(own, times)
    is_fresh = np.abs(own[nearest] - times) <= 1.5 * row_step
    if own_step > 2.5 * row_step:
        is_fresh &= _nearest(times, own[nearest]) == np.arange(len(times))
    return np.where(is_fresh, values[nearest], np.nan)
