"""`p2d-bms cells`"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from p2d_bms.cells import BUILT_IN, load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.cli import display


def run(arguments: Namespace) -> None:
    if arguments.cell is None:
        cells = [load_cell(name) for name in BUILT_IN]
        facts = [(cell.name, f"{cell.nominal_capacity_ah:g} Ah. {cell.description}") for cell in cells]
        display.print_result(arguments.json, {"cells": [_summary(cell) for cell in cells]}, facts)
        return
    cell = load_cell(arguments.cell)
    summary = _summary(cell)
    facts = [
        ("Cell", cell.name),
        ("Title", cell.description),
        ("Capacity", f"{cell.capacity_ah:.5g} Ah from SOC 0 to 1; nominal {cell.nominal_capacity_ah:g} Ah"),
        ("Voltage window", f"{cell.voltage_min_v:g} to {cell.voltage_max_v:g} V"),
        ("Open circuit", f"{summary['ocv_empty_v']:.3f} V empty, {summary['ocv_full_v']:.3f} V full"),
        *(("Note", note) for note in cell.notes),
    ]
    display.print_result(arguments.json, summary, facts)


def _summary(cell: Cell) -> dict[str, Any]:
    empty, full = cell.open_circuit_voltage(np.array([0.0, 1.0]))
    keys = ("name", "description", "capacity_ah", "nominal_capacity_ah", "voltage_min_v", "voltage_max_v", "notes")
    return {key: getattr(cell, key) for key in keys} | {"ocv_empty_v": empty, "ocv_full_v": full}
