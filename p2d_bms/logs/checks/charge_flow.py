"""What flowed between a log's rows, and the rows to add so that a replay and a fit count just that."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from p2d_bms import gaps
from p2d_bms.logs.checks.charge_counter import Counter
from p2d_bms.logs.checks.intervals import Intervals
from p2d_bms.logs.columns.spool import CURRENT, TIME, VOLTAGE

_SPARSE_S, _SPARSE_HOLD_S = 5.0, 30.0  # between rows
_SAME = 0.005  # two counts of one interval's charge are, within this share
_MATTERS = 0.008  # of the charge that passed, or of twice its range if that is less
_HELD, _AT_THE_TOP = 5e-4, 5e-3  # shares of the voltage
_MOST_ROWS = 400  # in one interval


@dataclass(frozen=True)
class Flow:
    counter: Counter | None
    largest_a: float
    highest_v: float
    mends_sparse_rows: bool = True

    def charges(self, x: Intervals) -> np.ndarray:
        """The ampere-seconds of each interval."""
        own = x.by_current
        if self.counter is None:
            return np.where(self.mends_sparse_rows, self._decaying(x), own)
        counted = self.counter.charges(x, self.largest_a)
        differs = np.abs(counted - own) > 2 * self.counter.grain + _SAME * np.maximum(np.abs(counted), np.abs(own))
        # A counter that stood still in a gap may have been off, so that stays a gap.
        stood_still = x.is_gap & (np.abs(counted) <= 2 * self.largest_a * x.usual_s)
        sparse = self.mends_sparse_rows & (x.is_leap | (x.dt >= _SPARSE_S))
        return np.where(differs & ~stood_still & (x.is_long | sparse), counted, own)

    def _decaying(self, x: Intervals) -> np.ndarray:
        """While a charger holds the voltage, the current decays exponentially from one row's to the next's."""
        now_a, before_a, volts = x.rows[:, CURRENT], x.before[:, CURRENT], x.rows[:, VOLTAGE]
        held = (np.abs(volts - x.before[:, VOLTAGE]) <= _HELD * volts) & (volts >= (1 - _AT_THE_TOP) * self.highest_v)
        decays = held & (x.dt >= _SPARSE_HOLD_S) & ~x.is_long & (now_a > 0.2 * before_a) & (now_a < 0.99 * before_a)
        decays &= np.append(True, (now_a <= before_a)[:-1])
        charges = x.by_current
        charges[decays] = (x.dt * (before_a - now_a))[decays] / np.log(before_a[decays] / now_a[decays])
        return charges

    def where_it_matters(self, log: Iterable[Intervals]) -> Flow:
        """Sparse rows are left as they are, unless mending them changes the charge by about a percent."""
        plain = replace(self, mends_sparse_rows=False)
        passed, (ends, low, high) = 0.0, np.zeros((3, 2))
        for x in log:
            charges = self.charges(x)
            sums = ends + np.cumsum(np.column_stack([charges, charges - plain.charges(x)]), axis=0)
            ends, low, high = sums[-1], np.minimum(low, sums.min(axis=0)), np.maximum(high, sums.max(axis=0))
            passed += np.abs(charges).sum()
        span, mended = high - low
        return self if mended > _MATTERS * min(passed, 2 * span) else plain

    def bridged(self, x: Intervals, keep_gaps: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, with more that have only a time and a current, so that each current flows since the row before.

        Also return which rows were added. With `keep_gaps` a gap stays, and the third result has, for the row after
        it, the time that its current stands for; that is NaN for all others.
        """
        charges = self.charges(x)
        as_read = charges == x.by_current
        # Added rows take up the estimator's memory of what interval is usual.
        risky = x.is_long | x.is_gap | (self.mends_sparse_rows & gaps.is_gap(x.dt, x.shortest_s, np.False_))
        left = keep_gaps & as_read & x.is_gap
        chosen = np.flatnonzero((~as_read | risky) & ~left).tolist()
        added = np.array([(k, *row) for k in chosen for row in _bridge(x, k, charges[k], risky[k])]).reshape(-1, 3)
        places, rows = added[:, 0].astype(int), np.full((len(added), x.rows.shape[1]), np.nan)
        rows[:, [TIME, CURRENT]] = added[:, 1:]
        is_added = np.insert(np.zeros(len(x.rows), bool), places, True)
        current_for_s = np.insert(np.where(left, np.minimum(x.usual_s, gaps.MAX_INTERVAL_S), np.nan), places, np.nan)
        return np.insert(x.rows, places, rows, axis=0), is_added, current_for_s


def _bridge(x: Intervals, k: int, charge: float, may_be_gap: bool) -> Iterator[tuple[float, float]]:
    """The row's own current flows for a last moment, since its voltage goes with it."""
    start_s, end_s, own_a, dt = x.before[k, TIME], x.rows[k, TIME], x.rows[k, CURRENT], x.dt[k]
    at_rest = x.is_gap[k] and charge == own_a * x.usual_s[k]
    moment_s = x.usual_s[k] if at_rest else min(x.usual_s[k] or dt, dt / 100)
    moment_s = end_s - (end_s - moment_s)  # as the stamps will hold it
    stretches = [(end_s - moment_s, 0.0 if at_rest else (charge - own_a * moment_s) / (dt - moment_s))]
    if x.is_long[k] and abs(own_a) < 0.1 * abs(stretches[0][1]):  # found at rest, so the load came first
        stretches = [(start_s + (dt - moment_s) / 2, 2 * stretches[0][1]), (end_s - moment_s, 0.0)]
    # Intervals grow from the usual one no faster than the estimator follows.
    time_s, step_s = start_s, gaps.NEVER_A_GAP_S - 1 if may_be_gap and stretches[0][1] else gaps.MAX_INTERVAL_S
    for until_s, current_a in stretches:
        for _ in range(_MOST_ROWS):
            step_s = min(step_s, gaps.MAX_INTERVAL_S - 1)
            if until_s - time_s <= step_s:
                break
            time_s, step_s = time_s + step_s, step_s * (gaps.GAP_INTERVALS - 1)
            yield time_s, current_a
        time_s = until_s
        yield time_s, current_a
