"""When an interval is too long for a sample's current to stand for it. The estimator and the log reader share this.

It works on NumPy's and JAX's arrays alike, and imports neither.
"""

from __future__ import annotations

from typing import Any

INTERVALS = 4  # the usual interval is judged from so many of the last ones that were above zero
MAX_INTERVAL_S = 86400.0
NEVER_A_GAP_S = 15.0
GAP_INTERVALS = 100
LEAP_INTERVALS = 3  # an interval of so many usual ones is unusually long
STOP_S = 1800.0
_STEADY_GAP_INTERVALS = 1000


def is_steady(current_a: Any, last_a: Any, one_c_a: float) -> Any:
    return abs(current_a - last_a) <= 0.05 * abs(current_a) + 1e-3 * one_c_a


def usual_interval(longest_s: Any, second_s: Any, interval_s: Any, steady: Any) -> Any:
    """Return the longest recent interval. One stop, as when a parked car wakes briefly, doesn't make the next usual."""
    another_stop = (interval_s > STOP_S) & ~steady & (second_s > 0)
    return another_stop * second_s + ~another_stop * longest_s


def is_gap(interval_s: Any, usual_s: Any, steady: Any) -> Any:
    """After a gap the sample's current counts for the usual interval, and the cell is taken to have rested before."""
    intervals = steady * _STEADY_GAP_INTERVALS + ~steady * GAP_INTERVALS
    return (usual_s > 0) & (interval_s > NEVER_A_GAP_S) & (interval_s > intervals * usual_s)


def is_declared(interval_s: Any, current_for_s: Any) -> Any:
    """The sample itself says that its current stands for only the end of the interval."""
    return (interval_s > NEVER_A_GAP_S) & (interval_s > current_for_s + 1)
