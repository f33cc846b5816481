"""A log's rows, each with the interval that leads to it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from p2d_bms import gaps
from p2d_bms.logs.checks import telemetry
from p2d_bms.logs.columns.spool import CURRENT, TIME, VOLTAGE

_MOVED = 0.1  # a voltage that changes by this fraction across a hole shows that much charge may have flowed


class Intervals(NamedTuple):
    rows: np.ndarray  # with the spool's columns
    before: np.ndarray  # the row before each, in which a missing counter has its last known value
    dt: np.ndarray
    usual_s: np.ndarray  # the usual sampling interval, by the estimator's rule; zero at the start of the log
    shortest_s: np.ndarray  # the shorter of the two intervals before this one
    is_gap: np.ndarray
    is_leap: np.ndarray  # the interval is much longer than the recent ones
    is_long: np.ndarray  # the estimator would take the interval for a gap if the current changed across it
    is_break: np.ndarray  # across a long interval a counter started again, and the voltage moved against the current

    @property
    def by_current(self) -> np.ndarray:
        """The charge of each interval in ampere-seconds, as the estimator would count it from the current."""
        return self.rows[:, CURRENT] * np.where(self.is_gap, self.usual_s, self.dt)

    def change(self, column: int) -> np.ndarray:
        return np.nan_to_num(self.rows[:, column] - self.before[:, column])


def _is_break(before: np.ndarray, after: np.ndarray, counters: list[int]) -> np.ndarray:
    old, new = np.abs(before[:, counters]), np.abs(after[:, counters])
    dv, lower_v = after[:, VOLTAGE] - before[:, VOLTAGE], np.minimum(after[:, VOLTAGE], before[:, VOLTAGE])
    # Counters that are zero on both sides say less, since the voltage also recovers in a rest.
    restarted = (new < 0.1 * old).any(axis=1) | (
        bool(counters) & (new == 0).all(axis=1) & (np.abs(dv) > 2 * _MOVED * lower_v)
    )
    return restarted & (np.abs(dv) > _MOVED * lower_v) & (dv * after[:, CURRENT] <= 0)


def intervals(
    chunks: Iterable[np.ndarray], counters: list[int], largest_a: float, fixed_s: float
) -> Iterator[Intervals]:
    """Yield each chunk of rows with its intervals, classified as the estimator would classify them.

    The log's largest current stands in for 1C. `fixed_s` is the sampling interval of telemetry, and zero for any other
    log.
    """
    last = None
    recent = np.zeros(gaps.INTERVALS)
    for rows in chunks:
        both = np.vstack([rows[:1] if last is None else last, rows])
        latest = np.maximum.accumulate(np.arange(len(both))[:, None] * np.isfinite(both[:, counters]))
        both[:, counters] = np.take_along_axis(both[:, counters], latest, axis=0)
        before, rows, last = both[:-1], both[1:], both[-1:]

        dt: np.ndarray = rows[:, TIME] - before[:, TIME]
        moving = dt[dt > 0]
        earlier: np.ndarray = np.cumsum(dt > 0) - (dt > 0)  # the number of non-zero intervals before each row
        if not recent.any() and len(moving) > 1 and moving[0] > gaps.STOP_S:
            # Unlike a live stream, a file can take its usual interval from the rows that follow.
            recent = np.full(gaps.INTERVALS, np.median(moving[1 : 1 + gaps.INTERVALS]))
        recent = np.append(recent, moving)
        windows = sliding_window_view(recent, gaps.INTERVALS)[earlier]
        *_, second_s, longest_s = np.sort(windows).T
        steady = gaps.is_steady(rows[:, CURRENT], before[:, CURRENT], largest_a)
        usual_s = gaps.usual_interval(longest_s, second_s, dt, steady)
        shorter_s = second_s + (second_s == 0) * longest_s
        is_hole = telemetry.is_hole(dt, fixed_s, steady & (np.abs(rows[:, CURRENT]) > 0.02 * largest_a))
        is_long = gaps.is_gap(dt, shorter_s, np.False_) | (dt > gaps.MAX_INTERVAL_S) | is_hole
        is_gap, is_break = gaps.is_gap(dt, usual_s, steady) | is_hole, is_long.copy()
        is_break[is_long] = _is_break(before[is_long], rows[is_long], counters)
        usual_s = np.where(is_break & ~is_gap, shorter_s, usual_s)
        yield Intervals(
            rows,
            before,
            dt,
            np.where(is_hole, fixed_s, usual_s),
            shortest_s=windows[:, -2:].min(axis=1),
            is_gap=is_gap | is_break,
            is_leap=(shorter_s > 0) & (dt > gaps.LEAP_INTERVALS * shorter_s),
            is_long=is_long,
            is_break=is_break,
        )
        recent = recent[-gaps.INTERVALS :]
