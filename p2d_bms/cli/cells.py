"""`p2d-bms cells`"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from p2d_bms.cells import BUILT_IN, load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.cli import display
from p2d_bms.errors import InputError
from p2d_bms.logs.result_files import check_outputs
from p2d_bms.report.digits import trimmed


def run(arguments: Namespace) -> None:
    if arguments.cell is None:
        if arguments.report:
            raise InputError("--report needs a cell")
        cells = [load_cell(name) for name in BUILT_IN]
        facts = [
            (cell.name, f"{cell.nominal_capacity_ah:g} Ah, {cell.anode} anode. {cell.description}") for cell in cells
        ]
        display.print_result(arguments.json, {"cells": [_summary(cell) for cell in cells]}, facts)
        return
    cell = load_cell(arguments.cell)
    summary = _summary(cell)
    rated = {"charge": cell.rated_charge_a, "discharge": cell.rated_discharge_a}
    facts = [
        ("Cell", cell.name),
        ("Title", cell.description),
        ("Capacity", f"{cell.capacity_ah:.5g} Ah from SOC 0 to 1; nominal {trimmed(cell.nominal_capacity_ah, 4)} Ah"),
        ("Voltage window", f"{cell.voltage_min_v:g} to {cell.voltage_max_v:g} V"),
        ("Anode", f"{cell.anode}; " + (f"{cell.metal} plates below 0 V" if cell.can_plate else "no plating bound")),
        *[(f"Rated {way}", f"{amperes:g} A") for way, amperes in rated.items() if amperes is not None],
        ("Open circuit", f"{summary['ocv_empty_v']:.3f} V empty, {summary['ocv_full_v']:.3f} V full"),
        *[("Health", f"{cell.soh:.3f}, from the file's degradation")] * (cell.soh != 1),
        *_fit_facts(cell),
    ]
    details = [*(("Beyond BPX", key) for key in cell.extensions), *(("Note", note) for note in cell.notes)]
    if arguments.report:
        from p2d_bms.report.ocv import ocv_section
        from p2d_bms.report.page import Section, write_page

        check_outputs([arguments.report], [arguments.cell])
        listed = Section(
            "The file", "Its fields beyond BPX that are run, and what was assumed or ignored.", items=details
        )
        sections = [ocv_section(cell), *[listed] * bool(details)]
        write_page(arguments.report, cell.name, cell.description, facts[2:], sections)
    display.print_result(arguments.json, summary, facts + details)
    if not arguments.json:
        print("\n" + _ocv_plot(cell))


def _fit_facts(cell: Cell) -> display.Facts:
    facts = [] if cell.fit_rmse_v is None else [("Fitted", f"{1e3 * cell.fit_rmse_v:.1f} mV RMS on its logs")]
    if record := cell.fit_record:
        facts.append(("Logs covered", record.coverage()))
        ends = zip(("empty", "full"), record.end_stds, strict=True)
        facts += [("Uncertain", f"no log showed where the cell is {end}: ±{std:.0%} SOC") for end, std in ends if std]
    return facts


def _ocv_plot(cell: Cell, width: int = 61, height: int = 12) -> str:
    volts = cell.open_circuit_voltage(np.linspace(0, 1, 8 * width))
    levels = np.linspace(volts.max(), volts.min(), height)
    marked = np.zeros((height, width), dtype=bool)
    marked[np.abs(volts - levels[:, None]).argmin(axis=0), np.arange(len(volts)) // 8] = True
    rows = [
        f"{level:5.2f} V |" + "".join(np.where(row, "*", " ")).rstrip()
        for level, row in zip(levels, marked, strict=True)
    ]
    return "\n".join([*rows, " " * 8 + "+" + "-" * width, " " * 9 + "0" + "OCV against SOC".center(width - 2) + "1"])


def _summary(cell: Cell) -> dict[str, Any]:
    empty, full = cell.open_circuit_voltage(np.array([0.0, 1.0]))
    keys = (
        "name",
        "description",
        "capacity_ah",
        "nominal_capacity_ah",
        "voltage_min_v",
        "voltage_max_v",
        "anode",
        "rated_charge_a",
        "rated_discharge_a",
        "soh",
        "extensions",
        "notes",
    )
    return {key: getattr(cell, key) for key in keys} | {"ocv_empty_v": empty, "ocv_full_v": full}
