"""`p2d-bms inspect`"""

from __future__ import annotations

import logging
from argparse import Namespace
from pathlib import Path

from p2d_bms.cli import display, options
from p2d_bms.cli.logs import printable
from p2d_bms.errors import InputError
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.options import EXTREMES
from p2d_bms.logs.reader import Log
from p2d_bms.report.digits import duration, significant, trimmed

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    if arguments.dbc and not (arguments.map or arguments.json or arguments.out or arguments.report):
        _suggest_a_map(arguments)
        raise InputError("--dbc needs --map; save the lines above as a TOML file, check them, and give that")
    source = Log(arguments.log, options.log_options(arguments))
    if arguments.out or arguments.report:  # the writers are imported only here, since they import the estimator
        from p2d_bms.logs.result_files import check_outputs

        check_outputs([arguments.out, arguments.report], [source.path])
    warnings = list(source.warnings)
    if problem := source.scale_problem():
        log.warning("%s: %s", source.name, problem)
        warnings.append(problem)
    used, facts = source.columns_used(), _facts(source)
    if arguments.out:
        from p2d_bms.logs.bdf_writer import write_bdf

        write_bdf(source, arguments.out)
    if arguments.report:
        from p2d_bms.report.log import log_sections
        from p2d_bms.report.page import write_page

        subtitle = "The log as it was read. Positive current charges."
        write_page(arguments.report, source.name, subtitle, facts, log_sections(source, warnings))
    columns = [(f"{EXTREMES.get(role, role).capitalize()} column", name) for role, name in used.items()]
    facts = [("Log", source.name), *columns, *facts]
    facts += [("Note", note) for note in source.notes] + [("Report", str(arguments.report))] * bool(arguments.report)
    about = {"log": source.name, "columns": used, "cells": source.cells, "notes": source.notes, "warnings": warnings}
    display.print_result(arguments.json, source.summary | about, facts)


def _suggest_a_map(arguments: Namespace) -> None:
    from p2d_bms.logs.captures import dbc
    from p2d_bms.logs.captures.suggestion import suggestion
    from p2d_bms.logs.captures.traces import traces

    notes: list[str] = []
    database, path = dbc.load(arguments.dbc, notes), Path(arguments.log)
    try:
        if not path.is_file():
            raise InputError("there is no such file")
        found = traces(database, Unpacked(path, arguments.sheet))
    except InputError as error:
        found = {}
        notes.append(f"{path}: {error}")
    for note in notes:
        log.warning("%s", note)
    print(printable(suggestion(database, found)))


def _facts(source: Log) -> display.Facts:
    summary = source.summary

    def charge(key: str) -> str:
        return significant(summary[key], 4, scale=max(abs(summary[key]), summary["passed_ah"] / 100))

    facts = [("String", f"{source.cells} cells; the voltage is their mean")] * bool(source.cells)
    facts += [
        ("String", f"{source.series} cells, known by their extremes; the voltage is their mean")
    ] * source.has_extremes
    facts += [
        ("Rows", f"{source.rows}, over {duration(summary['duration_s'])}"),
        ("Net charge", f"{charge('net_ah')} Ah, of {charge('passed_ah')} Ah that passed"),
    ]
    if summary["counter_ah"] is not None:
        facts.append(("By its counter", f"{charge('counter_ah')} Ah"))
    for name, unit, digits in (("current", "A", 4), ("voltage", "V", 4), ("temperature", "°C", 3)):
        low, high = (summary[f"{name}_{end}_{unit[-1].lower()}"] for end in ("min", "max"))
        if low is not None:
            ends = (trimmed(x, digits, scale=max(abs(low), abs(high))) for x in (low, high))
            facts.append((name.capitalize(), f"{' to '.join(ends)} {unit}"))
    return facts
