"""How far a fitted cell can be trusted: its errors, and the range of its logs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2d_bms.cells.cell import Cell
from p2d_bms.cells.curves import Curve, Table
from p2d_bms.cells.record import FitRecord
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.fitting.cost import Cost
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.ends import Ends
from p2d_bms.fitting.ocv_curve import hats
from p2d_bms.fitting.parameters import LogValues
from p2d_bms.fitting.response import response_error
from p2d_bms.fitting.runs import Run

_SOC_KNOTS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 1])
_C_RATE_KNOTS = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 16, 32])
_KELVIN_KNOTS = np.arange(-60, 130, 10) + ZERO_CELSIUS
_MIN_WEIGHT = 1e-3  # a knot with less than about this fraction of the rows keeps the overall error
_MIN_ERROR_V = 1e-4  # a floor on the recorded RMS error

_OFFSET_K = 1.2  # the prior standard deviation of a temperature sensor's offset from the chamber's, at 25 °C
_OFFSET_SLOPE = 0.03  # the prior standard deviation of the offset's slope, in K per kelvin of ambient
_SCATTER_K = 0.5  # the standard deviation of the offset from log to log
_ROOM_K = 25 + ZERO_CELSIUS


class Replay(NamedTuple):
    """One log, with the fitted cell's simulation of it."""

    log: Series
    soc: np.ndarray
    voltage_v: np.ndarray
    temperature_c: np.ndarray
    anode_v: np.ndarray


def replays(cost: Cost, x: np.ndarray, capacity_ah: float, window: tuple[float, float]) -> list[Replay]:
    """Simulate each log with the fitted cell. The log's sensor errors are corrected, but its own ageing is not.

    `capacity_ah` is that of the `window` of the search's SOC.
    """
    x, result = x.copy(), []
    for places in cost.space.places().logs:
        x[[k for k in (places.capacity, places.resistance) if k >= 0]] = 0.0
        x[places.soc] = np.clip(x[places.soc], 0, 1)
    values = cost.space.values(x)
    for log, (run, own, outputs) in enumerate(zip(cost.runs, values.logs, cost.outputs(x), strict=True)):
        series = run.fine._replace(
            current_a=run.fine.current_a * (1 + own.charge_gain * (run.fine.current_a > 0)),
            ambient_c=run.fine.ambient_c + own.ambient_error,
        )
        soc = (cost.starting_soc(values, log) - window[0]) / (window[1] - window[0])
        result.append(Replay(series, soc + series.charge_ah / capacity_ah, *outputs.T))
    return result


def rmse(series: Series, measured: np.ndarray, modelled: np.ndarray) -> float | None:
    known = np.isfinite(measured)
    return float(np.sqrt(series.weights(measured)[known] @ (modelled - measured)[known] ** 2)) if known.any() else None


def conditions(replayed: Replay, capacity_ah: float) -> tuple[np.ndarray, ...]:
    """Return the SOC, C-rate and kelvin of each row."""
    return replayed.soc, np.abs(replayed.log.current_a) / capacity_ah, replayed.temperature_c + ZERO_CELSIUS


def fit_record(
    replayed: Sequence[Replay], runs: Sequence[Run], own: Sequence[LogValues], cell: Cell, ends: Ends
) -> FitRecord:
    capacity_ah, logged_c = cell.capacity_ah, np.concatenate([run.fine.cell_c for run in runs])
    weights = [run.share * r.log.weights(r.log.voltage_v) for r, run in zip(replayed, runs, strict=True)]
    squares = [np.nan_to_num(r.voltage_v - r.log.voltage_v) ** 2 for r in replayed]
    loaded = [w @ square / run.share for w, square, run in zip(weights, squares, runs, strict=True) if not run.slow]
    rmse_v = max(float(np.sqrt(np.mean(loaded))), _MIN_ERROR_V)
    soc, c_rate, kelvin = map(np.concatenate, zip(*(conditions(r, capacity_ah) for r in replayed), strict=True))
    amperes = np.concatenate([r.log.current_a for r in replayed])
    return FitRecord(
        rmse_v=rmse_v,
        errors=error_curves((soc, c_rate, kelvin), np.concatenate(squares), np.concatenate(weights), rmse_v),
        covered=tuple((float(x.min()), float(x.max())) for x in (soc.clip(0, 1), amperes, kelvin)),
        thermometer_offset=_temperature_sensor_offset(runs, own),
        logged_k=(logged_c.min() + ZERO_CELSIUS, logged_c.max() + ZERO_CELSIUS),
        response_error=response_error([x[:4] for x in replayed], capacity_ah),
        end_stds=(ends.empty.std, ends.full.std),
    )


def error_curves(
    by: Sequence[np.ndarray], squares: np.ndarray, weights: np.ndarray, rmse_v: float
) -> tuple[Curve, ...]:
    """Model the voltage error as a product of one factor for each condition, by iterative proportional fitting."""
    all_knots = [
        knots[max(np.searchsorted(knots, x.min(), "right") - 1, 0) : np.searchsorted(knots, x.max() + 1e-9) + 1]
        for knots, x in zip((_SOC_KNOTS, _C_RATE_KNOTS, _KELVIN_KNOTS), by, strict=True)
    ]
    bases = [hats(x, knots) for x, knots in zip(by, all_knots, strict=True)]
    factors, weights = [np.ones(len(knots)) for knots in all_knots], weights / weights.sum()
    for _ in range(20):
        for basis, factor in zip(bases, factors, strict=True):
            expected = rmse_v * np.prod([b @ f for b, f in zip(bases, factors, strict=True)], axis=0)
            ratio = (weights * (squares + _MIN_ERROR_V**2) / expected**2) @ basis + _MIN_WEIGHT / factor**2
            factor *= np.sqrt(ratio / (weights @ basis + _MIN_WEIGHT))
        # Only the product is determined. The factors for load and temperature are scaled to a mean of one, so that the
        # factor for SOC carries the error's size.
        for basis, factor in zip(bases[1:], factors[1:], strict=True):
            mean = weights @ basis @ factor
            factor /= mean
            factors[0] *= mean
    return tuple(
        Table(tuple(k.tolist()), tuple(np.clip(rmse_v * f, _MIN_ERROR_V / 10, 1).tolist()))
        for k, f in zip(all_knots, factors, strict=True)
    )


def _temperature_sensor_offset(runs: Sequence[Run], own: Sequence[LogValues]) -> Curve | None:
    """Fit the cell sensor's offset as a straight line in the ambient, over the logs that hold both temperatures."""
    pairs = [
        (run.fine.ambient_c.mean() + ZERO_CELSIUS, values.ambient_error)
        for run, values in zip(runs, own, strict=True)
        if run.ambient_logged and run.fine.has_temperature
    ]
    # An offset larger than any sensor's means that the ambient column was not measured around this cell.
    pairs = [pair for pair in pairs if abs(pair[1]) < 4 * _OFFSET_K]
    if not pairs:
        return None
    ambient_k, offsets = np.array(pairs).T
    ends = np.array([ambient_k.min() - 10, ambient_k.max() + 10])
    seen, wanted = (
        np.column_stack([np.full(len(k), _OFFSET_K), _OFFSET_SLOPE * (k - _ROOM_K)]) for k in (ambient_k, ends)
    )
    line = np.linalg.solve(seen.T @ seen + _SCATTER_K**2 * np.eye(2), seen.T @ offsets)
    return Table(tuple(ends.tolist()), tuple((wanted @ line).tolist()))
