"""A first estimate of the OCV against charge: from a slow discharge, or else from the deepest log."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import lsq_linear

from p2d_bms.fitting.data import Series

log = logging.getLogger(__name__)

SLOW_HOURS = 8.0  # a discharge that takes at least this long is slow
_SLOW_ENOUGH_HOURS = 2.5  # a discharge that takes at least this long is still used, with a warning
_SLOWEST_HOURS = 200.0  # a charging current that would take longer than this to cover the log's range counts as rest
# The time constants of the equivalent circuit; the shortest stands for a plain resistance.
RELAXATIONS_S = (1e-6, 20.0, 300.0)
# The OCV's knots, as fractions of the charge that a log spans.
_KNOTS = np.array([0, 0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99, 1])
# The typical polarisation at 1C of each circuit element, as a prior for a log that does not show its own.
_TYPICAL_V_PER_C = 0.06


class OcvCurve(NamedTuple):
    log: int  # the index of the log that the curve comes from
    depth_ah: np.ndarray  # the depth of discharge, rising from zero at the log's fullest point
    voltage_v: np.ndarray
    # Set for a slow discharge, which spans the whole capacity but still includes its polarisation.
    slow_current_a: float | None
    from_trips: bool = False


def hats(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the matrix that interpolates values at `knots` linearly to `x`, and holds them beyond the ends."""
    return np.column_stack([np.interp(x, knots, row) for row in np.eye(len(knots))])


def slow_discharge(logs: Sequence[Series]) -> OcvCurve | None:
    deepest_ah = max((np.maximum.accumulate(series.charge_ah) - series.charge_ah).max() for series in logs)
    swing_v = np.nanmax([np.nanmax(s.voltage_v) for s in logs]) - np.nanmin([np.nanmin(s.voltage_v) for s in logs])
    # A steady discharge counts as partial only if other logs far exceed it in both charge and voltage.
    whole = [
        curve
        for number, series in enumerate(logs)
        for curve in _steady_discharges(number, series)
        if curve.depth_ah[-1] > 0.8 * deepest_ah or np.ptp(curve.voltage_v) > 0.85 * swing_v
    ]
    slowest = max(whole, key=_hours, default=None)
    if slowest is None or _hours(slowest) < _SLOW_ENOUGH_HOURS:
        return None
    if _hours(slowest) < SLOW_HOURS:
        log.warning("the slow discharge takes only %.1f h, so some polarisation may be taken for OCV", _hours(slowest))
    return slowest


def widest_log(logs: Sequence[Series]) -> OcvCurve:
    log.warning(
        "no log holds a slow discharge from full to empty, such as C/20. The capacity is inferred from the "
        "voltage, and the OCV beyond the logs is the starting cell's"
    )
    widest = int(np.argmax([np.ptp(series.charge_ah) for series in logs]))
    return OcvCurve(widest, *_without_polarisation(logs[widest]), None)


def _hours(curve: OcvCurve) -> float:
    return float(curve.depth_ah[-1] / -(curve.slow_current_a or -np.inf))


def _steady_discharges(number: int, series: Series) -> Iterator[OcvCurve]:
    """Yield each constant-current discharge between two charges, without its rests but with the row before it."""
    current, charge_ah = median_filter(series.current_a, 5, mode="nearest"), series.charge_ah
    moved = np.maximum(-current, 0) * series.dt
    gentlest_a = np.ptp(charge_ah) / _SLOWEST_HOURS
    for rows in np.split(np.arange(len(current)), np.flatnonzero(np.diff(current > gentlest_a)) + 1):
        if len(rows) < 20 or not moved[rows].any():
            continue
        low, typical, high = np.percentile(-current[rows], (10, 50, 90), weights=moved[rows], method="inverted_cdf")
        loaded = rows[series.current_a[rows] < -0.5 * typical]
        if high < 1.3 * low and len(loaded):
            before = max(loaded[0] - 1, 0)
            kept = np.union1d(before, loaded)
            kept = kept[np.isfinite(series.voltage_v[kept])]
            if len(kept) > 10:
                yield OcvCurve(number, charge_ah[before] - charge_ah[kept], series.voltage_v[kept], -float(typical))


def lagged(series: Series, seconds: float) -> np.ndarray:
    result, value = [], 0.0
    for current, share in zip(
        series.current_a.tolist(), (1 - np.exp(-(series.dt + 1e-3) / seconds)).tolist(), strict=True
    ):
        result.append(value := value + share * (current - value))
    return np.array(result)


def _without_polarisation(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return depths of discharge and the OCV at each, by fitting an equivalent circuit to the log."""
    known, depth = np.isfinite(series.voltage_v), series.charge_ah.max() - series.charge_ah
    span = depth.max()
    falls = 1 - np.cumsum(hats(depth / span, _KNOTS), axis=1)[:, :-1]
    rates = np.column_stack([lagged(series, seconds) / span for seconds in RELAXATIONS_S])
    root = np.sqrt(series.weights(series.voltage_v) + 0.01 * (np.arange(len(depth)) == 0))
    system = (np.column_stack([np.ones(len(depth)), -falls, rates]) * root[:, None])[known]
    pull = 0.02 * np.eye(system.shape[1])[-rates.shape[1] :]
    wanted = np.append((series.voltage_v * root)[known], pull.sum(axis=1) * _TYPICAL_V_PER_C / 2)
    top, *rest = lsq_linear(np.vstack([system, pull]), wanted, (0, np.inf), method="bvls").x
    return span * _KNOTS, top - np.cumsum([0, *rest[: len(_KNOTS) - 1]])
