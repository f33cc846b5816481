"""Logs, thinned to the steps that a fit simulates."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2d_bms.constants import HOUR
from p2d_bms.errors import InputError
from p2d_bms.logs.reader import Log
from p2d_bms.surroundings import TEMPERATURE_RANGE_C

log = logging.getLogger(__name__)

_SLOW_HOURS, _SLOW_ENOUGH_HOURS = 2.5, 8.0
_MAX_STEPS = 12_000
_BIN_S = (1, 2, 3, 5, 10, 20, 30, 60, 120, 300, 600)
_MERGED_SOC, _MERGED_S = 0.002, 200.0
_WEIGHT_S = 10.0  # a longer step counts as this long, so that hours of rest don't outweigh the drive


class Series(NamedTuple):
    name: str
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    ambient_c: np.ndarray

    def rows(self, chosen: slice | np.ndarray) -> Series:
        return Series(self.name, *(column[chosen] for column in self[1:]))

    @property
    def dt(self) -> np.ndarray:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def charge_ah(self) -> np.ndarray:
        return np.cumsum(self.current_a * self.dt) / HOUR

    def weights(self, measured: np.ndarray) -> np.ndarray:
        """Of each row, summing to one; or all zero, if none was measured."""
        weights = np.minimum(self.dt, _WEIGHT_S) * np.isfinite(measured)
        return weights / max(weights.sum(), 1e-300)


def read(source: Log) -> Series:
    source.require_cell_voltage()
    if source.cells:
        raise InputError(f"{source.path} is a string's; choose one cell with --voltage-column")
    time_s, current_a, voltage_v, *temperatures = source.whole()[:5]
    voltage_v = np.where((voltage_v > 0.5) & (voltage_v < 5.5), voltage_v, np.nan)
    if np.isfinite(voltage_v).sum() < 10 or not current_a.any():
        raise InputError(f"{source.path}: a fit needs a log with voltage, and with current")
    low, high = TEMPERATURE_RANGE_C
    return Series(
        source.name, time_s, current_a, voltage_v, *(np.where((x > low) & (x < high), x, np.nan) for x in temperatures)
    )


def _longest_discharge(series: Series) -> slice:
    """The rows of the longest stretch of one discharge current, and the row before it."""
    current, longest, best, start = series.current_a, 0.0, slice(0, 1), 0
    typical = np.median(np.abs(current[current < 0])) if (current < 0).any() else np.inf
    steady = (current < -0.05 * typical) & (np.abs(np.diff(current, prepend=current[0])) < 0.25 * np.abs(current))
    for end in np.append(np.flatnonzero(~steady), len(current)):
        if end - start > 20 and series.time_s[end - 1] - series.time_s[start] > longest:
            first = start
            while first > 0 and start - first < 3 and current[first] < -0.05 * typical:  # the step up to the current
                first -= 1
            longest, best = series.time_s[end - 1] - series.time_s[start], slice(first, end)
        start = end
    return best


def slow_and_dynamic(logs: Sequence[Series]) -> tuple[Series, list[Series]]:
    """The slow discharge, cut out of its log, and the other logs."""
    stretches = [series.rows(_longest_discharge(series)) for series in logs]
    hours = [np.ptp(stretch.time_s) / HOUR for stretch in stretches]
    slowest = int(np.argmax(hours))
    if hours[slowest] < _SLOW_HOURS:
        raise InputError(
            f"no log holds a slow discharge: a steady current from full to empty over at least {_SLOW_HOURS:g} hours, "
            f"such as C/20. The longest found is {hours[slowest]:.1f} h. If discharge is positive, give --current-sign"
        )
    if len(logs) < 2:
        raise InputError("a fit needs a dynamic log too, such as a drive cycle or pulses")
    if hours[slowest] < _SLOW_ENOUGH_HOURS:
        log.warning("the slow discharge takes only %.1f h, so some polarisation will be taken for OCV", hours[slowest])
    return stretches[slowest], [series for k, series in enumerate(logs) if k != slowest]


def thinned(logs: Sequence[Series], capacity_ah: float) -> list[Series]:
    """As fine as the budget of steps allows. Every log keeps its charge."""
    for bin_s in _BIN_S:
        result = [_merged(_binned(series, bin_s), capacity_ah) for series in logs]
        if sum(len(series.time_s) for series in result) <= _MAX_STEPS:
            break
    return result


def _binned(series: Series, bin_s: float) -> Series:
    """Means over bins of time. They also even out a voltage that is read a moment after its current."""
    ends = np.flatnonzero(np.diff(np.ceil((series.time_s - series.time_s[0]) / bin_s - 1e-6), append=np.inf))
    starts, dt = np.append(0, ends[:-1] + 1), series.dt + 1e-12

    def mean(values: np.ndarray) -> np.ndarray:
        weights = np.add.reduceat(dt * np.isfinite(values), starts)
        return np.add.reduceat(dt * np.nan_to_num(values), starts) / np.where(weights > 0, weights, np.nan)

    return Series(series.name, series.time_s[ends], *map(mean, series[2:]))


def _merged(series: Series, capacity_ah: float) -> Series:
    """A steady current takes steps that lengthen with the time since it last changed."""
    time, current = series.time_s.tolist(), (series.current_a / capacity_ah).tolist()
    kept, changed_at = [0], time[0]
    for row in range(1, len(time) - 1):
        span = time[row + 1] - time[kept[-1]]
        if abs(current[row + 1] - current[kept[-1] + 1]) > 0.01:
            kept.append(row)
            changed_at = time[row]
        elif span > min(0.2 * (time[row] - changed_at), _MERGED_S) or span * abs(current[row]) > _MERGED_SOC * HOUR:
            kept.append(row)
    result = series.rows(np.array([*kept, len(time) - 1] if len(time) > 1 else kept))
    moved_as = np.diff(series.charge_ah[[*kept, len(time) - 1]]) * HOUR
    return result._replace(current_a=np.append(series.current_a[0], moved_as / np.diff(result.time_s)))
