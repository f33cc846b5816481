"""A cell fitted to three Panasonic 18650PF logs, scored on the others beside a circuit fitted to the same three.

Give the folder of Phillip Kollmeyer's .mat files. The output is Markdown.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.circuit import GRID, Circuit, Data
from benchmarks.common import print_table, rms
from benchmarks.estimator import Case, best_tuned, score, wrong_start
from p2d_bms import Estimator, load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.fitting import data
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from p2d_bms.records import Estimate, Sample

SEEN = ("25degC_C20.mat", "25degC_Cycle1.mat", "0degC_HWFET.mat")
UNSEEN = {"25degC_HWFET": 25, "25degC_US06": 25, "10degC_HWFET": 10, "0degC_US06": 0, "n10degC_HWFET": -10}


def read(path: Path, capacity_ah: float) -> Data:
    series = data.read(Log(str(path), LogOptions(time_unit="s")))
    return Data(*series[1:5], 1 + series.charge_ah / capacity_ah)


def run(cell: Cell, case: Case, ambient_c: float, open_loop: bool) -> dict[str, np.ndarray]:
    estimator = Estimator(cell, case.soc, soc_std=case.soc_std, ambient_c=ambient_c, open_loop=open_loop, horizon_s=0)
    answers = estimator.take_all(Sample(*row) for row in np.column_stack(case.log[:4]).tolist())
    keys = ("soc", "soc_std", "voltage_v", "temperature_c")
    table = np.array([[getattr(answer, key) for key in keys] for _, answer in answers if isinstance(answer, Estimate)])
    return dict(zip(keys, table.T, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cell", type=Path, help="score this fitted cell, and don't fit again")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = arguments.cell or Path(folder, "panasonic.json")
        if not arguments.cell:
            began, logs = time.monotonic(), [arguments.folder / name for name in SEEN]
            subprocess.run([sys.executable, "-m", "p2d_bms", "fit", *logs, "--cell=lg-m50", "--out", path], check=True)
            print(f"\nThe fit took {time.monotonic() - began:.0f} s.\n")
        cell = load_cell(path)

    slow, _ = data.slow_and_dynamic([data.read(Log(str(arguments.folder / name), LogOptions())) for name in SEEN[:2]])
    ocv = np.interp(GRID, (1 + slow.charge_ah / cell.capacity_ah)[::-1], slow.voltage_v[::-1])
    seen = [read(arguments.folder / name, cell.capacity_ah) for name in SEEN[1:]]
    circuit = Circuit.fit(cell.capacity_ah, ocv, seen)
    unseen = [read(arguments.folder / f"{name}.mat", cell.capacity_ah) for name in UNSEEN]
    rivals = best_tuned(circuit, [wrong_start("", log) for log in seen + unseen], len(seen))[len(seen) :]
    rows = []
    for (name, ambient_c), log, rival in zip(UNSEEN.items(), unseen, rivals, strict=True):
        model, closed = (
            run(cell, Case("", log, 1.0), ambient_c, True),
            run(cell, wrong_start("", log), ambient_c, False),
        )
        own = score(log, closed["soc"], closed["soc_std"], closed["voltage_v"])
        volts = [1e3 * rms(x - log.voltage_v) for x in (model["voltage_v"], circuit.open_loop_voltage(log))]
        rows.append(
            [
                name,
                *volts,
                rms(model["temperature_c"] - log.temperature_c),
                own.rmse,
                own.covered,
                rival.rmse,
                rival.covered,
            ]
        )
    print_table(
        ["Log", "Voltage, mV", "Circuit's", "Temperature, K", "SOC, points", "In 3σ, %", "EKF's", "In 3σ, %"],
        rows,
        ".2f",
    )


if __name__ == "__main__":
    main()
