"""What is settled before the search, from laboratory or field logs: the starting cell, its balance and the runs."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.errors import InputError
from p2d_bms.fitting import data, diagnosis, trips
from p2d_bms.fitting.balance import Balance, fit_balance, nearest
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.ocv_curve import OcvCurve, slow_discharge, widest_log
from p2d_bms.fitting.reading import Source
from p2d_bms.fitting.runs import Run, prepare

log = logging.getLogger(__name__)

_STARTS = ("lg-m50", "lfp")  # han2021 is a test case for solvers, with an anode far faster than a real one
_CHAMBER_HEAT_TRANSFER = 30.0  # W/(m² K), of the moving air in which logs are mostly taken
_HELD_HEAT_TRANSFER = 3000.0  # W/(m² K), so high that it holds the model at a measured temperature


class Plan(NamedTuple):
    start: Cell
    balance: Balance
    runs: list[Run]
    doubts: list[str]  # what such logs can't determine
    from_trips: bool = False


def plan(start: Cell | None, sources: Sequence[Source], ambient_c: float | None) -> Plan:
    if start and any(electrode.blend for electrode in start.electrodes):
        log.warning("a fitted electrode is of one material, so each blend of %s becomes its equivalent", start.name)
    starts = [start] if start else [replace(load_cell(x), heat_transfer=_CHAMBER_HEAT_TRANSFER) for x in _STARTS]
    ambient_c = starts[0].ambient_k - ZERO_CELSIUS if ambient_c is None else ambient_c
    aligned = [source._replace(series=data.aligned(source.series)) for source in sources]
    logs = [data.by_second(part) for x in aligned for part in _between_holes(x)]
    diagnosis.check_signs([_blind_in_holes(source) for source in aligned])
    curve = slow_discharge(logs) if logs else None
    if not curve and any(source.is_of_a_pack or len(source.resumes_s) for source in sources):
        return _from_field_logs(starts, [trip for series in logs for trip in trips.shortened(series)], ambient_c)
    return _from_laboratory_logs(starts, logs, curve or widest_log(logs), ambient_c, len(sources) + trips.MAX_FITTED)


def _between_holes(source: Source) -> list[Series]:
    return trips.between_holes(source.series, source.resumes_s) if len(source.resumes_s) else [source.series]


def _blind_in_holes(source: Source) -> Series:
    """Return the series with no step of voltage and no charge across a hole, for the check of the current's sign."""
    series = source.series
    resumes = np.isin(series.time_s, source.resumes_s)
    return data.by_second(
        series._replace(voltage_v=np.where(resumes, np.nan, series.voltage_v), current_a=series.current_a * ~resumes)
    )


def _from_laboratory_logs(
    starts: Sequence[Cell], logs: list[Series], curve: OcvCurve, ambient_c: float, most: int
) -> Plan:
    logs.insert(0, logs.pop(curve.log))
    if len(logs) > most:  # as with a slow discharge beside months of trips; keep those that span the most charge
        logs[1:] = sorted(logs[1:], key=lambda series: -np.ptp(series.charge_ah))[: most - 1]
    start = nearest(starts, curve)
    balance = fit_balance(start, curve)
    diagnosis.check_capacity(logs, balance.cell.capacity_ah, logs[0].name)
    runs = prepare(logs, balance, ambient_c)
    if all(run.slow for run in runs):
        raise InputError("a fit needs a dynamic log too, such as a drive cycle or pulses")
    return Plan(start, balance, runs, [])


def _from_field_logs(starts: Sequence[Cell], all_trips: list[Series], ambient_c: float) -> Plan:
    placed = trips.place([*map(trips.with_lead_in, all_trips)], starts)
    balance, chosen = fit_balance(placed.start, placed.curve), trips.sample(placed)
    log.info(
        "%d trip(s) give the capacity and the OCV, and %d of them the other parameters", len(placed.trips), len(chosen)
    )
    # A pack is heated and cooled by rules that no log shows, so the model is held at the measured temperature.
    logs = [placed.trips[k] for k in chosen]
    held = [x._replace(ambient_c=x.cell_c, temperature_c=np.full(len(x.time_s), np.nan)) for x in logs]
    balance = balance._replace(cell=replace(balance.cell, heat_transfer=_HELD_HEAT_TRANSFER))
    socs = balance.seen[1] - placed.depths_ah[chosen] / balance.cell.capacity_ah
    return Plan(placed.start, balance, prepare(held, balance, ambient_c, socs), _doubts(placed, balance), True)


def _doubts(placed: trips.Placed, balance: Balance) -> list[str]:
    (bottom, top), curve = balance.seen, placed.curve
    doubts = [
        f"the capacity and the ends of SOC. The logs show {curve.depth_ah[-1]:.4g} Ah between OCVs of "
        f"{curve.voltage_v[-1]:.3f} and {curve.voltage_v[0]:.3f} V. That is taken for SOC {max(bottom, 0):.2f} to "
        f"{top:.2f}, and beyond it the curve is that of {placed.start.name}",
        "the heat capacity and the cooling, which the estimator learns from the pack's temperature sensors",
    ]
    if max((x.charge_ah - np.minimum.accumulate(x.charge_ah)).max() for x in placed.trips) < 0.15 * curve.depth_ah[-1]:
        doubts.append("how the cell charges, since no charge was logged")
    if all(map(trips.is_sparse, placed.trips[:5])):
        row_s = np.median(placed.trips[0].dt)
        doubts.append(f"the capacity to better than about 20 %, since rows {row_s:.0f} s apart miscount the charge")
        doubts.append(
            "the resistance to a pulse, for the same reason. It comes out too low where current and "
            "voltage are read at different moments, and the limits then too high: give --rated-charge and "
            "--rated-discharge"
        )
    return doubts
