"""Writing a log in the Battery Data Format."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from p2d_bms.logs.reader import Columns, Log
from p2d_bms.logs.result_files import open_table

# For each role, its heading and its field of `Columns`.
_HEADINGS = {
    "current": ("Current / A", "current_a"),
    "voltage": ("Voltage / V", "voltage_v"),
    "temperature": ("Surface Temperature / degC", "temperature_c"),
    "ambient": ("Ambient Temperature / degC", "ambient_c"),
    "anode": ("Anode Potential / V", "anode_potential_v"),
    "voltage_min": ("Min Cell Voltage / V", "cell_voltage_min_v"),
    "voltage_max": ("Max Cell Voltage / V", "cell_voltage_max_v"),
    "temperature_min": ("Min Cell Temperature / degC", "cell_temperature_min_c"),
    "temperature_max": ("Max Cell Temperature / degC", "cell_temperature_max_c"),
}
_UNIX_S = 1e8  # a first time stamp above this is Unix time, since no test has run for so long


def write_bdf(source: Log, path: Path) -> None:
    with ExitStack() as stack:
        write = None
        for chunk, _, counter_ah in source.chunks():
            columns = _columns(source, chunk)
            if source.follows_counter:  # the currents in the rows alone do not give the charge that flowed
                columns["Net Capacity / Ah"] = counter_ah
            write = write or stack.enter_context(open_table(path, dict.fromkeys(columns, float)))
            for row in np.column_stack(list(columns.values())).tolist():
                write([float(f"{x:.15g}") if x == x else None for x in row])


def _columns(source: Log, chunk: Columns) -> dict[str, np.ndarray]:
    is_unix = source.first_s > _UNIX_S
    columns = {"Test Time / s": np.round(chunk.time_s - source.first_s, 6) if is_unix else chunk.time_s}
    roles = source.own_roles()
    columns |= {name: getattr(chunk, field) for role, (name, field) in _HEADINGS.items() if role in roles}
    if source.has_extremes:
        columns["Cells in Series / 1"] = np.full(len(chunk.time_s), source.series)
    tables = chunk.cell_voltages_v, chunk.cell_temperatures_c, chunk.cell_balancing_a
    for name, table in zip(("Voltage / V", "Temperature / degC", "Balancing Current / A"), tables, strict=True):
        columns |= {f"Cell {k + 1} {name}": x for k, x in enumerate(table.T)}
    return columns | ({"Unix Time / s": chunk.time_s} if is_unix else {})
