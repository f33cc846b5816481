"""The charge that flowed between a log's rows, and the rows to add so that a replay and a fit count that charge."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from p2d_bms import gaps
from p2d_bms.logs.checks.charge_counter import Counter
from p2d_bms.logs.checks.intervals import Intervals
from p2d_bms.logs.columns.spool import CURRENT, TIME, VOLTAGE

_SPARSE_S = 5.0  # rows this far apart are sparse, and a counter may correct the charge between them
_SPARSE_HOLD_S = 30.0  # rows this far apart in a constant-voltage phase get an exponential decay of current
_SAME = 0.005  # two values of one interval's charge are equal if they differ by less than this fraction
# Sparse rows are corrected only if that changes the charge by this fraction of the throughput, or of twice the range of
# net charge if that is less.
_MATTERS = 0.008
_HELD = 5e-4  # the voltage is constant if it changes by less than this fraction between rows
_AT_THE_TOP = 5e-3  # a constant-voltage phase lies within this fraction of the log's highest voltage
_EXPLAINS_S = 72.0  # a charge that explains a large change of voltage is at least the largest current for this long
_MAX_ROWS = 400  # the most rows that are added for one stretch of constant current


@dataclass(frozen=True)
class Flow:
    counter: Counter | None
    largest_a: float
    highest_v: float
    mends_sparse_rows: bool = True

    def charges(self, x: Intervals, counted: np.ndarray | None = None) -> np.ndarray:
        """Return the charge of each interval, in ampere-seconds. `counted` is the counter's, if that is at hand."""
        own = x.by_current
        has_sparse_rows = self.mends_sparse_rows and (x.is_leap.any() or x.dt.max() >= _SPARSE_S)
        if self.counter is None:
            return self._decaying(x) if has_sparse_rows and x.dt.max() >= _SPARSE_HOLD_S else own
        if not (has_sparse_rows or x.is_long.any()):
            return own
        counted = self.counter.charges(x, self.largest_a) if counted is None else counted
        differs = np.abs(counted - own) > 2 * self.counter.grain + _SAME * np.maximum(np.abs(counted), np.abs(own))
        # A counter that did not move across a gap may have been switched off, so the interval stays a gap.
        stood_still = x.is_gap & (np.abs(counted) <= 2 * self.largest_a * x.usual_s)
        sparse = self.mends_sparse_rows & (x.is_leap | (x.dt >= _SPARSE_S))
        unknown = x.is_break & (counted * np.sign(x.change(VOLTAGE)) < _EXPLAINS_S * self.largest_a)
        return np.where(differs & ~stood_still & ~unknown & (x.is_long | sparse), counted, own)

    def _decaying(self, x: Intervals) -> np.ndarray:
        """Return each interval's charge, with the current decaying exponentially between rows at constant voltage."""
        now_a, before_a, volts = x.rows[:, CURRENT], x.before[:, CURRENT], x.rows[:, VOLTAGE]
        held = (np.abs(volts - x.before[:, VOLTAGE]) <= _HELD * volts) & (volts >= (1 - _AT_THE_TOP) * self.highest_v)
        decays = held & (x.dt >= _SPARSE_HOLD_S) & ~x.is_long & (now_a > 0.2 * before_a) & (now_a < 0.99 * before_a)
        decays &= np.append(True, (now_a <= before_a)[:-1])
        charges = x.by_current.copy()
        charges[decays] = (x.dt * (before_a - now_a))[decays] / np.log(before_a[decays] / now_a[decays])
        return charges

    def bridged(self, x: Intervals, keep_gaps: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add rows that hold only a time and a current, so that each row's current has flowed since the row before.

        Return the rows, a mask of the added ones, and each row's `current_for_s`. With `keep_gaps`, gaps are not
        filled, and `current_for_s` is the time that the current stands for in the row after a gap. It is NaN in all
        other rows.
        """
        charges = self.charges(x)
        as_read = charges == x.by_current
        # Added rows change what the estimator takes for the usual interval, so it might take these intervals for gaps.
        risky = x.is_long | x.is_gap | (self.mends_sparse_rows & gaps.is_gap(x.dt, x.shortest_s, np.False_))
        left = keep_gaps & as_read & x.is_gap
        chosen = np.flatnonzero((~as_read | risky) & ~left).tolist()
        added = np.array([(k, *row) for k in chosen for row in _bridge(x, k, charges[k], risky[k])]).reshape(-1, 3)
        places, rows = added[:, 0].astype(int), np.full((len(added), x.rows.shape[1]), np.nan)
        rows[:, [TIME, CURRENT]] = added[:, 1:]
        is_added = np.insert(np.zeros(len(x.rows), bool), places, True)
        current_for_s = np.insert(np.where(left, np.minimum(x.usual_s, gaps.MAX_INTERVAL_S), np.nan), places, np.nan)
        return np.insert(x.rows, places, rows, axis=0), is_added, current_for_s


class Mending:
    """Finds whether correcting a log's sparse rows changes its charge by about a percent or more."""

    def __init__(self, flow: Flow) -> None:
        self._flow = replace(flow, mends_sparse_rows=True)
        self._passed = 0.0
        self._end, self._low, self._high = np.zeros((3, 2))  # of the net charge, and of the net correction

    def add(self, x: Intervals, plain: np.ndarray, counted: np.ndarray | None) -> None:
        """`plain` are the intervals' charges without the correction, and `counted` are the counter's."""
        charges = self._flow.charges(x, counted)
        self._passed += np.abs(charges).sum()
        for k, added in enumerate([charges] if charges is plain else [charges, charges - plain]):
            sums = self._end[k] + np.cumsum(added)
            self._end[k] = sums[-1]
            self._low[k], self._high[k] = sums.min(initial=self._low[k]), sums.max(initial=self._high[k])

    def matters(self) -> bool:
        span, mended = self._high - self._low
        return bool(mended > _MATTERS * min(self._passed, 2 * span))


def _bridge(x: Intervals, k: int, charge: float, may_be_gap: bool) -> Iterator[tuple[float, float]]:
    """Yield the time and current of the rows that carry `charge` through interval `k`.

    The row's own current flows for a short time at the end, since the row's voltage was measured at that current.
    """
    start_s, end_s, own_a, dt = x.before[k, TIME], x.rows[k, TIME], x.rows[k, CURRENT], x.dt[k]
    at_rest = x.is_gap[k] and charge == own_a * x.usual_s[k]
    moment_s = x.usual_s[k] if at_rest else min(x.usual_s[k] or dt, dt / 100)
    moment_s = end_s - (end_s - moment_s)  # rounded as it will be in the time stamps
    stretches = [(end_s - moment_s, 0.0 if at_rest else (charge - own_a * moment_s) / (dt - moment_s))]
    # The cell is at rest after the hole, so the load came first.
    if x.is_long[k] and abs(own_a) < 0.1 * abs(stretches[0][1]):
        stretches = [(start_s + (dt - moment_s) / 2, 2 * stretches[0][1]), (end_s - moment_s, 0.0)]
    # The intervals grow gradually from the usual one, so that the estimator takes none of them for a gap.
    time_s, step_s = start_s, gaps.NEVER_A_GAP_S - 1 if may_be_gap and stretches[0][1] else gaps.MAX_INTERVAL_S
    for until_s, current_a in stretches:
        for _ in range(_MAX_ROWS):
            step_s = min(step_s, gaps.MAX_INTERVAL_S - 1)
            if until_s - time_s <= step_s:
                break
            time_s, step_s = time_s + step_s, step_s * (gaps.GAP_INTERVALS - 1)
            yield time_s, current_a
        time_s = until_s
        yield time_s, current_a
