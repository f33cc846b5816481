"""Simulated vehicles as folders of files. benchmarks/fleet.py uses them too."""

import datetime

import numpy as np


def table(samples):
    """Rows of time, current, each cell's voltage and two temperatures."""
    return np.array(
        [[x["time_s"], x["current_a"], *x["cell_voltages_v"], *x["cell_temperatures_c"][:2]] for x in samples]
    )


def write(path, rows, dated=False):
    cells = [f"Cell {k + 1} Voltage / V" for k in range(rows.shape[1] - 4)]
    header = ["Timestamp" if dated else "Test Time / s", "Current / A", *cells, "T1 / degC", "T2 / degC"]
    lines = [",".join(header)]
    for time_s, *readings in rows.tolist():
        stamp = datetime.datetime(2025, 6, 2) + datetime.timedelta(seconds=time_s) if dated else time_s
        lines.append(",".join([str(stamp), *(f"{x:.6g}" for x in readings)]))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    return path
