"""One id's recent estimates, thinned for plotting so that no peak is lost."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

SPANS_S = (600, 3600, 21600, 86400)  # the page can plot each of these, in the samples' own time
_BUCKETS = 300  # in each span. A bucket keeps each series' lowest and highest value
_AS_PUBLISHED = (
    *("current_a", "charge_limit_a", "discharge_limit_a", "voltage_v", "measured_voltage_v", "soc", "soc_std"),
    *("temperature_c", "measured_temperature_c", "anode_potential_v", "anode_potential_std_v"),
)
_SERIES = (*_AS_PUBLISHED, "voltage_error_v")


class _Span:
    """A ring of buckets. Only intervals that hold a sample have one."""

    def __init__(self, span_s: float) -> None:
        self._span_s, self._count, self._opened_s = span_s, 0, -math.inf
        self._times = np.empty((_BUCKETS, 2))  # of each bucket's first and last sample
        self._low, self._high = np.empty((2, _BUCKETS, len(_SERIES)), np.float32)
        self._rises = np.empty((_BUCKETS, len(_SERIES)), bool)  # whether the lowest value came before the highest
        self._follows_break = np.empty(_BUCKETS, bool)

    def add(self, time_s: float, values: np.ndarray, follows_break: bool) -> None:
        if follows_break or time_s - self._opened_s >= self._span_s / (_BUCKETS - 1):
            at = self._count % _BUCKETS
            self._count, self._opened_s = self._count + 1, time_s
            self._times[at], self._low[at], self._high[at] = time_s, values, values
            self._rises[at], self._follows_break[at] = True, follows_break
            return
        at = (self._count - 1) % _BUCKETS
        low, high = self._low[at], self._high[at]
        self._times[at, 1] = time_s
        self._rises[at] = (self._rises[at] | (values > high)) & ~(values < low)
        np.fmin(low, values, out=low)
        np.fmax(high, values, out=high)

    def columns(self, now_s: float) -> dict[str, np.ndarray]:
        order = np.arange(max(self._count - _BUCKETS, 0), self._count) % _BUCKETS
        order = order[self._times[order, 1] >= now_s - self._span_s]
        low, high, rises = self._low[order], self._high[order], self._rises[order]
        points = np.stack([np.where(rises, low, high), np.where(rises, high, low)], axis=1).reshape(-1, len(_SERIES))
        times = (self._times[order] - now_s).ravel().astype(np.float32)
        breaks = 2 * np.flatnonzero(self._follows_break[order])  # a row of NaN there breaks each line
        points = np.insert(points, breaks, np.nan, axis=0)
        return {"time_s": np.insert(times, breaks, times[breaks])} | dict(zip(_SERIES, points.T.copy(), strict=True))


class History:
    def __init__(self) -> None:
        self._spans = {span_s: _Span(span_s) for span_s in SPANS_S}
        self._elapsed_s = 0.0  # the samples' time, which unlike their stamps never runs backwards
        self._stamp_s: float | None = None

    def add(self, estimate: dict[str, Any], after_silence: bool) -> None:
        """No line is drawn to an estimate that comes after a silence, a gap or a restart of the clock."""
        interval_s = 0.0 if self._stamp_s is None else estimate["time_s"] - self._stamp_s
        is_new_clock = interval_s < 0 or "clock_restart" in estimate["flags"]
        self._elapsed_s, self._stamp_s = self._elapsed_s + (0.0 if is_new_clock else interval_s), estimate["time_s"]
        error_v = estimate["voltage_v"] - estimate.get("measured_voltage_v", math.nan)
        with np.errstate(over="ignore"):  # a broken sensor's reading may not fit
            values = np.array([*map(estimate.get, _AS_PUBLISHED), error_v], np.float32)
        for span in self._spans.values():
            span.add(self._elapsed_s, values, after_silence or is_new_clock or "gap" in estimate["flags"])

    def columns(self, span_s: int) -> dict[str, np.ndarray]:
        """Return each series, with `time_s` counted back from the latest sample."""
        finest_s = next(x for x in SPANS_S if x >= min(span_s, self._elapsed_s))  # that holds all there is to show
        return self._spans[finest_s].columns(self._elapsed_s)
