"""A log's rows, each with the interval that leads to it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from p2d_bms import gaps
from p2d_bms.logs.checks import telemetry
from p2d_bms.logs.columns.spool import CURRENT, TIME, VOLTAGE

_MOVED = 0.1  # a voltage that changes by this fraction across a hole shows that much charge may have flowed


@dataclass(frozen=True)
class Intervals:
    """What is derived from the rows is computed once and shared, so it must not be changed in place."""

    rows: np.ndarray  # with the spool's columns
    before: np.ndarray  # the row before each, in which a missing counter has its last known value
    dt: np.ndarray
    usual_s: np.ndarray  # the usual sampling interval, by the estimator's rule; zero at the start of the log
    shortest_s: np.ndarray  # the shorter of the two intervals before this one
    is_gap: np.ndarray
    is_leap: np.ndarray  # the interval is much longer than the recent ones
    is_long: np.ndarray  # the estimator would take the interval for a gap if the current changed across it
    is_break: np.ndarray  # across a long interval a counter started again, and the voltage moved against the current
    _changes: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def by_current(self) -> np.ndarray:
        """The charge of each interval in ampere-seconds, as the estimator would count it from the current."""
        return self.rows[:, CURRENT] * np.where(self.is_gap, self.usual_s, self.dt)

    @cached_property
    def keeps_flowing(self) -> np.ndarray:
        """Whether time passes in each interval, with the current flowing the same way at both ends."""
        return self.dt * self.rows[:, CURRENT] * self.before[:, CURRENT] > 0

    def change(self, column: int) -> np.ndarray:
        """Return the change of a column across each interval, which is zero where a reading is missing."""
        if column not in self._changes:
            self._changes[column] = change = self.rows[:, column] - self.before[:, column]
            change[np.isnan(change)] = 0.0
        return self._changes[column]


def _is_break(before: np.ndarray, after: np.ndarray, counters: list[int]) -> np.ndarray:
    old, new = np.abs(before[:, counters]), np.abs(after[:, counters])
    dv, lower_v = after[:, VOLTAGE] - before[:, VOLTAGE], np.minimum(after[:, VOLTAGE], before[:, VOLTAGE])
    # Counters that are zero on both sides say less, since the voltage also recovers in a rest.
    restarted = (new < 0.1 * old).any(axis=1) | (
        bool(counters) & (new == 0).all(axis=1) & (np.abs(dv) > 2 * _MOVED * lower_v)
    )
    return restarted & (np.abs(dv) > _MOVED * lower_v) & (dv * after[:, CURRENT] <= 0)


def _recent(recent: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the longest, the second longest, and the shorter of the last two, in `count` windows of intervals."""
    first, *others = (recent[k : k + count] for k in range(gaps.INTERVALS))
    longest_s, second_s = first, np.zeros(count)
    for other in others:
        longest_s, second_s = np.maximum(longest_s, other), np.maximum(second_s, np.minimum(longest_s, other))
    return longest_s, second_s, np.minimum(others[-2], others[-1])


def intervals(
    chunks: Iterable[np.ndarray], counters: list[int], largest_a: float, fixed_s: float, stated_s: dict[float, float]
) -> Iterator[Intervals]:
    """Yield each chunk of rows with its intervals, classified as the estimator would classify them.

    The log's largest current stands in for 1C. `fixed_s` is the sampling interval of telemetry, and zero for any other
    log. `stated_s` has the `current_for_s` of the rows that state one, by their time stamps.
    """
    last = None
    recent = np.zeros(gaps.INTERVALS)
    for rows in chunks:
        both = np.concatenate([rows[:1].T if last is None else last.T, rows.T], axis=1).T
        for at in counters:
            if not (is_known := np.isfinite(both[:, at])).all():
                both[:, at] = both[np.maximum.accumulate(np.arange(len(both)) * is_known), at]
        before, rows, last = both[:-1], both[1:], both[-1:]

        dt: np.ndarray = rows[:, TIME] - before[:, TIME]
        moves = dt > 0
        moving = dt[moves]
        if not recent.any() and len(moving) > 1 and moving[0] > gaps.STOP_S:
            # Unlike a live stream, a file can take its usual interval from the rows that follow.
            recent = np.full(gaps.INTERVALS, np.median(moving[1 : 1 + gaps.INTERVALS]))
        recent = np.append(recent, moving)
        longest_s, second_s, shortest_s = _recent(recent, len(moving) + (len(moving) < len(dt)))
        if len(moving) < len(dt):
            earlier: np.ndarray = np.cumsum(moves) - moves  # the number of non-zero intervals before each row
            longest_s, second_s, shortest_s = longest_s[earlier], second_s[earlier], shortest_s[earlier]
        shorter_s = second_s if second_s.all() else np.where(second_s == 0, longest_s, second_s)
        usual_s, (is_gap, is_long, is_break) = longest_s, np.zeros((3, len(dt)), bool)
        if dt.max() > gaps.NEVER_A_GAP_S:
            steady = gaps.is_steady(rows[:, CURRENT], before[:, CURRENT], largest_a)
            usual_s = gaps.usual_interval(longest_s, second_s, dt, steady)
            is_hole = telemetry.is_hole(dt, fixed_s, steady & (np.abs(rows[:, CURRENT]) > 0.02 * largest_a))
            is_long = gaps.is_gap(dt, shorter_s, np.False_) | (dt > gaps.MAX_INTERVAL_S) | is_hole
            is_gap = gaps.is_gap(dt, usual_s, steady) | is_hole
            is_break[is_long] = _is_break(before[is_long], rows[is_long], counters)
            usual_s = np.where(is_hole, fixed_s, np.where(is_break & ~is_gap, shorter_s, usual_s))
            if stated_s:
                for_s = np.array([stated_s.get(time_s, np.nan) for time_s in rows[:, TIME].tolist()])
                is_declared = gaps.is_declared(dt, for_s)
                is_gap, is_long = is_gap | is_declared, is_long | is_declared
                usual_s = np.where(is_declared, for_s, usual_s)
        yield Intervals(
            rows,
            before,
            dt,
            usual_s,
            shortest_s,
            is_gap=is_gap | is_break,
            is_leap=(shorter_s > 0) & (dt > gaps.LEAP_INTERVALS * shorter_s),
            is_long=is_long,
            is_break=is_break,
        )
        recent = recent[-gaps.INTERVALS :]
