"""A log's time column, made into seconds that never run backwards."""

from __future__ import annotations

import datetime
from bisect import bisect
from collections.abc import Iterable, Iterator

import numpy as np

from p2d_bms.constants import DAY, HOUR
from p2d_bms.errors import InputError
from p2d_bms.logs.columns import values
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.columns.spool import CALENDAR, CURRENT, TIME, Spool
from p2d_bms.logs.findings import Findings
from p2d_bms.logs.options import UNITS, LogOptions

_RESET_S = 1800.0  # a lasting step back of this much is a clock that was reset, as at the end of summer time
_LOOK_AHEAD = 4  # the number of following rows that show whether a time stamp is an outlier
_MAX_BACKWARD = 0.15  # a column that steps back in this fraction of its rows may not be a clock
_LONGEST_LOG_S = 100 * 365 * DAY
_COARSE_S = 10.0  # time stamps are coarse if their smallest step is at least this long
_COARSE_SHARE = 0.6  # coarse stamps get a warning if more than this fraction of the rows repeat one


class _Survey:
    """Statistics of the steps in one time column, with any dates read either day first or month first."""

    def __init__(self, spool: Spool, column: int) -> None:
        self.unreadable = self.forward = self.backward = self.with_new_current = self.repeated = 0
        self.first = last = np.nan
        self.longest = self.elapsed = 0.0
        self.shortest = np.inf
        self.orders_differ = False  # whether the spool's next column, which has the month first, differs from this one
        for chunk in spool.chunks(width=CURRENT + 1):
            times = chunk[:, column]
            self.orders_differ |= times.tobytes() != chunk[:, column + 1].tobytes()
            times = times[np.isfinite(times)] if np.isnan(times).any() else times
            self.unreadable += len(chunk) - len(times)
            if len(times):
                self.first = times[0] if np.isnan(self.first) else self.first
                steps, last = _steps(times[0] if np.isnan(last) else last, times), times[-1]
                sizes, moves, current = np.abs(steps), steps != 0, chunk[:, CURRENT]
                self.forward += int(np.count_nonzero(steps > 0))
                self.backward += int(np.count_nonzero(steps < 0))
                self.longest, self.elapsed = max(self.longest, sizes.max()), abs(last - self.first)
                self.shortest = sizes[moves].min(initial=self.shortest)
                self.with_new_current += int(np.count_nonzero(current[1:] != current[:-1]))
                self.repeated += int(np.count_nonzero(~moves[1:] & moves[:-1]))


def _steps(last: float, times: np.ndarray) -> np.ndarray:
    steps = np.empty(len(times))
    steps[0] = times[0] - last
    np.subtract(times[1:], times[:-1], out=steps[1:])
    return steps


def _surveys(spool: Spool, column: int) -> list[_Survey]:
    """Survey a column with the day first, and with the month first."""
    day_first = _Survey(spool, column)
    return [day_first, _Survey(spool, column + 1) if day_first.orders_differ else day_first]


def _day_or_month_first(spool: Spool, column: int, order: str | None, name: str | None) -> tuple[int, _Survey]:
    """Choose the order of day and month, and return the spool's column for it with its survey.

    Ambiguous dates are an error if the column's `name` is given. Otherwise the likelier order is taken.
    """
    surveys = _surveys(spool, column)
    unreadable, longest = ([getattr(survey, key) for survey in surveys] for key in ("unreadable", "longest"))
    if order:
        choice = int(order == "month-first")
    elif unreadable[0] != unreadable[1]:
        choice = int(unreadable[1] < unreadable[0])
    else:  # with day and month swapped, the time jumps by a month at midnight
        choice = int(longest[1] < longest[0])
        if name and surveys[0].elapsed != surveys[1].elapsed and not min(longest) < DAY < 20 * DAY < max(longest):
            raise InputError(f"the dates in '{name}' may have the day or the month first; say which with --date-order")
    if name and unreadable[choice]:
        raise InputError(f"{unreadable[choice]} of the dates in '{name}' don't fit the others; check --date-order")
    return column + choice, surveys[choice]


def _unix_s(stamp: float) -> float | None:
    """Return the Unix time of a number that counts from 1970 in any unit, or is a spreadsheet's or MATLAB's day."""
    if 3e4 < stamp < 8e4 or 7e5 < stamp < 8e5:
        return (stamp - (25569 if stamp < 8e4 else 719529)) * DAY
    return next((stamp * size for size in (1, 1e-3, 1e-6, 1e-9) if 5e8 < stamp * size < 5e9), None)


class Timeline:
    def __init__(self, spool: Spool, layout: Layout, options: LogOptions) -> None:
        name, stated = layout.name("time"), options.time_unit or layout.headings[layout.columns["time"]].unit
        self.warnings: list[str] = []
        self.notes = list(spool.notes)
        self.repairs = Findings()
        self._name, self._rows = name, spool.rows
        self._column, self._survey = _, survey = _day_or_month_first(spool, TIME, options.date_order, name)
        self._is_date = spool.time_kind == "date"
        self._require_a_clock(spool.rows, name)
        self.backwards = survey.backward > 4 * survey.forward
        if self.backwards:
            self.notes.append("the rows run from the newest to the oldest, and are read in reverse")
        self.origin = (survey.first - survey.elapsed * self.backwards) * self._is_date
        self.unit = stated if spool.time_kind == "number" and stated in UNITS["time"] else "s"
        self.is_assumed = False  # true if nothing states or shows the unit
        self.is_certain = spool.time_kind != "number" or bool(options.time_unit)
        if not self.is_certain:
            self._check_unit(spool, layout, survey, stated)

    def _require_a_clock(self, rows: int, name: str) -> None:
        """Refuse a column that is constant, or that holds the steps' durations instead of a time.

        A step time also restarts often, but then the current does not change in nearly every row.
        """
        survey = self._survey
        turns = min(survey.forward, survey.backward)
        if rows > 2 and not survey.forward + survey.backward:
            fault = "is the same in every row"
        elif turns >= max(_MAX_BACKWARD * rows, 2) and survey.with_new_current > 0.8 * (rows - 1):
            fault = f"steps back in {survey.backward} of {rows} rows"
        else:
            return
        raise InputError(
            f"'{name}' {fault}, so it is no clock. If it holds the steps' durations, add them up into a column of "
            "elapsed time; or name the clock with --time-column"
        )

    def began_s(self, spool: Spool, layout: Layout, order: str | None) -> float | None:
        """Return the Unix time of the earliest row, if a column holds dates. One without a zone is taken for UTC."""
        survey = self._survey
        if self._is_date:
            return float(self.origin + values.UNIX_2000_S)
        first = float(survey.first - survey.elapsed * self.backwards)
        if layout.began_s is not None:
            return layout.began_s + first * UNITS["time"][self.unit]
        is_day = self.unit == "d" and layout.headings[layout.columns["time"]].role == "calendar"
        if is_day or 5e8 < first * UNITS["time"][self.unit] < 5e9:
            return _unix_s(first)
        if "calendar" not in layout.columns or spool.calendar_kind == "duration":
            return None
        texts = [text for text in layout.texts(layout.columns["calendar"]) if text.strip()] or [""]
        if spool.calendar_kind:
            surveys = _surveys(spool, CALENDAR)
            firsts = [x.first - x.elapsed * self.backwards for x in surveys]
            if spool.calendar_kind == "number":
                return _unix_s(float(firsts[0]))
            faults = [(x.unreadable, x.longest > 20 * DAY) for x in surveys]
        else:  # the dates have no time of day
            days = np.array([values.stamp_s(text) for text in texts]).T
            firsts, faults = days.min(axis=1).tolist(), [(int(np.isnan(x).sum()), False) for x in days]
        if order is None and faults[0] == faults[1] and firsts[0] != firsts[1]:
            if not texts[0].strip().lower().endswith(("am", "pm")):
                return None  # the day or the month may be first
            order = "month-first"
        began_s = firsts[order == "month-first" if order else faults[1] < faults[0]]
        return float(began_s + values.UNIX_2000_S) if np.isfinite(began_s) else None

    def adopt(self, unit: str, witness: str) -> None:
        self.unit, self.is_assumed, self.is_certain = unit, False, True
        self.notes.append(f"'{self._name}' names no unit; '{witness}' shows that it is in {unit}")

    def doubts(self) -> list[str]:
        """Return the warnings about the time column. Call this once its unit is settled."""
        survey, unit_s = self._survey, UNITS["time"][self.unit]
        if survey.elapsed * unit_s > _LONGEST_LOG_S:
            raise InputError(f"'{self._name}' spans over a century, in {self.unit}; give --time-unit, or mend its ends")
        found = list(self.warnings)
        if self.is_assumed:
            found.append(f"'{self._name}' names no unit, and is read in {self.unit}; --time-unit says otherwise")
        repeats = self._rows - survey.forward - survey.backward
        if repeats > _COARSE_SHARE * self._rows and survey.repeated > 1 and survey.shortest * unit_s >= _COARSE_S:
            found.append(
                f"'{self._name}' ticks only every {survey.shortest * unit_s:g} s, as after a spreadsheet or a float32 "
                "has cut it short. One row's current stands for each tick; export finer stamps, or use --time-column"
            )
        return found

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
            self.adopt(shown, layout.name("calendar"))
        elif stated:
            self.is_certain = shown is not None
        else:
            since_1970 = next(
                (unit for unit in ("s", "ms", "us", "ns") if 5e8 < survey.first * UNITS["time"][unit] < 5e9), None
            )
            if (
                layout.headings[layout.columns["time"]].role == "calendar"
                and 3e4 < survey.first < 8e5
                and survey.longest < 1
            ):
                since_1970 = "d"  # a spreadsheet's or MATLAB's day number
            self.unit, self.is_assumed, self.is_certain = since_1970 or "s", True, since_1970 is not None

    def seconds(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the chunks with their TIME in seconds and in order.

        A few rows are held back, since the repair of a time stamp depends on those that follow it.
        """
        self.repairs = Findings()
        self._offset, self._last_raw, self._usual_s = 0.0, None, 0.0
        held = None
        for chunk in chunks:
            chunk[:, TIME] = (chunk[:, self._column] - self.origin) * UNITS["time"][self.unit]
            held = chunk if held is None else np.concatenate([held.T, chunk.T], axis=1).T
            if len(held) > _LOOK_AHEAD:
                yield self._repaired(held, len(held) - _LOOK_AHEAD)
                held = held[-_LOOK_AHEAD:]
        if held is not None:
            yield self._repaired(held, len(held))

    def _repaired(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Repair the times of the first `count` rows in place, and return those rows."""
        raw, done = rows[:, TIME], rows[:count]
        last = raw[0] if self._last_raw is None else self._last_raw
        steps = _steps(last, raw)
        is_odd = (steps < 0) | (steps >= HOUR) if self._is_date else steps < 0
        if not is_odd.any():
            self._last_raw = raw[count - 1]
            done[:, TIME] += self._offset
            return done
        self._usual_s = float(np.median(np.abs(steps)))
        is_odd[:-1] |= steps[1:] < 0
        odd, stamps, k = [*np.flatnonzero(is_odd[:count]).tolist(), count], raw.tolist(), 0
        while k < count:
            if (k == 0 or last == stamps[k - 1]) and not is_odd[k]:  # the rows up to the next odd step need no repair
                end = odd[bisect(odd, k)]
                done[k:end, TIME] += self._offset
                last, k = stamps[end - 1], end
                continue
            stamp = stamps[k]
            ahead, repair = stamps[k + 1 : k + 1 + _LOOK_AHEAD], None
            if _is_stray(last, stamp, ahead):
                repair = "had a time far ahead of their neighbours', and were put in line"
            elif hours := self._clocks_changed(last, stamp):
                repair = "followed a change of the clocks by an hour, which was taken out. Stamps in UTC avoid that"
                self._offset, last = self._offset - hours * HOUR, stamp
            elif stamp >= last:
                last = stamp
            elif _starts_again(last, stamp, ahead):
                repair = "started the clock again, and were joined on"
                past_midnight = 0 < DAY - last + stamp < 1200
                self._offset += DAY if past_midnight else last - stamp * (not 0 <= stamp <= 600)
                last = stamp
            else:
                repair = "stepped back in time, and were given the time before them"
            done[k, TIME] = last + self._offset
            if repair:
                self.repairs.add(repair, done[k, TIME])
            k += 1
        self._last_raw = last
        return done

    def _clocks_changed(self, last: float, stamp: float) -> int:
        """Return 1 or -1 if local time skips or repeats an hour here for daylight saving, and otherwise 0.

        That is recognised only in the night of a weekend in spring or autumn.
        """
        hours = 1 if stamp > last else -1
        if not (self._is_date and 0 <= stamp - last - hours * HOUR <= min(2 * self._usual_s + 1, HOUR / 2)):
            return 0
        if not 0 <= last + self.origin < _LONGEST_LOG_S:
            return 0
        before, after = (
            datetime.datetime(2000, 1, 1) + datetime.timedelta(seconds=x + self.origin)
            for x in (last, stamp - hours * HOUR)
        )
        in_season = after.month in (3, 4, 9, 10, 11) and after.weekday() >= 4
        return hours * (in_season and after.hour <= 4 and after.hour != before.hour)


def _is_stray(last: float, stamp: float, ahead: list[float]) -> bool:
    """Whether `stamp` is an outlier, far ahead of the stamps both before and after it."""
    if stamp <= last or len(ahead) < 2:
        return False
    return last <= min(ahead) and max(ahead) < stamp and ahead[0] - last < (stamp - last) / 10


def _starts_again(last: float, stamp: float, ahead: list[float]) -> bool:
    """Whether the clock has restarted: `stamp` is far behind the last one, and the next ones continue from it."""
    if not ahead or ahead[0] >= last or (stamp >= last / 2 and last - stamp < _RESET_S):
        return False
    step = ahead[0] - stamp
    returns = max(ahead) >= last > 100 * step and max(ahead) - stamp > 100 * step
    return not returns
