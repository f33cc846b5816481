"""`p2d-bms inspect`"""

from __future__ import annotations

import csv
import logging
from argparse import Namespace
from pathlib import Path

import numpy as np

from p2d_bms.cli import display, options
from p2d_bms.logs.output import check_outputs, open_output
from p2d_bms.logs.reader import Log

log = logging.getLogger(__name__)

_BDF = {
    "time": "Test Time / s",
    "current": "Current / A",
    "voltage": "Voltage / V",
    "temperature": "Surface Temperature / degC",
    "ambient": "Ambient Temperature / degC",
}


def run(arguments: Namespace) -> None:
    source = Log(arguments.log, options.log_options(arguments))
    check_outputs([arguments.out], [source.path])
    if problem := source.scale_problem():
        log.warning("%s: %s", source.name, problem)
    summary, used = source.summary, source.columns_used()
    facts = [("Log", source.name), *((f"{role.capitalize()} column", name) for role, name in used.items())]
    facts += [("String", f"{source.cells} cells; the voltage below is their mean")] * bool(source.cells)
    facts += [
        ("Rows", f"{source.rows}, over {summary['duration_s']:.6g} s"),
        ("Net charge", f"{summary['net_ah']:.6g} Ah"),
    ]
    for name, unit in (("current", "A"), ("voltage", "V"), ("temperature", "°C")):
        low, high = (summary[f"{name}_{end}_{unit[-1].lower()}"] for end in ("min", "max"))
        if low is not None:
            facts.append((name.capitalize(), f"{low:.5g} to {high:.5g} {unit}"))
    facts += [("Note", note) for note in source.notes]
    if arguments.out:
        _write_bdf(source, arguments.out)
    about = {"log": source.name, "columns": used, "cells": source.cells, "notes": source.notes}
    display.print_result(
        arguments.json, summary | about | {"warnings": source.warnings + [problem] * bool(problem)}, facts
    )


def _write_bdf(source: Log, path: Path) -> None:
    kept = [k for k, role in enumerate(_BDF) if role in source.units]
    with open_output(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        for count, chunk in enumerate(source.chunks()):
            if count == 0:
                cells = (
                    f"Cell {k + 1} {name}"
                    for name, table in zip(("Voltage / V", "Temperature / degC"), chunk[-2:], strict=True)
                    for k in range(table.shape[1])
                )
                writer.writerow([*(list(_BDF.values())[k] for k in kept), *cells])
            rows = np.column_stack([*(chunk[k] for k in kept), *chunk[-2:]]).tolist()
            writer.writerows([f"{x:.15g}" if x == x else "" for x in row] for row in rows)
