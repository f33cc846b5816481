"""A whole fit: from logs to a BPX document, and what it achieved."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from p2d_bms.cells.bpx import full_ocv_is_far_below_cut_off, parse_bpx
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError
from p2d_bms.fitting import assessment, diagnosis
from p2d_bms.fitting.assessment import Replay, rmse
from p2d_bms.fitting.candidate import Candidates
from p2d_bms.fitting.cost import Cost
from p2d_bms.fitting.export import to_bpx
from p2d_bms.fitting.optimiser import Quadratic, Search
from p2d_bms.fitting.parameters import LogValues, Parameter
from p2d_bms.fitting.plan import plan
from p2d_bms.fitting.priors import cell_parameters
from p2d_bms.fitting.reading import Source
from p2d_bms.fitting.runs import evidence

log = logging.getLogger(__name__)

_STEPS = (6, 6, 7, 6)  # the optimiser's steps in each round; the full model is run between rounds
_FREE_ROUNDS = 2  # the number of first rounds in which every log has its own ageing
_SETTLED = 0.3  # a round ends when a step predicts less than this fall in the cost
# Added to the logarithm of the anode's diffusivity at the start, since a depleted surface gives no gradient to follow.
_FASTER_AT_FIRST = 1.0
_DETERMINED = 0.5  # a value is determined if the data remove at least this fraction of its prior standard deviation


class Finding(NamedTuple):
    parameter: Parameter
    value: np.ndarray
    learned: float | None  # 1 - posterior / prior standard deviation, or None if the value was held fixed

    @property
    def verdict(self) -> str:
        return (
            "not fitted" if self.learned is None else "determined" if self.learned >= _DETERMINED else "not determined"
        )

    @property
    def name(self) -> str:
        return self.parameter.label[0].upper() + self.parameter.label[1:]

    @property
    def text(self) -> str:
        ends = dict.fromkeys(f"{x:.0f}" if x >= 1000 else f"{x:.3g}" for x in (self.value.min(), self.value.max()))
        numbers, unit = " to ".join(ends), self.parameter.unit
        return f"× {numbers}" if unit == "×" else f"{numbers} {unit}".strip()


class Fit(NamedTuple):
    document: dict[str, Any]
    cell: Cell  # as read back from the document
    replays: list[Replay]
    findings: list[Finding]
    summary: dict[str, Any]
    failure: str | None


def fit(start: Cell | None, sources: Sequence[Source], ambient_c: float | None) -> Fit:
    start, balance, runs, doubts, from_trips = plan(start, sources, ambient_c)
    capacity_ah = balance.cell.capacity_ah
    log.info(
        "Starting from %s, at %.4g Ah. Compiling the model and its derivatives takes half a minute.",
        start.name,
        capacity_ah,
    )
    shown = evidence(runs, capacity_ah)._replace(trips=from_trips)
    candidates = Candidates(balance, shown.charging or any(e.material.hysteresis for e in start.electrodes))
    cost = Cost(candidates, cell_parameters(balance, shown), runs)
    before = cost.outputs(cost.space.prior)
    x, end = search(cost)
    values, covariance = cost.space.values(x), np.linalg.inv(end.curvature)

    cell = _with_ratings(candidates.assemble(candidates.tabulate(values.cell)))
    capacity_ah = float(cell.capacity_ah)
    ocvs = [
        cell.open_circuit_voltage((own.soc + run.fine.charge_ah / capacity_ah).clip(0, 1))
        for run, own in zip(runs, values.logs, strict=True)
    ]
    errors = [output[:, 0] - run.fine.voltage_v for output, run in zip(cost.outputs(x), runs, strict=True)]
    anode = assessment.anode_uncertainty(cell, cost, x, covariance, ocvs)
    replays = assessment.replays(cost, x, capacity_ah)
    record = assessment.fit_record(replays, runs, values.logs, capacity_ah)
    if from_trips:  # trips are simulated at their measured temperature, so the heat transfer is not fitted
        cell = replace(cell, heat_transfer=start.heat_transfer)
    document = to_bpx(
        replace(cell, anode_uncertainty=anode, fit_record=record),
        f"Fitted from {start.name}",
        f"Fitted by p2d-bms to {', '.join(source.series.name for source in sources)}."
        + "".join(f" Not determined: {doubt}." for doubt in doubts),
    )
    written = parse_bpx(json.dumps(document), "the fitted cell")
    findings = _findings(cost, x, covariance)
    rows = [_row(*parts) for parts in zip(replays, values.logs, before, strict=True)]
    rows[0]["slow_discharge"] = balance.counted
    summary = {
        "start": start.name,
        "capacity_ah": written.capacity_ah,
        "voltage_rmse_v": record.rmse_v,
        "anode_polarisation_uncertainty": anode.share,
        "logs": rows,
        "parameters": _shown(findings, cell),
        "undetermined": [f.parameter.label for f in findings if f.verdict == "not determined"],
        "doubts": doubts,
        "not_fitted": [f.parameter.label for f in findings if f.verdict == "not fitted"],
    }
    failure = (
        diagnosis.failure_on_trips(runs, errors) if from_trips else diagnosis.failure(runs, values.logs, errors, ocvs)
    )
    return Fit(document, written, replays, findings, summary, failure)


def search(cost: Cost) -> tuple[np.ndarray, Quadratic]:
    """Return the best values, and the quadratic model of the cost around them."""
    space, x = cost.space, cost.space.prior.copy()
    x[space.places().cell.electrodes[0].diffusivity.level] += _FASTER_AT_FIRST
    path = Search(x, space.low, space.high, np.linalg.inv(space.covariance))
    for number, steps in enumerate(_STEPS, 1):
        here = cost.calibrate(path.x)
        if not np.isfinite(here.value):
            raise InputError("the model gives no finite voltage on these logs; check their units")
        log.info("round %d of %d: %.1f mV RMS", number, len(_STEPS), 1e3 * cost.rms_v)
        end = path.descend(cost, here, steps, _SETTLED)
        if number == _FREE_ROUNDS:
            cost.anchor(path.x)
    return path.x, end


def _with_ratings(cell: Cell) -> Cell:
    """Set the nominal capacity, and keep the starting cell's upper cut-off voltage if it suits the OCV at full."""
    cell = replace(cell, nominal_capacity_ah=float(f"{cell.capacity_ah:.3g}"))
    full_v = float(cell.open_circuit_voltage(np.float64(1.0)))
    if full_ocv_is_far_below_cut_off(cell) or full_v > cell.voltage_max_v + 0.03:
        cell = replace(cell, voltage_max_v=math.ceil(20 * full_v) / 20)
    return cell


def _findings(cost: Cost, x: np.ndarray, covariance: np.ndarray) -> list[Finding]:
    space = cost.space
    learned = space.values(1 - np.sqrt(np.diag(covariance) / np.diag(space.covariance)), np.nan)
    leaves = (jax.tree.leaves(tree.cell) for tree in (space.parameters, space.values(x), learned))
    return [
        Finding(
            p, np.exp(value) if p.logarithmic else value, None if np.isnan(share).all() else float(np.median(share))
        )
        for p, value, share in zip(*leaves, strict=True)
    ]


def _shown(findings: Sequence[Finding], cell: Cell) -> dict[str, dict[str, Any]]:
    shown: dict[str, dict[str, Any]] = {
        f"{side} stoichiometry when {end}": {"value": electrode.material.stoichiometry(soc), "unit": ""}
        for side, electrode in zip(("negative", "positive"), cell.electrodes, strict=True)
        for soc, end in enumerate(("empty", "full"))
    }
    for p, value, learned in findings:
        if learned is not None and p.knots is None:
            shown[p.label] = {"factor": float(value)} if p.unit == "×" else {"value": float(value), "unit": p.unit}
    return shown


def _row(replayed: Replay, own: LogValues, before: np.ndarray) -> dict[str, Any]:
    series = replayed.log
    return {
        "log": series.name,
        "slow_discharge": False,
        "soc": float(replayed.soc[0]),
        "ambient_c": float(series.ambient_c.mean()),
        "capacity_ratio": math.exp(own.capacity),
        "resistance_ratio": math.exp(own.resistance),
        "voltage_rmse_before_v": rmse(series, series.voltage_v, before[:, 0]),
        "temperature_rmse_before_c": rmse(series, series.temperature_c, before[:, 1]),
        "voltage_rmse_after_v": rmse(series, series.voltage_v, replayed.voltage_v),
        "temperature_rmse_after_c": rmse(series, series.temperature_c, replayed.temperature_c),
    }
