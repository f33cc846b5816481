"""A fit's result in words, for the terminal, a notebook and the report alike. Only the report imports Matplotlib."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p2d_bms.fitting.closed_loop import Outcome
from p2d_bms.fitting.data_sheet import DataSheet
from p2d_bms.fitting.fit import Fit
from p2d_bms.limits.bounds import RATED_C
from p2d_bms.logs.result_files import write_whole
from p2d_bms.report.digits import significant, trimmed

HEADING = ["Log", "SOC", "°C", "Capacity", "Before, mV", "After, mV", "After, K", ""]


@dataclass(frozen=True)
class FitSummary:
    fit: Fit
    sheet: DataSheet
    start_is_given: bool

    @property
    def rows(self) -> list[list[str]]:
        return [_row(row) for row in self.fit.summary["logs"]]

    @property
    def facts(self) -> list[tuple[str, str]]:
        return _facts(self.fit, self.sheet, self.start_is_given)

    @property
    def cautions(self) -> list[str]:
        return [*self.fit.summary["warnings"], *(f"not determined: {doubt}" for doubt in self.fit.summary["doubts"])]

    def write_cell(self, path: Path) -> None:
        write_whole(path, json.dumps(self.fit.document, indent=1) + "\n")

    def write_report(self, path: Path, title: str, log_names: Sequence[str]) -> None:
        from p2d_bms.report.fit import fit_sections
        from p2d_bms.report.page import Section, write_page

        about = (
            "Each log's starting SOC, its ambient, its capacity against the cell's, and the RMS errors of the starting "
            "cell and of the fitted one."
        )
        sections = [Section("Logs", about, table=[HEADING, *self.rows]), *fit_sections(self.fit)]
        subtitle = f"Fitted to {', '.join(log_names)}."
        alerts = [f"Warning: {caution}." for caution in self.cautions]
        if self.fit.failure:
            title, subtitle = (
                f"The fit failed: {title} was not written",
                f"{subtitle} The figures below are not to be used.",
            )
            alerts.insert(0, f"Failure: {self.fit.failure}.")
        write_page(path, title, subtitle, self.facts, sections, alerts)


def _facts(result: Fit, sheet: DataSheet, start_is_given: bool) -> list[tuple[str, str]]:
    cell, ends, share = result.cell, result.ends, result.summary["anode_polarisation_uncertainty"]
    assert cell.fit_record is not None
    told = "as given" if sheet.anode else "as in --cell" if start_is_given else "told from the logs' voltages"
    rmse_v = result.summary["anode_potential_rmse_v"]
    checked = "is unchecked" if rmse_v is None else f"follows the reference electrode within {1e3 * rmse_v:.1f} mV RMS"
    plating = f"Its potential {checked}, and the charge limit adds {share:.0%} of all other polarisation to it"
    assumed = f"{trimmed(cell.heat_transfer)} W/(m² K)"
    cooling = f"not fitted, and taken as {assumed}. Give --heat-transfer, or a temperature, in use"
    unrated = f"not given, so the limit stops at {RATED_C}C"
    rated = {"charge": cell.rated_charge_a, "discharge": cell.rated_discharge_a}
    return [
        ("Started from", result.summary["start"]),
        ("Capacity", _capacity(result)),
        ("Lower cut-off", f"{cell.voltage_min_v:g} V, from {ends.empty.source}"),
        ("Upper cut-off", f"{cell.voltage_max_v:g} V, from {ends.full.source}"),
        *((f"Rated {way}", f"{amperes:g} A" if amperes else unrated) for way, amperes in rated.items()),
        ("Anode", f"{cell.anode}, {told}. {plating if cell.can_plate else 'It does not plate'}"),
        ("Error under load", f"{1e3 * cell.fit_record.rmse_v:.1f} mV RMS, open loop, on the fitted logs"),
        ("Logs covered", cell.fit_record.coverage()),
        *[("Cooling", cooling)] * ("heat transfer" in result.summary["not_fitted"]),
        *[("In the estimator", _closed_loop(result.outcomes))] * bool(result.outcomes),
    ]


def _capacity(result: Fit) -> str:
    amount, std_ah, ends = significant(result.cell.capacity_ah, 4), result.summary["capacity_std_ah"], result.ends
    amount += f" ± {significant(std_ah, 2)}" * (std_ah > 0)
    if ends.counted_ah and ends.counted_hours:
        within = (
            "" if math.isclose(ends.counted_ah, result.cell.capacity_ah, rel_tol=1e-3) else "the cut-offs' part of "
        )
        return f"{amount} Ah, {within}what a discharge of {trimmed(ends.counted_hours, 2)} h counted"
    source = "the data sheet" if ends.is_from_sheet else "the model's OCV"
    return f"{amount} Ah, not counted but taken from {source}"


def _closed_loop(outcomes: Sequence[Outcome]) -> str:
    share = sum(x.distrusted_s for x in outcomes) / max(sum(x.duration_s for x in outcomes), 1.0)
    fulls = [x.full_soc for x in outcomes if x.full_soc is not None]
    distrust = f"distrusted for {share:.1%} of the logs' time" if share else "no flag of distrust on these logs"
    return distrust + (f", and a full cell reads {min(fulls):.3f}" if fulls else "")


def _row(row: dict[str, Any]) -> list[str]:
    kelvins = row["temperature_rmse_after_c"]
    return [
        row["log"],
        f"{row['soc']:z.3f}",
        f"{row['ambient_c']:.1f}",
        f"{row['capacity_ratio']:.1%}",
        *(f"{1e3 * row[f'voltage_rmse_{when}_v']:.1f}" for when in ("before", "after")),
        "" if kelvins is None else f"{kelvins:.2f}",
        "slow" * row["slow_discharge"],
    ]
