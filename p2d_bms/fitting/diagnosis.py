"""Why a fit can't work, or has not: checks of the logs before it, and of its errors after."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.fitting.data import Series, step_response
from p2d_bms.fitting.parameters import LogValues
from p2d_bms.fitting.runs import Run

log = logging.getLogger(__name__)

_MAX_CAPACITIES = 1.3  # the most charge that one log may span, as a multiple of the capacity
_ALWAYS_GOOD_V = 0.035  # a log's RMS error is always accepted below this, or twice this for a slow log
_NEVER_GOOD_V = 0.12  # a log's RMS error is never accepted above this
_MAX_TRIPS_V = 0.06  # the largest accepted RMS error over all the trips of a field log
_MAX_UNEXPLAINED = 0.4  # the accepted RMS error as a fraction of polarisation, from _ALWAYS_GOOD_V to _NEVER_GOOD_V
# The logarithms of the largest factors by which a log's (capacity, resistance) may differ from the cell's.
_MAX_AGE = np.log([1.2, 1.7])
_DOUBTFUL = 0.6  # a log that passes this fraction of a limit on its error or its ageing gets a warning
_UNITS = "check the units of its current and time, --parallel, and that it is of the same cell"


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))


def _has_wrong_sign(series: Series) -> bool:
    """A charging current raises the voltage: at once where it steps, and otherwise over time."""
    known = np.isfinite(series.voltage_v)
    if response := step_response(series):
        return max(response.values(), key=abs) < 0
    voltage, charge = series.voltage_v[known], series.charge_ah[known]
    if np.ptp(charge) > 0.2 * np.abs(np.diff(charge)).sum():
        return _correlation(voltage - voltage.mean(), charge - charge.mean()) < -0.3
    return _correlation(np.diff(voltage), np.diff(series.current_a[known])) < -0.3


def check_signs(logs: Sequence[Series]) -> None:
    if wrong := [series.name for series in logs if _has_wrong_sign(series)]:
        cure = "Give the other --current-sign"
        if len(wrong) < len(logs):
            cure = "The other logs have the opposite one: convert these with `inspect --current-sign ... --out` first"
        raise InputError(
            f"{', '.join(wrong)}: the voltage falls when the current charges, so its sign is wrong. {cure}"
        )


def check_capacity(logs: Sequence[Series], capacity_ah: float, source: str) -> None:
    for series in logs:
        if (span_ah := np.ptp(series.charge_ah)) > _MAX_CAPACITIES * capacity_ah:
            raise InputError(
                f"{series.name} spans {span_ah:.4g} Ah, but {source} shows a capacity of {capacity_ah:.4g} Ah. "
                f"Rows may be missing, or the current may have an offset; else {_UNITS}"
            )


def _typical(volts: np.ndarray, weights: np.ndarray) -> float:
    """Return the RMS without the worst 5 %.

    The knee at the cut-off is hard for any model, and an error there is no sign of a bad log.
    """
    size, weights = np.nan_to_num(np.abs(volts[weights > 0]), nan=np.inf), weights[weights > 0]
    kept = size <= np.percentile(size, 95, weights=weights, method="inverted_cdf")
    return float(np.sqrt(np.average(size[kept] ** 2, weights=weights[kept])))


def failure(
    runs: Sequence[Run], own: Sequence[LogValues], errors: Sequence[np.ndarray], ocvs: Sequence[np.ndarray]
) -> str | None:
    """Return what is wrong with the worst log, if any exceeds a limit. Lesser problems are logged as warnings.

    `errors` and `ocvs` hold volts for each row.
    """
    found = []  # each problem with its size, as a fraction of its limit
    for run, values, error, ocv in zip(runs, own, errors, ocvs, strict=True):
        error_v, polarisation_v = (_typical(x, run.weights[:, 0]) for x in (error, run.fine.voltage_v - ocv))
        allowed_v = np.clip(_MAX_UNEXPLAINED * polarisation_v, _ALWAYS_GOOD_V * (1 + run.slow), _NEVER_GOOD_V)
        name, (capacity, resistance) = run.fine.name, np.abs([values.capacity, values.resistance]) / _MAX_AGE
        found.append(
            max(
                (capacity, f"{name} shows {np.exp(values.capacity):.0%} of the cell's capacity: {_UNITS}"),
                (resistance, f"{name} shows {np.exp(values.resistance):.0%} of the cell's resistance: {_cause(run)}"),
                (error_v / allowed_v, f"the model stays {1e3 * error_v:.0f} mV from {name}: {_cause(run)}"),
            )
        )
    if max(found)[0] > 1:
        return max(found)[1]
    for size, message in found:
        if size > _DOUBTFUL:
            log.warning("%s", message)
    return None


def failure_on_trips(runs: Sequence[Run], errors: Sequence[np.ndarray]) -> str | None:
    """Judge all trips together, since a few always fit poorly, such as one that begins in the middle of a load."""
    weights = np.concatenate([run.share * run.weights[:, 0] for run in runs])
    error_v = _typical(np.concatenate(errors), weights)
    message = f"the model stays {1e3 * error_v:.0f} mV from the trips: check the columns that `inspect` shows"
    if _DOUBTFUL < error_v / _MAX_TRIPS_V <= 1:
        log.warning("%s", message)
    return message if error_v > _MAX_TRIPS_V else None


def _cause(run: Run) -> str:
    series = run.fine
    if not (run.slow or step_response(series)) and np.std(np.diff(series.current_a)) > 0.2 * np.std(series.current_a):
        return "its voltage does not respond to its current. Check the columns that `inspect` shows"
    if not (series.has_temperature or run.ambient_logged):
        return f"it holds no temperature, and was taken to be at {series.ambient_c[0]:g} °C. If it was, {_UNITS}"
    return f"rows may be missing, or the starting cell may be of another chemistry; else {_UNITS}"
