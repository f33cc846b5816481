"""A log's own charge counter. Each way to read its columns is tried, and the one that fits the current is taken."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from p2d_bms.constants import HOUR
from p2d_bms.logs.checks.intervals import Intervals
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.columns.spool import CURRENT, VOLTAGE

_UNITS = {"Ah": HOUR, "mAh": HOUR / 1000}  # ampere-seconds in each unit
# Charge is compared over this many blocks of the log, not row by row, since a counter may be coarse or late.
_BLOCKS = 32
_AGREES = 0.1  # the fraction of the charge throughput by which a counter may lie outside what the currents allow
# Two readings of a counter are equally good if their errors differ by less than half this fraction of the charge.
_TIE = 0.1
_JUMP_S = 60.0  # only an interval shorter than this is checked for a counter that was set to a new value
_JUMP = 5.0  # a counter was set if it moves this many times as fast as the log's largest current could move it


class Counter(NamedTuple):
    """One way to read a log's columns as a charge counter.

    `form` is "net" for a counter that rises and falls, "size" for one that rises whichever way the current flows, and
    "pair" for separate counters of charge and discharge. Any of them may restart from zero, as at a new test step.
    """

    name: str
    form: str
    columns: tuple[int | None, ...]  # columns of the spool; a pair is (charge, discharge), and either may be None
    scale: float  # ampere-seconds of one cell for each unit of the counter, with the sign
    has_unit: bool
    grain: float = 0.0  # the counter's resolution: the ampere-seconds by which it may lag

    def charges(self, x: Intervals, largest_a: float) -> np.ndarray:
        """Return the charge of each interval, in ampere-seconds."""
        expected = x.by_current
        if self.form == "net":
            charges = self._count(x, self.columns[0], expected)
        elif self.form == "size":
            way = np.sign(x.rows[:, CURRENT])
            if not way.all():
                before_a = x.before[:, CURRENT]
                way = np.where(way != 0, way, np.sign(np.where(before_a != 0, before_a, x.change(VOLTAGE))))
            charges = self._count(x, self.columns[0], np.abs(expected)) * way
        else:
            charged, drawn = self.columns
            charges = self._count(x, charged, expected.clip(0)) - self._count(x, drawn, (-expected).clip(0))
        if not x.is_leap.any():
            return charges
        was_set = x.is_leap & (x.dt < _JUMP_S) & (np.abs(charges) > _JUMP * largest_a * x.dt + self.grain)
        return np.where(was_set, expected, charges)

    def _count(self, x: Intervals, at: int | None, expected: np.ndarray) -> np.ndarray:
        """Return what one column counted in each interval. `expected` is what the current gives for it."""
        if at is None:
            return expected
        old, new = self.scale * x.before[:, at], self.scale * x.rows[:, at]
        if self.form != "net":
            old, new = np.abs(old), np.abs(new)
        counted = new - old
        # The counter can have restarted only where its value is nearer to the expected charge than its change is.
        k = np.flatnonzero(np.abs(new - expected) < np.abs(counted - expected))
        if self.form != "net":
            counted = np.where(new < 0.99 * old, new, np.maximum(counted, 0.0))
        if len(k):
            k = k[self._restarted(x, k, old[k], new[k], expected[k])]
            counted[k] = new[k]
        # A missing value is filled with the last known one, so only a log's first rows can lack one.
        return np.where(np.isnan(old), expected, counted) if np.isnan(old[0]) else counted

    def _restarted(
        self, x: Intervals, k: np.ndarray, old: np.ndarray, new: np.ndarray, expected: np.ndarray
    ) -> np.ndarray:
        """Whether the counter restarted from zero in each of the intervals `k`."""
        now_a, before_a = x.rows[k, CURRENT], x.before[k, CURRENT]
        has_stepped = np.abs(now_a - before_a) > 0.2 * np.abs(now_a)
        restarted: np.ndarray = has_stepped & (np.abs(new - expected) < 0.05 * np.abs(expected))
        if self.form == "net":
            reach = 1.5 * np.maximum(np.abs(now_a), np.abs(before_a)) * x.dt[k] + 0.002 * np.abs(old)
            is_near = np.where(
                x.is_leap[k], np.abs(new - expected / 2) <= 0.55 * np.abs(expected), np.abs(new) <= reach
            )
            restarted |= is_near & ((np.abs(new) < np.abs(old)) | (new * old < 0))
        return restarted


def _readings(layout: Layout, places: list[int], parallel: float) -> Iterator[Counter]:
    """Yield every way to read the candidate columns as a counter, in the order of preference."""
    headings = {at: layout.headings[k] for at, k in zip(places, layout.counters, strict=True)}
    titles = {at: layout.title(k) for at, k in zip(places, layout.counters, strict=True)}
    forms: list[tuple[str, tuple[int | None, ...], int]] = []
    charged, drawn = ([at for at in places if headings[at].way == way] for way in (1, -1))
    forms += [("pair", pair, 1) for pair in product(charged, drawn)]
    forms += [(form, (at,), sign) for at in places for form, sign in (("net", 1), ("net", -1), ("size", 1))]
    if not (charged and drawn):
        forms += [("pair", (at, None), 1) for at in charged] + [("pair", (None, at), 1) for at in drawn]
    for form, columns, sign in forms:
        used = [at for at in columns if at is not None]
        unit = headings[used[0]].unit
        for scale in [_UNITS[unit]] if unit in _UNITS else _UNITS.values():
            yield Counter(
                "' and '".join(titles[at] for at in used), form, columns, sign * scale / parallel, unit in _UNITS
            )


class Found(NamedTuple):
    counter: Counter
    agrees: bool
    ratio: float | None  # the counter's charge over the current's, if they differ by just a constant factor


class _Bins:
    """The bin of each interval of a chunk: its block of the log, and in that discharge, rest or charge."""

    def __init__(self, x: Intervals, done: int, rows: int) -> None:
        first_rows = -(-np.arange(_BLOCKS + 1) * rows // _BLOCKS)
        bins = np.repeat(np.arange(1, 3 * _BLOCKS, 3), np.diff((first_rows - done).clip(0, len(x.dt))))
        bins += (x.rows[:, CURRENT] > 0).view(np.int8) - (x.rows[:, CURRENT] < 0).view(np.int8)
        self._starts = np.append(0, np.flatnonzero(bins[1:] != bins[:-1]) + 1)  # of the runs of rows that share a bin
        self._bins = bins[self._starts]
        self._dense = ~x.is_leap if x.is_leap.any() else None

    def sums(self, charges: np.ndarray) -> np.ndarray:
        """Return each bin's sum over the intervals in which the rows are dense."""
        charges = charges if self._dense is None else charges * self._dense
        return np.bincount(self._bins, np.add.reduceat(charges, self._starts), 3 * _BLOCKS)


class _Tally:
    """Adds up one counter's charge in each block of a log, separately for discharge, rest and charge."""

    def __init__(self, counter: Counter) -> None:
        self.counter, self.sums = counter, np.zeros(3 * _BLOCKS)
        self.grain = self.hidden = self.against_voltage = 0.0
        self.moves = False
        self._stalled = False

    def add(self, x: Intervals, bins: _Bins, largest_a: float) -> None:
        charges, dense = self.counter.charges(x, largest_a), ~x.is_leap
        self.sums += bins.sums(charges)
        if len(leaps := np.flatnonzero(x.is_leap)):
            # In a long interval with the same current at both ends, only the voltage shows which way charge flowed.
            hidden = charges[leaps] * (x.change(CURRENT)[leaps] == 0)
            self.hidden += np.abs(hidden).sum()
            self.against_voltage += np.abs(hidden) @ (hidden * x.change(VOLTAGE)[leaps] < 0)
        self.moves = self.moves or any(x.change(at).any() for at in self.counter.columns if at is not None)
        stalled = dense & (charges == 0) & x.keeps_flowing
        k = np.flatnonzero(np.append(self._stalled, stalled[:-1]) & dense & (charges != 0))
        caught_up = np.abs(charges[k])
        self.grain = caught_up[caught_up > 1.2 * np.abs(x.by_current[k])].max(initial=self.grain)
        self._stalled = stalled[-1]


def _is_stated(counter: Counter) -> bool:
    return counter.has_unit and None not in counter.columns


def find_counter(
    layout: Layout, places: list[int], parallel: float, log: Iterable[Intervals], rows: int, largest_a: float
) -> Found | None:
    """Find the reading of the counter columns that best fits the current.

    Readings are checked only where the rows are dense. There, the mean current of an interval must lie between the
    currents at its two ends.
    """
    tallies = [_Tally(counter) for counter in _readings(layout, places, parallel)]
    if not tallies:
        return None
    (own, low, high), done = np.zeros((3, 3 * _BLOCKS)), 0
    for x in log:
        bins, now, before = _Bins(x, done, rows), x.rows[:, CURRENT] * x.dt, x.before[:, CURRENT] * x.dt
        for sums, values in ((own, now), (low, np.minimum(now, before)), (high, np.maximum(now, before))):
            sums += bins.sums(values)
        for tally in tallies:
            tally.add(x, bins, largest_a)
        done += len(x.dt)
    passed = np.maximum(np.abs(low), np.abs(high)).sum()

    def outside(sums: np.ndarray, grain: float) -> float:
        """Return the fraction of the charge throughput by which the counter lies outside what the currents allow.

        A coarse counter may lag by its resolution in any block, but by no more than that over the whole log.
        """
        in_blocks = (np.abs(sums - sums.clip(low, high)) - grain).clip(0).sum()
        total, least, most = (x.reshape(_BLOCKS, 3).sum(axis=0) for x in (sums, low, high))
        in_all = (np.abs(total - total.clip(least, most)) - grain).clip(0).sum()
        return float(max(in_blocks, in_all) / (passed + 1e-9))

    def rank(tally: _Tally) -> float:
        apart = np.abs(tally.sums - own).sum() / (passed + 1e-9)
        return float(apart + _TIE * tally.against_voltage / (tally.hidden + 1e-9))

    tallies = [tally for tally in tallies if tally.moves or not passed]
    if agreeing := [tally for tally in tallies if outside(tally.sums, min(tally.grain, passed / 4)) < _AGREES]:
        enough = min(map(rank, agreeing)) + _TIE / 2
        best = next(tally for tally in agreeing if rank(tally) <= enough)
        return Found(best.counter._replace(grain=best.grain), True, None)
    for tally in tallies:
        ratio = float(tally.sums @ own / (own @ own + 1e-30))
        # A counter without a unit, or one of a pair, is believed only where it shows a time in minutes or hours.
        shows_time = abs(tally.counter.scale) * parallel > HOUR / 2 and any(
            abs(ratio / x - 1) < 0.05 for x in (60, HOUR)
        )
        if not (_is_stated(tally.counter) or shows_time):
            continue
        if ratio > 0 and outside(tally.sums / ratio, min(tally.grain / ratio, passed / 4)) < _AGREES:
            return Found(tally.counter, False, float(np.abs(tally.sums).sum() / np.abs(own).sum()))
    tallies = [tally for tally in tallies if _is_stated(tally.counter)]
    return Found(min(tallies, key=rank).counter, False, None) if tallies else None
