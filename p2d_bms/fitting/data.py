"""A log as a fit sees it: one cell's columns, aligned in time, and merged into fewer steps."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from p2d_bms.constants import HOUR

log = logging.getLogger(__name__)

SAME_V = 0.03  # voltages that differ by less than this mean the same cut-off, or at rest the same SOC
_SPIKE_V = 0.1  # under a steady current, no real voltage lies this far beyond both of its neighbours
_WEIGHT_S = 60.0  # a longer step counts as this long, so that hours of rest don't outweigh the drive
_LONGEST_S = 300.0  # the longest step into which rows are merged, unless the budget of steps needs more
_STEADY_C_RATE = 0.01  # rows whose C-rates differ by less than this may share a step
_MAX_SKEW_ROWS = 5  # the largest delay between current and voltage that is looked for
_LONG_ROWS = 30  # a current that is steady for so many rows is a long load
_ENOUGH_ROWS = 1_000_000  # the most rows used to estimate the step response
_CLEAR = 10.0  # a step response is significant above this many standard deviations


class Series(NamedTuple):
    name: str
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    ambient_c: np.ndarray
    anode_v: np.ndarray  # against a reference electrode

    def rows(self, chosen: slice | np.ndarray) -> Series:
        return Series(self.name, *(column[chosen] for column in self[1:]))

    @property
    def dt(self) -> np.ndarray:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def charge_ah(self) -> np.ndarray:
        return np.cumsum(self.current_a * self.dt) / HOUR

    @property
    def has_temperature(self) -> bool:
        return bool(np.isfinite(self.temperature_c).any())

    @property
    def has_reference(self) -> bool:
        return bool(np.isfinite(self.anode_v).any())

    @property
    def starts_at_rest(self) -> bool:
        return bool(abs(self.current_a[0]) < 0.02 * np.abs(self.current_a).max())

    @property
    def cell_c(self) -> np.ndarray:
        """The cell's temperature where it was measured, and else the ambient."""
        return np.where(np.isfinite(self.temperature_c), self.temperature_c, self.ambient_c)

    def weights(self, measured: np.ndarray) -> np.ndarray:
        """Return each row's weight. The weights sum to one, or are all zero if nothing was measured."""
        weights = np.minimum(self.dt, _WEIGHT_S) * np.isfinite(measured)
        return weights / max(weights.sum(), 1e-300)


def step_response(series: Series) -> dict[int, float]:
    """Return the voltage's response to a step of current in ohms, by its delay in rows.

    It is empty unless there are many steps and the response is significant. Steps that are only the current sensor's
    noise have no response.
    """
    lags = np.arange(-_MAX_SKEW_ROWS, _MAX_SKEW_ROWS + 1)
    di, dv = np.diff(series.current_a), np.diff(series.voltage_v)
    rows = np.flatnonzero(np.isfinite(dv[_MAX_SKEW_ROWS:-_MAX_SKEW_ROWS])) + _MAX_SKEW_ROWS
    # A step that ends a long load may follow the knee that ended it, which would look like a response ahead of time.
    is_large = np.abs(di) > 0.05 * np.abs(series.current_a).max()
    large = np.flatnonzero(is_large)
    after_load = large[(np.diff(large, prepend=0) > _LONG_ROWS) & (di[large] * series.current_a[large] < 0)]
    rows = np.setdiff1d(rows, after_load[:, None] + lags)
    rows = rows[:: len(rows) // _ENOUGH_ROWS + 1]
    if len(rows) < 10 * len(lags) or is_large[rows].sum() < 20:
        return {}
    steps = di[rows[:, None] - lags]
    normal = steps.T @ steps
    inverse = np.linalg.inv(normal + 1e-4 * normal.max() * np.eye(len(lags)))
    ohms = inverse @ steps.T @ dv[rows]
    deviations = np.std(dv[rows] - steps @ ohms) * np.sqrt(np.diag(inverse))
    if not (np.abs(ohms) > _CLEAR * deviations).any():
        return {}
    return dict(zip(lags.tolist(), ohms.tolist(), strict=True))


def aligned(series: Series) -> Series:
    """Shift the voltage by the whole rows that it leads or lags the current. The fit finds the fraction of a row."""
    response = step_response(series)
    lag = max(response, key=lambda rows: abs(response[rows]), default=0)
    if lag == 0 or abs(response[lag]) < 1.5 * abs(response[0]):
        return series
    log.info(
        "%s: the voltage is %d row(s) %s the current, so the fit shifts it to match",
        series.name,
        abs(lag),
        "behind" if lag > 0 else "ahead of",
    )
    padded = np.pad([series.voltage_v, series.anode_v], ((0, 0), (abs(lag), abs(lag))), constant_values=np.nan)
    voltage_v, anode_v = padded[:, abs(lag) + lag :][:, : len(series.time_s)]
    return series._replace(voltage_v=voltage_v, anode_v=anode_v)


def without_spikes(series: Series) -> Series:
    """Leave out each single voltage that jumps out and back under a steady current, since it could set a cut-off."""
    changes, steps = np.diff(series.voltage_v), np.abs(np.diff(series.current_a))
    jumps = np.sign(changes) * (np.abs(changes) > _SPIKE_V)
    steady = sliding_window_view(np.pad(steps, 2, "edge"), 6).max(axis=1) < 0.05 * np.abs(series.current_a).max()
    is_spike = np.pad((jumps[:-1] * jumps[1:] < 0) & steady, 1)
    return series._replace(voltage_v=np.where(is_spike, np.nan, series.voltage_v))


def by_second(series: Series) -> Series:
    """Average a log over each second, if it is sampled faster than that."""
    if np.median(series.dt) > 0.5:
        return series
    ends = np.flatnonzero(np.diff(np.ceil(series.time_s - series.time_s[0] - 1e-6), append=np.inf))
    return Series(series.name, series.time_s[ends], *(means(x, series.dt + 1e-12, ends) for x in series[2:]))


def means(values: np.ndarray, weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each run of rows that ends at one of `ends`, or NaN if the run has no value."""
    starts = np.append(0, ends[:-1] + 1)
    total = np.add.reduceat(weights * np.isfinite(values), starts)
    return np.add.reduceat(weights * np.nan_to_num(values), starts) / np.where(total > 0, total, np.nan)


def merged(series: Series, ends: np.ndarray) -> Series:
    """Keep only the rows `ends`, each with the mean current since the one before, so that no charge is lost."""
    return series.rows(ends)._replace(current_a=means(series.current_a, series.dt + 1e-12, ends))


def step_ends(series: Series, capacity_ah: float, most: int, growth: float, soc_step: float) -> np.ndarray:
    """Return the rows at which steps end, up to about `most`. Rows of nearly equal current share a step.

    A step lasts at most `growth` times as long as the current has been steady, and moves at most `soc_step`.
    """
    time, rate = series.time_s.tolist(), (series.current_a / capacity_ah).tolist()
    tolerance, longest_s = _STEADY_C_RATE, _LONGEST_S
    while True:
        ends, changed_at = [0], time[0]
        for row in range(1, len(time) - 1):
            span, before = time[row + 1] - time[ends[-1]], rate[ends[-1] + 1]
            if abs(rate[row + 1] - before) > tolerance:
                ends.append(row)
                changed_at = time[row]
            elif span > min(growth * (time[row] - changed_at), longest_s) or span * abs(before) > soc_step * HOUR:
                ends.append(row)
        excess = len(ends) / most
        if excess <= 1:
            return np.unique([*ends, len(time) - 1])
        tolerance, growth = tolerance * max(excess, 1.15), growth * max(excess, 1.15) ** 1.5
        if tolerance > np.ptp(rate):  # no more rows merge by current, as in a log of many cycles, so allow longer steps
            soc_step, longest_s = soc_step * max(excess, 1.15), longest_s * max(excess, 1.15)
