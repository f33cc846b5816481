"""What is settled before the search, from laboratory or field logs: the starting cell, its balance and the runs."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from p2d_bms.cells.cell import Cell
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.errors import InputError
from p2d_bms.fitting import data, diagnosis, ends, starts, survival, trips
from p2d_bms.fitting.balance import Balance, fit_balance
from p2d_bms.fitting.data import Series
from p2d_bms.fitting.data_sheet import DataSheet
from p2d_bms.fitting.ocv_curve import OcvCurve, first_ocv, slowest_discharge
from p2d_bms.fitting.reading import Source
from p2d_bms.fitting.runs import Run, prepare
from p2d_bms.fitting.tables import SOC

log = logging.getLogger(__name__)

_HELD_HEAT_TRANSFER = 3000.0  # W/(m² K), so high that it holds the model at a measured temperature
# The factors between the logs' capacity and the data sheet's that get a warning and an error, beyond so many of the
# logs' standard deviations.
_SHEET_FACTORS, _SHEET_STDS = (1.2, 2.0), 4.0
_MIN_SEEN_SOC = 0.2  # a capacity is not extrapolated from less


class Plan(NamedTuple):
    start: Cell
    balance: Balance
    runs: list[Run]
    doubts: list[str]  # what such logs can't determine
    from_trips: bool = False


def plan(given: Cell | None, sources: Sequence[Source], ambient_c: float | None, sheet: DataSheet) -> Plan:
    aligned = [source._replace(series=data.aligned(source.series)) for source in sources]
    logs = [data.without_spikes(data.by_second(part)) for x in aligned for part in _between_holes(x)]
    if not logs:
        raise InputError(f"between its holes, no stretch of the log has current and {trips.MIN_ROWS} voltages")
    diagnosis.check_signs(sources)
    possible = starts.possible_starts(given, logs, sheet)
    ambient_c = possible[0].ambient_k - ZERO_CELSIUS if ambient_c is None else ambient_c
    discharge = slowest_discharge(logs)
    has_holes = any(source.is_of_a_pack or len(source.resumes_s) for source in sources)
    if has_holes and not (discharge and (discharge.reaches_knee or discharge.is_slow)):
        return _from_field_logs(possible, [x for series in logs for x in trips.shortened(series)], ambient_c, sheet)

    if not (discharge and discharge.is_slow):
        log.info("Since no log holds a slow discharge, such as C/20, the OCV is inferred from the voltage under load.")
    first = first_ocv(logs)
    logs.insert(0, logs.pop(first.log))
    curve = first._replace(log=0, discharge=first.discharge and first.discharge._replace(log=0))
    if len(logs) > (most := len(sources) + trips.MAX_FITTED):  # as with a slow discharge beside months of trips
        logs[1:] = sorted(logs[1:], key=lambda series: -np.ptp(series.charge_ah))[: most - 1]
    start, balance = _balanced(possible, given is None, logs, curve, sheet)
    doubts = _doubts_of_ends(balance.ends, curve, start, sheet)
    diagnosis.check_capacity(logs, balance.cell.capacity_ah, logs[0].name)
    runs = prepare(logs, balance, ambient_c)
    if all(run.slow for run in runs):
        raise InputError(
            "a slow discharge shows no resistance, so a fit needs a dynamic log too: plain cycles, pulses, a fast "
            "charge or a drive cycle"
        )
    return Plan(start, balance, runs, doubts)


def _balanced(
    possible: Sequence[Cell], may_swap: bool, logs: Sequence[Series], curve: OcvCurve, sheet: DataSheet
) -> tuple[Cell, Balance]:
    """Choose the start whose OCV is nearest to the measured one, and balance it."""
    start, found = min(((x, ends.find_ends(x, logs, curve, sheet)) for x in possible), key=lambda x: x[1].misfit_v)
    rate = starts.lasting_rate(logs, sheet, found.capacity_ah)
    if may_swap:
        start = starts.for_rate(start, rate)
        found = ends.find_ends(start, logs, curve, sheet)
    if not (curve.from_trips or found.is_from_sheet) and found.full.soc - found.empty.soc < _MIN_SEEN_SOC:
        raise InputError(
            f"the logs move only {curve.depth_ah[-1]:.4g} Ah, and their OCV too little to show the capacity. Give "
            "--capacity, or add a discharge from full to the cut-off"
        )
    survived = survival.survived_rate(rate, starts.pulse_rate(logs, found.capacity_ah))
    return start, fit_balance(start, curve, found, survived)


def _doubts_of_ends(found: ends.Ends, curve: OcvCurve, start: Cell, sheet: DataSheet) -> list[str]:
    """Also compare the data sheet's capacity with the one that the logs suggest between its cut-offs."""
    doubts = list(ends.doubts(found, curve, start, sheet))
    if sheet.capacity:
        within = np.ptp(np.interp([found.empty.cut_off_v, found.full.cut_off_v], found.start_ocv, SOC))
        shown_ah, leeway = found.unaided.capacity_ah * within, _SHEET_STDS * math.hypot(*found.unaided.stds)
        apart = abs(math.log(shown_ah / sheet.capacity)) - leeway
        message = f"--capacity is {sheet.capacity:g} Ah, but the logs show {shown_ah:.4g} Ah"
        if apart > math.log(_SHEET_FACTORS[1]):
            raise InputError(f"{message}. Check its unit and that of the current, and --parallel")
        if apart > math.log(_SHEET_FACTORS[0]):
            doubts.append(f"why {message}. The cell may have aged, or the current sensor's gain may be off")
    return doubts


def _between_holes(source: Source) -> list[Series]:
    return trips.between_holes(source.series, source.resumes_s) if len(source.resumes_s) else [source.series]


def _from_field_logs(possible: Sequence[Cell], all_trips: list[Series], ambient_c: float, sheet: DataSheet) -> Plan:
    placed = trips.place([*map(trips.with_lead_in, all_trips)], possible)
    (start, balance), chosen = _balanced([placed.start], False, placed.trips, placed.curve, sheet), trips.sample(placed)
    log.info(
        "%d trip(s) give the capacity and the OCV, and %d of them the other parameters", len(placed.trips), len(chosen)
    )
    # A pack is heated and cooled by rules that no log shows, so the model is held at the measured temperature.
    logs = [placed.trips[k] for k in chosen]
    held = [x._replace(ambient_c=x.cell_c, temperature_c=np.full(len(x.time_s), np.nan)) for x in logs]
    balance = balance._replace(cell=replace(balance.cell, heat_transfer=_HELD_HEAT_TRANSFER))
    socs = balance.ends.full.soc - placed.depths_ah[chosen] / balance.cell.capacity_ah
    return Plan(start, balance, prepare(held, balance, ambient_c, socs), _doubts(placed, balance, sheet), True)


def _doubts(placed: trips.Placed, balance: Balance, sheet: DataSheet) -> list[str]:
    curve = placed.curve
    doubts = [
        *_doubts_of_ends(balance.ends, curve, placed.start, sheet),
        "the heat capacity and the cooling, which the estimator learns from the pack's temperature sensors",
    ]
    if max((x.charge_ah - np.minimum.accumulate(x.charge_ah)).max() for x in placed.trips) < 0.15 * curve.depth_ah[-1]:
        doubts.append("how the cell charges, since no charge was logged")
    if all(map(trips.is_sparse, placed.trips[:5])):
        row_s = np.median(placed.trips[0].dt)
        cure = "" if sheet.rated_charge and sheet.rated_discharge else ": give --rated-charge and --rated-discharge"
        doubts.append(f"the counted charge to better than about 20 %, since the rows are {row_s:.0f} s apart")
        doubts.append(
            "the resistance to a pulse, for the same reason. It comes out too low where current and "
            f"voltage are read at different moments, and the limits then too high{cure}"
        )
    return doubts
