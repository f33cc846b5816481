"""A whole fit: from logs and a starting cell to a BPX document, and what it achieved."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from p2d_bms.cells.bpx import parse_bpx
from p2d_bms.cells.cell import Cell
from p2d_bms.cells.curves import Activated
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.errors import InputError
from p2d_bms.fitting import data
from p2d_bms.fitting.balance import fit_balance, scaled
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.dynamics import fit_dynamics
from p2d_bms.fitting.export import to_bpx
from p2d_bms.fitting.parameters import Parameter, fitted_cell, parameters
from p2d_bms.fitting.simulation import AMBIENT_ERROR, START_SOC
from p2d_bms.model.equilibrium import typical_resistance
from p2d_bms.stepper import Stepper

_SPAN_K = 8.0  # between the logs' temperatures, for activation energies to be fitted
_DETERMINED = 0.5  # the data must at least halve a value's prior deviation


class Fit(NamedTuple):
    document: dict[str, Any]
    summary: dict[str, Any]


def fit(start: Cell, logs: Sequence[Series], ambient_c: float | None, progress: Callable[[float], None]) -> Fit:
    if any(electrode.blend for electrode in start.electrodes):
        raise InputError("a fit starts from a cell of single materials; lg-m50 serves for any chemistry")
    slow, dynamic = data.slow_and_dynamic(logs)
    cell = fit_balance(_with_bpx_electrolyte(start), slow)
    logs = data.thinned([slow, *dynamic], cell.capacity_ah)
    default_c = start.ambient_k - ZERO_CELSIUS if ambient_c is None else ambient_c
    ambients = [_ambient(series, default_c, cell.capacity_ah) for series in logs]
    logs = [series._replace(ambient_c=column) for series, (column, _) in zip(logs, ambients, strict=True)]
    measured = [np.isfinite(series.temperature_c).any() for series in logs]
    typical_c = [np.nanmedian(s.temperature_c if has else s.ambient_c) for s, has in zip(logs, measured, strict=True)]

    free = parameters(cell, np.ptp(typical_c[1:]) > _SPAN_K, any(measured[1:]))
    socs = np.array([1.0, *(_starting_soc(cell, series) for series in logs[1:])])
    own = {
        START_SOC: Parameter("shape", socs, np.array([1e-6, *[0.03] * len(dynamic)]), 0.0, 1.0 + 1e-6),
        AMBIENT_ERROR: Parameter("shape", np.zeros(len(logs)), np.array([std for _, std in ambients]), -60, 60),
    }
    solution = fit_dynamics(cell, logs, free | own, progress)
    starts, errors = solution.values[START_SOC].clip(0, 1), solution.values[AMBIENT_ERROR]
    logs = [series._replace(ambient_c=series.ambient_c + error) for series, error in zip(logs, errors, strict=True)]

    # The errors that are reported are those of the file, read back.
    names = ", ".join(series.name for series in logs)
    result = _with_voltage_window(fitted_cell(cell, solution.values), logs)
    write = partial(to_bpx, result, f"Fitted from {start.name}", f"Fitted by p2d-bms to {names}.")
    written, sized = parse_bpx(json.dumps(write(0.0)), "the fitted cell"), scaled(start, cell.capacity_ah)
    rows: list[dict[str, Any]] = [
        {
            "log": series.name,
            "slow_discharge": series is logs[0],
            "soc": float(soc),
            "ambient_c": float(series.ambient_c.mean()),
        }
        | _errors("before", sized, series, soc)
        | _errors("after", written, series, soc)
        for series, soc in zip(logs, starts, strict=True)
    ]
    rmse_v = math.sqrt(np.mean([row["voltage_rmse_after_v"] ** 2 for row in rows[1:]]))
    learned = {name: float(np.median(solution.learned[name])) for name in free}
    summary = {
        "capacity_ah": written.capacity_ah,
        "voltage_rmse_v": rmse_v,
        "logs": rows,
        "parameters": {name: _shown(free[name], solution.values[name]) for name in free if free[name].kind != "shape"},
        "undetermined": [name for name, share in learned.items() if share < _DETERMINED],
        "not_fitted": [name for name in parameters(cell, True, True) if name not in free],
    }
    return Fit(write(rmse_v), summary)


def _with_bpx_electrolyte(cell: Cell) -> Cell:
    """BPX has a curve times an Arrhenius factor. Any other function is reduced to that, about the reference."""

    def reduced(function: Any) -> Activated:
        if isinstance(function, Activated):
            return function
        salt, kelvin = np.float64(cell.electrolyte.concentration), cell.reference_k
        energy = math.log(function(salt, kelvin + 1) / function(salt, kelvin)) * 8.314 * kelvin * (kelvin + 1)
        return Activated(lambda x: function(x, kelvin), energy, kelvin)

    old = cell.electrolyte
    return replace(
        cell, electrolyte=replace(old, conductivity=reduced(old.conductivity), diffusivity=reduced(old.diffusivity))
    )


def _ambient(series: Series, default_c: float, capacity_ah: float) -> tuple[np.ndarray, float]:
    """For each row, and how many kelvin it may be off."""
    logged, measured = np.isfinite(series.ambient_c), np.isfinite(series.temperature_c)
    if logged.any():
        return np.interp(
            series.time_s, series.time_s[logged], series.ambient_c[logged]
        ), 3.0 if measured.any() else 1e-6
    if not measured.any():
        return np.full(len(logged), default_c), 1e-6
    # The cell is nearest to its ambient when it has rested longest: just before the first load.
    loaded = np.argmax(np.abs(series.current_a) > 0.02 * capacity_ah)
    return np.full(
        len(logged), np.interp(series.time_s[loaded], series.time_s[measured], series.temperature_c[measured])
    ), 3.0


def _starting_soc(cell: Cell, series: Series) -> float:
    """Of those that the log's charge allows, the one that best explains its voltage with a plain resistance."""
    known = np.isfinite(series.voltage_v)
    moved, current, voltage = (
        series.charge_ah[known] / cell.capacity_ah,
        series.current_a[known],
        series.voltage_v[known],
    )
    lowest = min(-moved.min(), 1.0)
    socs, typical = np.linspace(max(lowest, 0), max(1 - max(moved.max(), 0), lowest), 200), typical_resistance(cell)
    weights = series.weights(series.voltage_v)[known] / (0.05 + np.abs(current) / cell.capacity_ah) ** 2
    weights[0] = weights.sum()  # the first voltage, before any load has left its mark, counts as much as all the rest

    def misfit(soc: float) -> float:
        gap = voltage - cell.open_circuit_voltage(soc + moved)
        resistance = np.clip((weights * current) @ gap / ((weights * current) @ current), typical / 3, 30 * typical)
        return float(weights @ np.abs(gap - resistance * current))

    return float(min(socs, key=misfit))


def _with_voltage_window(cell: Cell, logs: Sequence[Series]) -> Cell:
    """The slow discharge gives the lower cut-off. The starting cell's upper one stays, if it suits the full cell."""
    full_v, lowest_v = float(cell.open_circuit_voltage(np.float64(1.0))), float(np.nanmin(logs[0].voltage_v))
    upper_v = cell.voltage_max_v if -0.02 < cell.voltage_max_v - full_v < 0.2 else math.ceil(20 * full_v) / 20
    return replace(cell, voltage_min_v=round(lowest_v, 2), voltage_max_v=upper_v)


def _errors(when: str, cell: Cell, series: Series, soc: float) -> dict[str, float | None]:
    measured = series.temperature_c[np.isfinite(series.temperature_c)]
    model = Stepper(cell, soc, ambient_c=measured[0] if len(measured) else series.ambient_c[0])
    outs = [model.step(*row) for row in zip(series.current_a, series.dt, series.ambient_c, strict=True)]
    result: dict[str, float | None] = {}
    for name, unit in (("voltage", "v"), ("temperature", "c")):
        column = getattr(series, f"{name}_{unit}")
        squares = np.nan_to_num(np.array([getattr(out, f"{name}_{unit}") for out in outs]) - column) ** 2
        result[f"{name}_rmse_{when}_{unit}"] = (
            math.sqrt(series.weights(column) @ squares) if np.isfinite(column).any() else None
        )
    return result


def _shown(parameter: Parameter, values: np.ndarray) -> dict[str, Any]:
    if parameter.kind == "factor":
        return {"factor": math.exp(values[0])}
    return {"value": float(values[0]), "unit": parameter.unit}
