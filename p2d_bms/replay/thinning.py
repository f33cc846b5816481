"""Lines and spans of flags, thinned for a plot in bounded memory, and without losing a peak or a flag."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from p2d_bms.live.blocks import Estimates

BUCKETS = 2048  # a line is cut into this many stretches of time at most, each about as wide as a pixel
_POINTS_A_BUCKET = 4  # the first, the last, the lowest and the highest
_RECENT = 4  # the usual interval between readings is the longest of this many
_BREAK_INTERVALS = 10  # a line is broken where its readings stop for this many usual intervals

Line = tuple[np.ndarray, np.ndarray]  # times and values. NaN among the values breaks the line


def peak_rows(buckets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the rows of the first, last, lowest and highest value in each run of equal `buckets`."""
    rows = np.arange(len(values))
    starts = np.flatnonzero(np.diff(buckets, prepend=buckets[0] - 1))
    ends = np.append(starts[1:], len(values))
    found = [starts, ends - 1]
    for extreme in (np.fmin, np.fmax):
        is_peak = values == np.repeat(extreme.reduceat(values, starts), ends - starts)
        found.append(np.maximum(np.maximum.reduceat(rows * is_peak, starts), starts))
    return np.unique(np.concatenate(found))


class Envelope:
    """One quantity over time, of which a long run keeps the peaks and the ends of each bucket.

    A bucket's width is a power of two, so a wider one is made of whole narrower ones. What is kept therefore does not
    depend on how the rows were split among the calls of `add`.
    """

    def __init__(self, buckets: int = BUCKETS) -> None:
        self._buckets = buckets
        self._parts: list[np.ndarray] = []  # each has rows of time, value, and the number of breaks so far
        self._intervals = np.full(_RECENT, np.inf)
        self._held = self._count = self._breaks = 0

    @property
    def is_thinned(self) -> bool:
        return self._count > _POINTS_A_BUCKET * self._buckets

    def add(self, time_s: np.ndarray, values: np.ndarray, follows_gap: np.ndarray | None = None) -> None:
        """Time must not run backwards. A value that is not finite counts as missing."""
        if not len(values):
            return
        breaks = self._breaks + np.cumsum(np.zeros(len(values), int) if follows_gap is None else follows_gap)
        self._breaks = breaks[-1]
        is_known = np.isfinite(values)
        if not is_known.any():
            return
        time_s = time_s[is_known]
        pauses = np.cumsum(self._follows_pause(time_s))
        self._parts.append(np.column_stack([time_s, values[is_known], breaks[is_known] + pauses]))
        self._breaks += pauses[-1]
        self._held, self._count = self._held + len(time_s), self._count + len(time_s)
        if self._held > 2 * _POINTS_A_BUCKET * self._buckets:
            self._thin()

    def _follows_pause(self, time_s: np.ndarray) -> np.ndarray:
        dt = np.diff(time_s, prepend=self._parts[-1][-1, 0] if self._parts else time_s[0])
        intervals = np.append(self._intervals, dt[dt > 0])
        usual = sliding_window_view(intervals, _RECENT).max(axis=1)[np.cumsum(dt > 0) - (dt > 0)]
        self._intervals = intervals[-_RECENT:]
        return dt > _BREAK_INTERVALS * usual

    def _thin(self) -> None:
        points = np.concatenate(self._parts)
        if self.is_thinned:
            seconds = points[:, 0] - points[0, 0]
            width_s = 2.0 ** math.ceil(math.log2(max(seconds[-1], 1e-9) / self._buckets))
            points = points[peak_rows(seconds // width_s, points[:, 1])]
        self._parts, self._held = [points], len(points)

    def line(self, broken: bool = True) -> Line:
        """Return the line, which has no points if nothing was known. A break too short to be seen is left out."""
        if not self._parts:
            return np.empty(0), np.empty(0)
        self._thin()
        time_s, values, breaks = self._parts[0].T
        is_seen = np.diff(time_s) > 2 * np.ptp(time_s) / self._buckets
        rows = np.flatnonzero((np.diff(breaks) > 0) & is_seen & broken) + 1
        return np.insert(time_s, rows, (time_s[rows - 1] + time_s[rows]) / 2), np.insert(values, rows, np.nan)


def thinned(time_s: np.ndarray, values: np.ndarray) -> Line:
    """Thin a line that is in memory as a whole."""
    envelope = Envelope()
    envelope.add(time_s, values)
    return envelope.line()


def joined(spans: np.ndarray, pause_s: float = 0.0) -> np.ndarray:
    """Join the spans, which are rows of start and end, that overlap or lie at most `pause_s` apart."""
    starts, ends = np.sort(spans, axis=0).T
    is_first = np.append(True, starts[1:] - ends[:-1] > pause_s)
    return np.column_stack([starts[is_first], ends[np.roll(is_first, -1)]])


class Raised(NamedTuple):
    """When one flag was up."""

    samples: int
    seconds: float
    spans: np.ndarray  # rows of start and end. Those with too short a pause between them to be seen are joined

    def then(self, later: Raised, pause_s: float) -> Raised:
        spans = joined(np.concatenate([self.spans, later.spans]), pause_s)
        return Raised(self.samples + later.samples, self.seconds + later.seconds, spans)


NEVER = Raised(0, 0.0, np.empty((0, 2)))


class FlagSpans:
    """A flag stands for the interval that its sample ends. Only `gap` stands for a gap."""

    def __init__(self, buckets: int = BUCKETS) -> None:
        self.raised: dict[str, Raised] = {}
        self._buckets = buckets
        self._ends_s: tuple[float, float] | None = None

    def add(self, time_s: np.ndarray, estimates: Estimates) -> None:
        first_s, last_s = self._ends_s or (time_s[0], time_s[0])
        self._ends_s, previous_s = (first_s, time_s[-1]), np.append(last_s, time_s[:-1])
        names = sorted({name for flags in set(estimates["flags"].tolist()) for name in flags})
        starts_s = np.where(estimates.flagged("gap"), time_s, previous_s) if "gap" in names else previous_s
        for name in names:
            spans = np.column_stack([previous_s if name == "gap" else starts_s, time_s])[estimates.flagged(name)]
            own = Raised(len(spans), float(np.diff(spans).sum()), spans)
            self.raised[name] = self.raised.get(name, NEVER).then(own, (time_s[-1] - first_s) / self._buckets)
