"""Errors and counts over a replay, in constant memory."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from p2d_bms import gaps
from p2d_bms.constants import HOUR, PLATING_SOC
from p2d_bms.flags import UNTRUSTED, names
from p2d_bms.live.blocks import Estimates, Samples, readings

SETTLING_S = 300.0  # SOC errors count from this long after the start
_AT_THE_END = ("soh", "soh_std", "resistance_growth", "weakest_cell", "imbalance")


def _running(start: float, values: np.ndarray) -> np.ndarray:
    """Return `start` and each sum after it. They are added in order, so no result depends on where a block ends."""
    return np.append(start, values).cumsum()


def _total(start: float, values: np.ndarray) -> float:
    return float(_running(start, values)[-1])


class _Error:
    def __init__(self) -> None:
        self.count = 0
        self._squares = self._largest = 0.0

    def add(self, errors: np.ndarray) -> None:
        """NaN stands for a row that is not scored."""
        errors = errors[~np.isnan(errors)]
        self.count += len(errors)
        self._squares = _total(self._squares, errors * errors)
        self._largest = float(np.abs(errors).max(initial=self._largest))

    def summary(self, name: str, unit: str) -> dict[str, float | None]:
        rmse = math.sqrt(self._squares / self.count) if self.count else None
        return {f"{name}_rmse{unit}": rmse, f"{name}_max_error{unit}": self._largest if self.count else None}


class Score:
    """With `true_soc`, the reference SOC is that plus the log's own charge count over `capacity_ah`."""

    def __init__(self, true_soc: float | None, capacity_ah: float) -> None:
        self.refusals: Counter[str] = Counter()
        self._true_soc, self._capacity_ah = true_soc, capacity_ah
        self._flags: Counter[str] = Counter()
        self._voltage, self._temperature, self._soc, self._anode = _Error(), _Error(), _Error(), _Error()
        self._anode_below = 0
        self._accepted = self._covered = self._cell_count = 0
        self._elapsed_s = self._net_ah = self._cell_squares = 0.0
        self._intervals = np.zeros(gaps.INTERVALS)
        self._seconds = dict.fromkeys(("watched_s", "plating_risk_s", "distrusted_s"), 0.0)
        self._named_at_s: dict[int, float] = {}
        self._counted: dict[str, Any] = {}
        self._first: dict[str, Any] = {}
        self._last: dict[str, Any] = {}

    def carry_on(self, estimate: dict[str, Any], stamps_s: list[float]) -> None:
        """Continue from an earlier log, which ended with this estimate and these time stamps."""
        self._counted = estimate
        intervals = np.diff(stamps_s)
        self._intervals = np.append(self._intervals, intervals[intervals != 0])[-gaps.INTERVALS :]

    def count_charge(self, estimates: Estimates, current_for_s: np.ndarray) -> dict[str, np.ndarray]:
        """Count charge as the estimator did: none flows during a gap, or across a restart of the clock.

        Return each row's `elapsed_s` and `reference_soc`, which is NaN without a true start.
        """
        last, self._counted = self._counted or estimates.row(0), estimates.row(-1)
        current_a = estimates["current_a"]
        dt = np.maximum(np.diff(estimates["time_s"], prepend=last["time_s"]), 0.0) * ~estimates.flagged("clock_restart")
        elapsed_s, is_declared = _running(self._elapsed_s, dt)[1:], gaps.is_declared(dt, current_for_s)
        flowed_s = np.where(is_declared, current_for_s, dt)
        intervals = np.append(self._intervals, flowed_s[flowed_s != 0])
        if len(rows := (estimates.flagged("gap") & ~is_declared).nonzero()[0]):
            recent = sliding_window_view(intervals, gaps.INTERVALS)[_running(0, flowed_s != 0)[rows]]
            *_, second_s, longest_s = np.sort(recent).T
            last_a = np.append(last["current_a"], current_a)[rows]
            steady = gaps.is_steady(current_a[rows], last_a, self._capacity_ah)
            flowed_s[rows] = gaps.usual_interval(longest_s, second_s, dt[rows], steady)
        for key, counts in (
            ("watched_s", True),
            ("plating_risk_s", estimates.flagged("plating_risk")),
            ("distrusted_s", estimates.flagged(*names(UNTRUSTED))),
        ):
            self._seconds[key] = _total(self._seconds[key], flowed_s * counts)
        net_ah = _running(self._net_ah, current_a * flowed_s / HOUR)[1:]
        self._intervals, self._elapsed_s, self._net_ah = intervals[-gaps.INTERVALS :], elapsed_s[-1], float(net_ah[-1])
        start_soc = math.nan if self._true_soc is None else self._true_soc
        return {"elapsed_s": elapsed_s, "reference_soc": start_soc + net_ah / self._capacity_ah}

    def add(self, estimates: Estimates, references: dict[str, np.ndarray]) -> None:
        """Score estimates against what `count_charge` and `accepted_readings` have returned for them."""
        self._accepted += len(estimates)
        self._first, self._last = self._first or estimates.row(0), estimates.row(-1)
        for raised, count in Counter(estimates["flags"].tolist()).items():
            self._flags.update(dict.fromkeys(raised, count))
        elapsed_s = references["elapsed_s"]
        if "outlier_cells" in estimates.columns:
            named = estimates["outlier_cells"].tolist()
            for cells in dict.fromkeys(named):
                for cell in set(cells).difference(self._named_at_s):
                    self._named_at_s[cell] = float(elapsed_s[named.index(cells)])
        self._voltage.add(estimates["voltage_v"] - references["measured_voltage_v"])
        self._temperature.add(estimates["temperature_c"] - references["measured_temperature_c"])
        errors = np.where(elapsed_s >= SETTLING_S, estimates["soc"] - references["reference_soc"], np.nan)
        self._soc.add(errors)
        self._covered += int((np.abs(errors) <= 3 * estimates["soc_std"]).sum())
        # An anode potential that is too high is the unsafe side. A released daemon sends no uncertainty for it.
        errors = estimates["anode_potential_v"] - references["measured_anode_potential_v"]
        errors[estimates["soc"] < PLATING_SOC] = np.nan
        self._anode.add(errors)
        self._anode_below += int((errors > 2 * estimates.columns.get("anode_potential_std_v", 0.0)).sum())

    def add_cells(self, predicted_v: np.ndarray, measured_v: np.ndarray) -> None:
        """Score a string's cell voltages, leaving out those that are missing or implausible."""
        is_usable = (measured_v > 0.5) & (measured_v < 5.5)
        errors = np.where(is_usable, predicted_v - measured_v, 0.0)
        self._cell_squares = _total(self._cell_squares, _row_sums(errors * errors))
        self._cell_count += int(is_usable.sum())

    def summary(self) -> dict[str, Any]:
        return {
            "samples": self._accepted,
            "refused": self.refusals.total(),
            "net_ah": self._net_ah,
            "start_soc": self._first.get("soc"),
            "end_soc": self._last.get("soc"),
            "end_soc_std": self._last.get("soc_std"),
            **{f"end_{key}": self._last.get(key) for key in _AT_THE_END},
            **self._seconds,
            "cells": len(self._last["cells"]["soc"]) if "cells" in self._last else 1,
            "outlier_cells": sorted(self._named_at_s),
            "outliers_named_at_s": [seconds for _, seconds in sorted(self._named_at_s.items())],
            **self._voltage.summary("voltage", "_v"),
            "cell_voltage_rmse_v": math.sqrt(self._cell_squares / self._cell_count) if self._cell_count else None,
            **self._temperature.summary("temperature", "_c"),
            **self._soc.summary("soc", ""),
            "soc_within_3_std": self._covered / self._soc.count if self._soc.count else None,
            "flags": dict(self._flags),
            "refusals": dict(self.refusals),
            **self._anode.summary("anode_potential", "_v"),
            "anode_potential_below_2_std": self._anode_below / self._anode.count if self._anode.count else None,
        }


def _row_sums(table: np.ndarray) -> np.ndarray:
    """Add in order, since `sum` chooses its order by the array's place in memory."""
    return table.cumsum(axis=1)[:, -1]


def accepted_readings(samples: Samples, estimates: Estimates) -> dict[str, np.ndarray]:
    """Return the measurements that the estimates are scored against, with NaN for those flagged as faulty."""
    volts, celsius = readings(samples, "voltage_v"), readings(samples, "temperature_c")
    if "cell_voltages_v" in samples:  # use the string's total voltage and mean temperature, as its estimate does
        with np.errstate(invalid="ignore", over="ignore"):
            volts = _row_sums(samples["cell_voltages_v"])
            if (each_c := samples.get("cell_temperatures_c")) is not None:
                sensors = (is_read := ~np.isnan(each_c)).sum(axis=1)
                celsius = np.where(sensors > 0, _row_sums(np.where(is_read, each_c, 0.0)) / sensors, celsius)
    return {
        "measured_voltage_v": np.where(estimates.flagged("voltage_implausible", "voltage_stuck"), np.nan, volts),
        "measured_temperature_c": np.where(estimates.flagged("temperature_implausible"), np.nan, celsius),
        "measured_anode_potential_v": readings(samples, "anode_potential_v"),
    }
