"""A log's totals and extremes, and checks that they are plausible."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from p2d_bms.constants import HOUR, TEMPERATURE_RANGE_C
from p2d_bms.errors import InputError
from p2d_bms.logs.checks.charge_counter import Counter
from p2d_bms.logs.checks.charge_flow import Flow, Mending
from p2d_bms.logs.checks.intervals import Intervals
from p2d_bms.logs.checks.sign import SignCheck
from p2d_bms.logs.columns.spool import CURRENT, TEMPERATURE, TIME, VOLTAGE
from p2d_bms.logs.findings import Findings

GAP = "gap"  # a hole under load, or across which the voltage moved; it is taken as rest
QUIET_GAP = "quiet gap"  # a hole between two rows at rest
COUNTED = "counted"  # a hole whose charge the counter gives
SPARSE = "sparse"  # an interval between sparse rows, whose charge was corrected
UNSURE = "unsure"  # a long interval under load that is too short to be a gap

_UNSURE_INTERVALS = 10  # an UNSURE interval is more than this many times the usual interval
_UNSURE_S = 120.0  # an UNSURE interval is also longer than this
_UNSURE_SHARE = 0.02  # a warning is given if UNSURE intervals hold more than this fraction of the charge throughput
_SLOWEST_HOURS = 150.0  # the longest plausible charge or discharge; a longer one suggests a wrong unit of time
_LARGEST_AH = 3000.0  # no cell holds more than this
# The fraction of the charge throughput by which the current and the counter may differ without a warning.
_AGREES = 0.01
_DRIFT = 0.25  # over many cycles, the charge one way may exceed that the other way by this fraction, as with an offset


class Review:
    def __init__(self, log: Iterable[Intervals], flow: Flow, counter: Counter | None, extremes_c: list[int]) -> None:
        """`counter` may be one that disagrees with the current, and that `flow` therefore doesn't use.

        `extremes_c` are the columns of the coldest and hottest cell, which count towards the range of temperature.
        """
        self._readings = [CURRENT, VOLTAGE, TEMPERATURE, *extremes_c]
        self.holes, self._flow = Findings(), flow
        self.rows, self.first_s, self._last_s = 0, np.nan, np.nan
        self._net = self._counted = self._passed = self._squares = self._mended = self._unsure = 0.0
        self._one_way, self._most_one_way = np.zeros((2, 1)), 0.0
        self._low, self._high = np.full((2, len(self._readings)), np.nan)
        self.sign = SignCheck()
        self.mending = Mending(flow)
        for x in log:
            counted = counter.charges(x, flow.largest_a) if counter else None
            charges = flow.charges(x, counted)
            self._counted += 0.0 if counted is None else counted.sum()
            if not flow.mends_sparse_rows:
                self.mending.add(x, charges, counted)
            self._add_totals(x, charges)
            self._mark_holes(x, charges)
            self.sign.add(x, charges)
        if not self.rows:
            raise InputError("no row lies between --start and --end")
        self.span_ah = float(
            self._most_one_way / HOUR
        )  # the most charge that flowed one way, without the drift of many cycles
        self._low[2], self._high[2] = np.fmin.reduce(self._low[2:]), np.fmax.reduce(self._high[2:])
        self.summary: dict[str, Any] = {
            "rows": self.rows,
            "duration_s": float(self._last_s - self.first_s),
            "net_ah": float(self._net / HOUR),
            "counter_ah": float(self._counted / HOUR) if counter else None,
            "passed_ah": float(self._passed / HOUR),
            "holes": sum(self.holes.counts[kind] for kind in (GAP, QUIET_GAP, COUNTED)),
        }
        for k, key in enumerate(("current_{}_a", "voltage_{}_v", "temperature_{}_c")):
            for end, x in (("min", self._low[k]), ("max", self._high[k])):
                self.summary[key.format(end)] = float(x) if np.isfinite(x) else None

    def _add_totals(self, x: Intervals, charges: np.ndarray) -> None:
        self.first_s, self._last_s = self.first_s if self.rows else x.rows[0, TIME], x.rows[-1, TIME]
        self.rows += len(x.rows)
        ways = np.array([charges, -charges])
        sums = self._one_way + np.cumsum(ways + _DRIFT * ways.clip(max=0), axis=1)
        sums -= np.minimum.accumulate(sums, axis=1).clip(max=0)
        self._one_way, self._most_one_way = sums[:, -1:], max(self._most_one_way, sums.max())
        self._net, self._passed = self._net + charges.sum(), self._passed + np.abs(charges).sum()
        self._squares += charges**2 @ (1 / np.where(x.dt > 0, x.dt, np.inf))
        readings = x.rows[:, self._readings]
        celsius = readings[:, 2:]
        celsius[(celsius < TEMPERATURE_RANGE_C[0]) | (celsius > TEMPERATURE_RANGE_C[1])] = np.nan
        self._low = np.fmin(self._low, np.fmin.reduce(readings))
        self._high = np.fmax(self._high, np.fmax.reduce(readings))

    def _mark_holes(self, x: Intervals, charges: np.ndarray) -> None:
        mended = charges != x.by_current
        if not (mended.any() or x.is_gap.any() or x.dt.max() > _UNSURE_S):
            return
        loaded = np.maximum(np.abs(x.rows[:, CURRENT]), np.abs(x.before[:, CURRENT])) > 0.01 * self._flow.largest_a
        unsure = (x.dt > np.maximum(_UNSURE_INTERVALS * x.usual_s, _UNSURE_S)) & (x.usual_s > 0) & loaded
        unsure &= ~x.is_gap & ~mended & (self._flow.counter is None)
        quiet = ~loaded & (self._flow.counter is not None or np.abs(x.change(VOLTAGE)) < 0.02 * x.rows[:, VOLTAGE])
        quiet &= ~x.is_break
        kinds = {
            GAP: x.is_gap & ~mended & ~quiet,
            QUIET_GAP: x.is_gap & ~mended & quiet,
            COUNTED: mended & x.is_long,
            SPARSE: mended & ~x.is_long,
            UNSURE: unsure,
        }
        for kind, chosen in kinds.items():
            for span in zip(x.before[chosen, TIME].tolist(), x.rows[chosen, TIME].tolist(), strict=True):
                self.holes.add(kind, *span)
        self._mended += charges @ kinds[COUNTED]
        self._unsure += np.abs(charges) @ unsure

    def _described(self, kind: str) -> str:
        first_s = next(start for own, start, _ in self.holes.spans if own == kind) - self.first_s
        seconds = self.holes.seconds[kind]
        length = f"{seconds / HOUR:.4g} h" if seconds > HOUR else f"{seconds:.4g} s"
        return f"{self.holes.counts[kind]} hole(s) of {length} in all, the first after {first_s:.6g} s"

    def notes(self) -> list[str]:
        counts, counter, found = self.holes.counts, self._flow.counter, []
        if counts[QUIET_GAP]:
            found.append(f"{self._described(QUIET_GAP)}, lie between rows at rest, and are taken as rest")
        if counts[COUNTED] and counter:
            said = f"the counter '{counter.name}' says {self._mended / HOUR:.4g} Ah flowed there"
            found.append(f"{self._described(COUNTED)}: {said}")
        if counts[SPARSE]:
            how = "the voltage is held, and the current is taken to decay between them"
            how = f"the counter '{counter.name}' says what flowed" if counter else how
            found.append(f"in {counts[SPARSE]} interval(s) the rows are sparse: {how}")
        return found

    def warnings(self, time_is_certain: bool) -> list[str]:
        counter, found = self._flow.counter, []
        if self.holes.counts[GAP]:
            found.append(
                f"{self._described(GAP)}, are taken as rest: rows are missing, and no counter shows a charge there. "
                "Name one with --counter-column, or cut the log with --start and --end"
            )
        if self._unsure > _UNSURE_SHARE * self._passed:
            found.append(
                f"{self._described(UNSURE)}, are too short for gaps, so the next row's current counts throughout: "
                f"{self._unsure / HOUR:.4g} Ah. If the load stopped there, cut the log with --start and --end"
            )
        if counter and abs(self._net - self._counted) > _AGREES * self._passed:
            found.append(
                f"the current gives {self._net / HOUR:.4g} Ah, and the counter '{counter.name}' "
                f"{self._counted / HOUR:.4g} Ah. They differ where rows are dense, so the current is used: the counter "
                "is coarse or was set, a sensor is off, or the current changes between rows"
            )
        hours = self.span_ah * self._passed / (self._squares + 1e-30)
        if hours > _SLOWEST_HOURS and not (time_is_certain or counter):
            found.append(
                f"{self.span_ah:.4g} Ah flow one way, for {hours:.3g} h at the log's typical current, which few cells "
                "last. The time is probably in a finer unit; give --time-unit, such as ms"
            )
        elif self.span_ah > _LARGEST_AH:
            found.append(
                f"{self.span_ah:.4g} Ah flow one way, which no cell holds. "
                "Check --current-unit, --time-unit and --parallel"
            )
        return found
