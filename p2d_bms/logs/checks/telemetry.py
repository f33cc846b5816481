"""Telling a vehicle's telemetry from a cycler's log.

A cycler writes fewer rows while the current is steady, so a long interval holds charge. Telemetry comes at one fixed
rate whatever the current does, so there a long interval means that rows are missing.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from p2d_bms import gaps
from p2d_bms.logs.columns.spool import CURRENT, TIME

_MIN_ROWS = 50  # a shorter log is never taken for telemetry
_REGULAR = 0.7  # in telemetry, more than this fraction of the intervals have the usual length
_RESTLESS = 0.3  # in telemetry, the current changes in at least this fraction of the intervals
_SLOWED = 0.2  # in telemetry, at most this fraction of the long intervals repeat the one before, as a cycler's do
_MISSING_INTERVALS = 4.5  # an interval of more than this many usual ones is long


def fixed_interval(chunks: Iterable[np.ndarray], largest_a: float) -> float:
    """Return the sampling interval in seconds if the log is telemetry, and otherwise zero."""
    usual: Counter[float] = Counter()
    rows = restless = long = slowed = 0
    for chunk in chunks:
        dt = np.diff(chunk[:, TIME])
        if not dt.any():
            continue
        typical_s = float(np.median(dt[dt > 0]))
        usual[float(f"{typical_s:.2g}")] += int((np.abs(dt - typical_s) < 0.3 * typical_s).sum())
        is_long = _is_long(dt, typical_s)
        rows, long = rows + len(dt), long + int(is_long.sum())
        slowed += int((is_long[1:] & (np.abs(np.diff(dt)) < 0.01 * dt[1:])).sum())
        restless += int((np.abs(np.diff(chunk[:, CURRENT])) > 0.002 * largest_a).sum())
    if rows < _MIN_ROWS or restless < _RESTLESS * rows or slowed > _SLOWED * long:
        return 0.0
    typical_s = usual.most_common(1)[0][0]
    regular = sum(count for seconds, count in usual.items() if abs(seconds - typical_s) <= 0.2 * typical_s)
    return typical_s * (regular > _REGULAR * rows)


def _is_long(dt: np.ndarray, fixed_s: float) -> np.ndarray:
    return dt > max(_MISSING_INTERVALS * fixed_s, gaps.NEVER_A_GAP_S)


def is_hole(dt: np.ndarray, fixed_s: float, steady_load: np.ndarray) -> np.ndarray:
    """Whether rows of telemetry are missing in each interval.

    A short dropout with the same load on both sides, as in a charge, is not a hole: the load is taken to have
    continued.
    """
    return (fixed_s > 0) & _is_long(dt, fixed_s) & ~(steady_load & (dt < gaps.STOP_S))
