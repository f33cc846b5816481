"""A log's time column, made into seconds that never run backwards."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.logs.layout import Layout
from p2d_bms.logs.options import UNITS, LogOptions
from p2d_bms.logs.spool import CALENDAR, TIME, Spool

_DAY_S = 86400.0
_RESET_S = 1800.0  # a lasting step back of this much is a new clock, such as the end of summer time
_LOOK_AHEAD = 4  # rows within which a stray stamp must be over


class _Survey:
    """The steps of one reading of one time column."""

    def __init__(self, spool: Spool, column: int) -> None:
        self.unreadable = self.forward = self.backward = 0
        self.first = last = np.nan
        self.longest = self.elapsed = 0.0
        for chunk in spool.chunks():
            times = chunk[np.isfinite(chunk[:, column]), column]
            self.unreadable += len(chunk) - len(times)
            if len(times):
                self.first = times[0] if np.isnan(self.first) else self.first
                steps, last = np.diff(times, prepend=times[0] if np.isnan(last) else last), times[-1]
                self.forward, self.backward = self.forward + (steps > 0).sum(), self.backward + (steps < 0).sum()
                self.longest, self.elapsed = max(self.longest, np.abs(steps).max()), abs(last - self.first)


def _day_or_month_first(spool: Spool, column: int, order: str | None, name: str | None) -> tuple[int, _Survey]:
    """Without a `name` to complain of, a doubt is settled either way."""
    surveys = [_Survey(spool, column + k) for k in range(2)]
    unreadable, longest = ([getattr(survey, key) for survey in surveys] for key in ("unreadable", "longest"))
    if order:
        choice = int(order == "month-first")
    elif unreadable[0] != unreadable[1]:
        choice = int(unreadable[1] < unreadable[0])
    else:  # read the wrong way round, midnight is a leap of a month
        choice = int(longest[1] < longest[0])
        if name and surveys[0].elapsed != surveys[1].elapsed and not min(longest) < _DAY_S < 20 * _DAY_S < max(longest):
            raise InputError(f"the dates in '{name}' may have the day or the month first; say which with --date-order")
    if name and unreadable[choice]:
        raise InputError(f"{unreadable[choice]} of the dates in '{name}' don't fit the others; check --date-order")
    return column + choice, surveys[choice]


class Timeline:
    def __init__(self, spool: Spool, layout: Layout, options: LogOptions) -> None:
        name, stated = layout.name("time"), options.time_unit or layout.headings[layout.columns["time"]].unit
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.repairs: Counter[str] = Counter()
        self._column, survey = _day_or_month_first(spool, TIME, options.date_order, name)
        self.backwards = survey.backward > 4 * survey.forward
        if self.backwards:
            self.notes.append("the rows run from the newest to the oldest, and are read in reverse")
        self._origin = 0.0
        if spool.time_kind == "date":
            self._origin = survey.first - survey.elapsed * self.backwards
        self.unit = stated if spool.time_kind == "number" and stated in UNITS["time"] else "s"
        if spool.time_kind == "number" and not options.time_unit:
            self._check_unit(spool, layout, survey, stated)

    def _check_unit(self, spool: Spool, layout: Layout, survey: _Survey, stated: str | None) -> None:
        name, shown = layout.name("time"), None
        if spool.calendar_kind and not survey.backward > max(0.001 * spool.rows, 20):
            calendar = _day_or_month_first(spool, CALENDAR, None, None)[1]
            # A calendar that is a number of this size counts seconds since 1970.
            in_seconds = spool.calendar_kind != "number" or 1e8 < calendar.first < 1e10
            if in_seconds and calendar.elapsed >= 5 and survey.elapsed:
                ratio = calendar.elapsed / survey.elapsed
                shown = next((unit for unit, s in UNITS["time"].items() if 0.7 < ratio / s < 1.4), None)
        if stated and shown not in (None, self.unit):
            self.warnings.append(
                f"'{name}' says {self.unit}, but '{layout.name('calendar')}' shows that it is in {shown}. "
                f"If so, give --time-unit {shown}"
            )
        elif not stated and shown:
            self.unit = shown
            self.notes.append(f"'{name}' names no unit; '{layout.name('calendar')}' shows that it is in {shown}")
        elif not stated:
            since_1970 = next(
                (unit for unit in ("s", "ms", "us", "ns") if 5e8 < survey.first * UNITS["time"][unit] < 5e9), None
            )
            if (
                layout.headings[layout.columns["time"]].role == "calendar"
                and 3e4 < survey.first < 8e5
                and survey.longest < 1
            ):
                since_1970 = "d"  # a spreadsheet's or MATLAB's day number
            self.unit = since_1970 or "s"
            self.warnings.append(f"'{name}' names no unit, and is read in {self.unit}; --time-unit says otherwise")

    def seconds(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The chunks with their TIME in seconds and in order. A few rows are held back, to see what follows them."""
        self.repairs.clear()
        self._offset, self._last_raw = 0.0, None
        held = None
        for chunk in chunks:
            chunk[:, TIME] = (chunk[:, self._column] - self._origin) * UNITS["time"][self.unit]
            held = chunk if held is None else np.concatenate([held, chunk])
            if len(held) > _LOOK_AHEAD:
                yield self._repaired(held, len(held) - _LOOK_AHEAD)
                held = held[-_LOOK_AHEAD:]
        if held is not None:
            yield self._repaired(held, len(held))

    def _repaired(self, rows: np.ndarray, count: int) -> np.ndarray:
        raw, done = rows[:, TIME], rows[:count].copy()
        last = raw[0] if self._last_raw is None else self._last_raw
        if (np.diff(raw, prepend=last) >= 0).all():
            done[:, TIME] += self._offset
            self._last_raw = raw[count - 1]
            return done
        stamps = raw.tolist()
        for k, stamp in enumerate(stamps[:count]):
            ahead = stamps[k + 1 : k + 1 + _LOOK_AHEAD]
            if (
                stamp > last
                and len(ahead) > 1
                and last <= min(ahead)
                and max(ahead) < stamp
                and ahead[0] - last < (stamp - last) / 10
            ):
                self.repairs["had a time far ahead of their neighbours', and were put in line"] += 1
            elif stamp >= last:
                last = stamp
            elif (
                ahead
                and ahead[0] < last
                and (stamp < last / 2 or last - stamp >= _RESET_S)
                and not (
                    max(ahead) >= last > 100 * (ahead[0] - stamp) and max(ahead) - stamp > 100 * (ahead[0] - stamp)
                )
            ):
                self.repairs["started the clock again, and were joined on"] += 1
                past_midnight = 0 < _DAY_S - last + stamp < 1200
                self._offset += _DAY_S if past_midnight else last - stamp * (not 0 <= stamp <= 600)
                last = stamp
            else:
                self.repairs["stepped back in time, and were given the time before them"] += 1
            done[k, TIME] = last + self._offset
        self._last_raw = last
        return done
