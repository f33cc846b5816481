"""Why a fit can't work, or has not: checks of the logs before it, and of its errors after."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.fitting.closed_loop import Outcome
from p2d_bms.fitting.data import Series, step_response
from p2d_bms.fitting.parameters import LogValues
from p2d_bms.fitting.reading import Source
from p2d_bms.fitting.runs import Run

_MAX_CAPACITIES = 1.3  # the most charge that one log may span, as a multiple of the capacity
_ALWAYS_GOOD_V = 0.035  # a log's RMS error is always accepted below this, or twice this for a slow log
_NEVER_GOOD_V = 0.12  # a log's RMS error is never accepted above this
_MAX_TRIPS_V = 0.06  # the largest accepted RMS error over all the trips of a field log
_MAX_UNEXPLAINED = 0.4  # the accepted RMS error as a fraction of polarisation, from _ALWAYS_GOOD_V to _NEVER_GOOD_V
# The logarithms of the largest factors by which a log's (capacity, resistance) may differ from the cell's.
_MAX_AGE = np.log([1.2, 1.7])
_DOUBTFUL = 0.6  # a log that passes this fraction of a limit on its error or its ageing gets a warning
# The part of the logs' time for which the estimator may distrust itself: without a warning, and without a failure.
_DISTRUSTED = 0.01, 0.25
_READS_FULL = 0.95, 0.8  # the SOC below which a full cell's estimate is a warning, and a failure
_UNITS = "check that it is of the same cell, its current sensor's gain, its units and --parallel"


class Problem(NamedTuple):
    is_failure: bool
    size: float  # as a fraction of the size at which it is a failure
    message: str


def _problems(found: Sequence[tuple[float, str]], warns_at: float) -> list[Problem]:
    return [Problem(size > 1, size, message) for size, message in found if size > warns_at]


def check_signs(logs: Sequence[Source]) -> None:
    if wrong := [source.series.name for source in logs if source.has_wrong_sign]:
        cure = "Give the other --current-sign"
        if len(wrong) < len(logs):
            cure = f"The other logs have the opposite one, so give its own, as in --for {wrong[0]} current-sign=..."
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


def of_logs(
    runs: Sequence[Run], own: Sequence[LogValues], errors: Sequence[np.ndarray], ocvs: Sequence[np.ndarray]
) -> list[Problem]:
    """Return the worst problem of each log that has one. `errors` and `ocvs` hold volts for each row."""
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
    return _problems(found, _DOUBTFUL)


def of_trips(runs: Sequence[Run], errors: Sequence[np.ndarray]) -> list[Problem]:
    """Judge all trips together, since a few always fit poorly, such as one that begins in the middle of a load."""
    weights = np.concatenate([run.share * run.weights[:, 0] for run in runs])
    error_v = _typical(np.concatenate(errors), weights)
    message = f"the model stays {1e3 * error_v:.0f} mV from the trips: check the columns that `inspect` shows"
    return _problems([(error_v / _MAX_TRIPS_V, message)], _DOUBTFUL)


def of_closed_loop(outcomes: Sequence[Outcome]) -> list[Problem]:
    """Each log counts alike, so that days of a slow discharge neither hide a short log's distrust nor outweigh it."""
    shares = [x.distrusted_s / max(x.duration_s, 1.0) for x in outcomes]
    worst = outcomes[int(np.argmax(shares))]
    message = (
        f"with the fitted cell, the estimator raises {' and '.join(worst.flags)} for {max(shares):.0%} of {worst.log}, "
        "so the cell does not describe that log. Check its sensors with `replay --report`, or leave it out"
    )
    size = float(np.mean(shares)) / _DISTRUSTED[1]
    distrust = [Problem(size > 1, size, message)] * (max(shares) > _DISTRUSTED[0])
    short = [
        (
            (1 - x.full_soc) / (1 - _READS_FULL[1]),
            f"with the fitted cell, the estimator reads an SOC of {x.full_soc:.2f} where {x.log} is full. Add a slow "
            "discharge that begins with a rest when full",
        )
        for x in outcomes
        if x.full_soc is not None
    ]
    return distrust + _problems(short, (1 - _READS_FULL[0]) / (1 - _READS_FULL[1]))


def _cause(run: Run) -> str:
    series = run.fine
    if not (run.slow or step_response(series)) and np.std(np.diff(series.current_a)) > 0.2 * np.std(series.current_a):
        return "its voltage does not respond to its current. Check the columns that `inspect` shows"
    if not (series.has_temperature or run.ambient_logged):
        return f"it holds no temperature, and was taken to be at {series.ambient_c[0]:g} °C. If it was, {_UNITS}"
    return f"rows may be missing, or the starting cell may be of another chemistry; else {_UNITS}"
