"""A whole fit: from logs to a BPX document, and what it achieved."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from p2d_bms.cells.bpx import parse_bpx
from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError
from p2d_bms.fitting import anode, assessment, closed_loop, diagnosis, survival, window
from p2d_bms.fitting.assessment import Replay, rmse
from p2d_bms.fitting.candidate import Candidates
from p2d_bms.fitting.cost import Cost
from p2d_bms.fitting.data_sheet import DataSheet
from p2d_bms.fitting.ends import Ends
from p2d_bms.fitting.export import to_bpx
from p2d_bms.fitting.optimiser import Quadratic, Search
from p2d_bms.fitting.parameters import LogValues, Parameter
from p2d_bms.fitting.plan import plan
from p2d_bms.fitting.priors import cell_parameters
from p2d_bms.fitting.reading import Source
from p2d_bms.fitting.runs import evidence

log = logging.getLogger(__name__)

_DERIVATIVES = (4, 3, 3, 4)  # how often each round may take derivatives; the full model is run between rounds
STAGES = len(_DERIVATIVES) + 2  # of a fit's progress: the plan, each round of the search, and the checks
# After these rounds, the logs whose capacity is within this of the median log's lose their own. The reach is narrow at
# first, because a log of another age has not yet shown all of its difference.
_ANCHORS = {2: 0.01, 3: 0.03}
_SETTLED = 0.3, 2.0  # the fall in the cost that is worth another step, and that is worth new derivatives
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
    ends: Ends
    outcomes: list[closed_loop.Outcome]  # none if the fit had failed before that check


def _unwatched(stages: int) -> None:
    """Stands for a progress bar where there is none."""


# BLAS's own threads gain nothing on such small matrices, and their busy waiting takes the cores from the model's.
@threadpool_limits.wrap(limits=1)
def fit(
    start: Cell | None,
    sources: Sequence[Source],
    ambient_c: float | None,
    sheet: DataSheet,
    advance: Callable[[int], object] = _unwatched,
) -> Fit:
    """`advance` is called with 1 as each of the `STAGES` ends."""
    start, balance, runs, doubts, from_trips = plan(start, sources, ambient_c, sheet)
    capacity_ah = balance.cell.capacity_ah
    log.info("Starting from %s, at %.4g Ah.", start.name, capacity_ah)
    runs, of_references = anode.with_usable_references(runs, balance.cell)
    doubts = doubts + of_references
    shown = evidence(runs, capacity_ah)._replace(trips=from_trips)
    if not shown.heat:
        balance = balance._replace(cell=survival.cooled(balance.cell))
    candidates = Candidates(balance, shown.charging or any(e.material.hysteresis for e in start.electrodes))
    cost = Cost(candidates, cell_parameters(balance, shown), runs)
    before = cost.outputs(cost.space.prior)
    advance(1)
    x, end = search(cost, advance)
    values, covariance = cost.space.values(x), np.linalg.inv(end.curvature)

    cell = candidates.cell(values.cell)
    ocvs = [
        cell.open_circuit_voltage((cost.starting_soc(values, k) + run.fine.charge_ah / cell.capacity_ah).clip(0, 1))
        for k, run in enumerate(runs)
    ]
    socs = window.window(cell, balance.ends, sheet)
    cell = window.with_window_and_ratings(cell, *socs, balance.ends, sheet)
    errors = [output[:, 0] - run.fine.voltage_v for output, run in zip(cost.outputs(x), runs, strict=True)]
    replays = assessment.replays(cost, x, cell.capacity_ah, socs)
    uncertainty = anode.uncertainty(cell, cost, x, covariance, ocvs, replays)
    record = assessment.fit_record(replays, runs, values.logs, cell, balance.ends)
    if from_trips:  # trips are simulated at their measured temperature, so the heat transfer is not fitted
        cell = replace(cell, heat_transfer=start.heat_transfer)
    unfitted = (
        [] if shown.heat or from_trips else ["the heat capacity and the cooling, since no temperature was logged"]
    )
    document = to_bpx(
        replace(cell, anode_uncertainty=uncertainty, fit_record=record),
        f"Fitted from {start.name}",
        f"Fitted by p2d-bms to {', '.join(source.series.name for source in sources)}."
        + "".join(f" Not determined: {doubt}." for doubt in doubts + unfitted),
    )
    written = parse_bpx(json.dumps(document), "the fitted cell")
    findings = _findings(cost, x, covariance)
    rows = [_row(*parts) for parts in zip(replays, values.logs, before, strict=True)]
    rows[0]["slow_discharge"] = runs[0].slow and not from_trips
    summary = {
        "start": start.name,
        "capacity_ah": written.capacity_ah,
        "capacity_std_ah": written.capacity_ah * record.capacity_std,
        "voltage_min_v": written.voltage_min_v,
        "voltage_max_v": written.voltage_max_v,
        "anode": written.anode,
        "voltage_rmse_v": record.rmse_v,
        "anode_polarisation_uncertainty": uncertainty.share,
        "anode_potential_rmse_v": anode.rmse_v(replays),
        "logs": rows,
        "parameters": _shown(findings, cell),
        "undetermined": [f.parameter.label for f in findings if f.verdict == "not determined"],
        "doubts": doubts,
        "not_fitted": [f.parameter.label for f in findings if f.verdict == "not fitted"],
    }
    problems = diagnosis.of_trips(runs, errors) if from_trips else diagnosis.of_logs(runs, values.logs, errors, ocvs)
    outcomes = []
    if not any(problem.is_failure for problem in problems):
        log.info("Checking the fitted cell in the estimator.")
        outcomes = closed_loop.check(written, replays)
        problems += diagnosis.of_closed_loop(outcomes) if outcomes else []
    for row, outcome in zip(rows, outcomes, strict=False):
        row |= {"distrusted_s": outcome.distrusted_s, "soc_read_when_full": outcome.full_soc}
    failure = max(problems).message if any(problem.is_failure for problem in problems) else None
    summary["warnings"] = [problem.message for problem in problems if problem.message != failure]
    advance(1)
    return Fit(document, written, replays, findings, summary, failure, balance.ends, outcomes)


def search(cost: Cost, advance: Callable[[int], object] = _unwatched) -> tuple[np.ndarray, Quadratic]:
    """Return the best values, and the quadratic model of the cost around them."""
    space, x = cost.space, cost.space.prior.copy()
    x[space.places().cell.electrodes[0].diffusivity.level] += _FASTER_AT_FIRST
    path = Search(x, space.low, space.high, np.linalg.inv(space.covariance))
    for number, derivatives in enumerate(_DERIVATIVES, 1):
        here = cost.calibrate(path.x)
        if not np.isfinite(here.value):
            raise InputError("the model gives no finite voltage on these logs; check their units")
        log.info("Searching, round %d of %d.", number, len(_DERIVATIVES))
        for left in reversed(range(derivatives)):
            end, gain = path.descend(cost.best_of, here, _SETTLED[0])
            if gain < _SETTLED[1] or not left:
                break
            here = cost(path.x)
        if number in _ANCHORS:
            cost.anchor(path.x, _ANCHORS[number])
        advance(1)
    return path.x, end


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
