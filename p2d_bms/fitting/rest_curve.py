"""A first view of the rest voltage against charge: from a slow discharge, or else from the deepest log."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from p2d_bms.constants import HOUR
from p2d_bms.fitting.data import Series

log = logging.getLogger(__name__)

SLOW_HOURS = 8.0
_SLOW_ENOUGH_HOURS = 2.5
_RELAXATIONS_S = (1e-6, 20.0, 300.0)
_KNOTS = np.array([0, 0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99, 1])  # of the charge that a log spans
_TYPICAL_V_PER_C = 0.06  # of polarisation in each of those, for a log that doesn't show its own


class RestCurve(NamedTuple):
    log: int  # which it comes from
    depth_ah: np.ndarray  # rising from zero, at its fullest point
    voltage_v: np.ndarray
    slow_current_a: float | None  # if it is a slow discharge, which spans the cell but still holds its polarisation


def hats(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix that interpolates values at `knots` to `x`, holding the ends."""
    return np.column_stack([np.interp(x, knots, row) for row in np.eye(len(knots))])


def rest_curve(logs: Sequence[Series]) -> RestCurve:
    stretches = [series.rows(_longest_discharge(series)) for series in logs]
    spans = [np.ptp(series.charge_ah) for series in logs]
    # A long discharge that another log far exceeds is only a part of the cell's.
    hours = [np.ptp(s.time_s) / HOUR * (-s.charge_ah[-1] > 0.8 * _deepest_fall(logs)) for s in stretches]
    slowest = int(np.argmax(hours))
    if hours[slowest] < _SLOW_ENOUGH_HOURS:
        log.warning(
            "no log holds a slow discharge from full to empty, such as C/20. The capacity is inferred from the "
            "voltage, and the OCV beyond the logs is the starting cell's"
        )
        deepest = int(np.argmax(spans))
        return RestCurve(deepest, *_without_polarisation(logs[deepest]), None)
    if hours[slowest] < SLOW_HOURS:
        log.warning("the slow discharge takes only %.1f h, so some polarisation may be taken for OCV", hours[slowest])
    slow = stretches[slowest]
    known = np.isfinite(slow.voltage_v)
    return RestCurve(slowest, -slow.charge_ah[known], slow.voltage_v[known], float(np.median(slow.current_a)))


def _deepest_fall(logs: Sequence[Series]) -> float:
    return max((np.maximum.accumulate(series.charge_ah) - series.charge_ah).max() for series in logs)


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
    return best if np.isfinite(series.voltage_v[best]).sum() > 10 else slice(0, 1)


def _lagged(series: Series, seconds: float) -> np.ndarray:
    result, value = [], 0.0
    for current, share in zip(
        series.current_a.tolist(), (1 - np.exp(-(series.dt + 1e-3) / seconds)).tolist(), strict=True
    ):
        result.append(value := value + share * (current - value))
    return np.array(result)


def _without_polarisation(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Depths, and the voltages there that are left after a plain circuit has explained what it can."""
    known, depth = np.isfinite(series.voltage_v), series.charge_ah.max() - series.charge_ah
    span = depth.max()
    falls = 1 - np.cumsum(hats(depth / span, _KNOTS), axis=1)[:, :-1]
    rates = np.column_stack([_lagged(series, seconds) / span for seconds in _RELAXATIONS_S])
    root = np.sqrt(series.weights(series.voltage_v) + 0.01 * (np.arange(len(depth)) == 0))
    system = (np.column_stack([np.ones(len(depth)), -falls, rates]) * root[:, None])[known]
    pull = 0.02 * np.eye(system.shape[1])[-rates.shape[1] :]
    wanted = np.append((series.voltage_v * root)[known], pull.sum(axis=1) * _TYPICAL_V_PER_C / 2)
    top, *rest = lsq_linear(np.vstack([system, pull]), wanted, (0, np.inf), method="bvls").x
    return span * _KNOTS, top - np.cumsum([0, *rest[: len(_KNOTS) - 1]])
