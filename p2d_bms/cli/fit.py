"""`p2d-bms fit`"""

from __future__ import annotations

import json
import logging
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from p2d_bms.cells import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.cli import display, options
from p2d_bms.cli.parser import own_options
from p2d_bms.errors import InputError
from p2d_bms.fitting import reading
from p2d_bms.fitting.closed_loop import Outcome
from p2d_bms.fitting.data_sheet import DataSheet
from p2d_bms.fitting.fit import Fit, fit
from p2d_bms.live.surroundings import kelvin
from p2d_bms.logs.reader import Log
from p2d_bms.logs.result_files import check_outputs, write_whole

log = logging.getLogger(__name__)

_HEADING = ["Log", "SOC", "°C", "Capacity", "Before, mV", "After, mV", "After, K", ""]


def run(arguments: Namespace) -> None:
    check_outputs([arguments.out, arguments.report], [*arguments.logs, arguments.cell or ""])
    if arguments.ambient is not None:
        kelvin("--ambient", arguments.ambient)
    sheet = DataSheet(**{name: getattr(arguments, name) for name in vars(DataSheet())})
    start = None if arguments.cell is None else load_cell(arguments.cell)
    result = fit(start, [_read(*pair, start) for pair in _options_by_log(arguments)], arguments.ambient, sheet)
    rows, facts = [_row(row) for row in result.summary["logs"]], _facts(result, sheet, start is not None)
    cautions = [*result.summary["warnings"], *(f"not determined: {doubt}" for doubt in result.summary["doubts"])]
    if not result.failure:
        write_whole(arguments.out, json.dumps(result.document, indent=1) + "\n")
    if arguments.report:
        _report(arguments, result, rows, facts, cautions)
    if result.failure:
        look = f"{arguments.report} shows" if arguments.report else "--report would show"
        raise InputError(f"the fit failed, and {arguments.out} is not written: {result.failure}. {look} the residuals")
    if not arguments.json:
        display.print_table(_HEADING, rows)
        print()
    counts = [
        sum(finding.verdict == verdict for finding in result.findings)
        for verdict in ("determined", "not determined", "not fitted")
    ]
    facts += [("Parameters", "{} determined, {} not, {} not fitted; --report lists them".format(*counts))]
    written = f"{arguments.out}" + f", with {len(cautions)} warning(s)" * bool(cautions)
    display.print_result(arguments.json, result.summary, [*facts, ("Written", written)])
    sys.stdout.flush()  # so that the warnings come last, where they can't be missed
    for caution in cautions:
        log.warning("%s", caution)


def _options_by_log(arguments: Namespace) -> list[tuple[str, Namespace]]:
    """A log is named after `--for` by its path or, as messages name it, by its file's name."""
    pairs: dict[str, list[str]] = {name: [] for name in arguments.logs}
    for named, *own in arguments.own:
        meant = [x for x in pairs if Path(x).resolve() == Path(named).resolve()] or [
            x for x in pairs if Path(x).name == named
        ]
        if len(meant) != 1 or not own:
            raise InputError(
                f"--for {named}: give the path of one of the logs, and then its options, such as ambient=0. "
                "The logs themselves come before --for"
            )
        pairs[meant[0]] += own
    return [(name, own_options(name, pairs[name], arguments)) for name in arguments.logs]


def _read(name: str, own: Namespace, start: Cell | None) -> reading.Source:
    source = reading.read(Log(name, options.log_options(own)), start)
    if own.own_ambient is None:
        return source
    kelvin(f"the ambient of {name}", own.own_ambient)
    return source._replace(series=source.series._replace(ambient_c=np.full(len(source.series.dt), own.own_ambient)))


def _report(
    arguments: Namespace, result: Fit, rows: list[list[str]], facts: display.Facts, cautions: list[str]
) -> None:
    from p2d_bms.report.fit import fit_sections
    from p2d_bms.report.page import Section, write_page

    about = (
        "Each log's starting SOC, its ambient, its capacity against the cell's, and the RMS errors of the starting "
        "cell and of the fitted one."
    )
    sections = [Section("Logs", about, table=[_HEADING, *rows]), *fit_sections(result)]
    title, subtitle = arguments.out.name, f"Fitted to {', '.join(Path(name).name for name in arguments.logs)}."
    alerts = [f"Warning: {caution}." for caution in cautions]
    if result.failure:
        title, subtitle = (
            f"The fit failed: {title} was not written",
            f"{subtitle} The figures below are not to be used.",
        )
        alerts.insert(0, f"Failure: {result.failure}.")
    write_page(arguments.report, title, subtitle, facts, sections, alerts)


def _facts(result: Fit, sheet: DataSheet, start_is_given: bool) -> display.Facts:
    cell, ends, share = result.cell, result.ends, result.summary["anode_polarisation_uncertainty"]
    assert cell.fit_record is not None
    told = "as given" if sheet.anode else "as in --cell" if start_is_given else "told from the logs' voltages"
    rmse_v = result.summary["anode_potential_rmse_v"]
    checked = "is unchecked" if rmse_v is None else f"follows the reference electrode within {1e3 * rmse_v:.1f} mV RMS"
    plating = f"Its potential {checked}, and the charge limit adds {share:.0%} of all other polarisation to it"
    cooling = (
        f"not fitted, and taken as {cell.heat_transfer:.3g} W/(m² K). Give --heat-transfer, or a temperature, in use"
    )
    rated = {"charge": cell.rated_charge_a, "discharge": cell.rated_discharge_a}
    return [
        ("Started from", result.summary["start"]),
        ("Capacity", _capacity(result)),
        ("Lower cut-off", f"{cell.voltage_min_v:g} V, from {ends.empty.source}"),
        ("Upper cut-off", f"{cell.voltage_max_v:g} V, from {ends.full.source}"),
        *((f"Rated {way}", f"{amperes:g} A") for way, amperes in rated.items() if amperes),
        ("Anode", f"{cell.anode}, {told}. {plating if cell.can_plate else 'It does not plate'}"),
        ("Error under load", f"{1e3 * cell.fit_record.rmse_v:.1f} mV RMS, open loop, on the fitted logs"),
        ("Logs covered", display.coverage(cell.fit_record.logged)),
        *[("Cooling", cooling)] * ("heat transfer" in result.summary["not_fitted"]),
        *[("In the estimator", _closed_loop(result.outcomes))] * bool(result.outcomes),
    ]


def _capacity(result: Fit) -> str:
    amount, std_ah, ends = f"{result.cell.capacity_ah:.4g}", result.summary["capacity_std_ah"], result.ends
    amount += f" ± {std_ah:.2g}" * (std_ah > 0)
    if ends.counted_ah and ends.counted_hours:
        within = (
            "" if math.isclose(ends.counted_ah, result.cell.capacity_ah, rel_tol=1e-3) else "the cut-offs' part of "
        )
        return f"{amount} Ah, {within}what a discharge of {ends.counted_hours:.2g} h counted"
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
