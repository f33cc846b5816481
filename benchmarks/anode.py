"""Holds the anode's potential and its standard deviation against a reference electrode, and against simulated cells.

The measured cell is fitted from its terminals alone, and then with its reference, and scored from 20 to 97 % SOC. Each
simulated cell plays a real one, of which `fit` sees only the terminals. A charger then follows the published limit from
10 to 80 %, while the true anode potential is watched. The cell's own file shows the fastest that such a charge can be.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import measured
from benchmarks.common import data_and_work, hardware, print_table, rms, run_fit
from benchmarks.scoreboard import fitted
from p2d_bms import Estimator, InputError, load_cell
from p2d_bms.cells.cell import Cell
from tests.fitting import simulated


def three_electrodes(log: Path, out: Path, *options: str) -> list[float]:
    if not out.exists():
        run_fit(log, "--out", out, *options)
    table, estimator = pd.read_parquet(log), Estimator(load_cell(out), horizon_s=0)
    estimates = [estimator.step(*row) for row in table[["time_s", "current_a", "voltage_v"]].to_numpy().tolist()]
    ours, std = np.array([(e.anode_potential_v, e.anode_potential_std_v) for e in estimates]).T
    counts = (1 - table.charge_ah / table.charge_ah.min()).between(0.2, 0.97).to_numpy()
    errors, std = 1e3 * (ours - table.anode_potential_v.to_numpy())[counts], 1e3 * std[counts]
    return [rms(errors), errors.max(), np.median(std), 100 * np.mean(errors > 2 * std)]


def _logs(cell: Cell) -> list[measured.Log]:
    random = np.random.default_rng(0)
    rows = {"slow": simulated.slow_discharge(cell)}
    rows |= {f"drive{celsius}": simulated.drive_cycle(cell, random, ambient_c=celsius) for celsius in (25, 0)}
    return [measured.log(name, x[0, 4], *x[:, :4].T) for name, x in rows.items()]


def main() -> None:
    arguments = data_and_work(__doc__).parse_args()
    print(hardware() + "\n")
    log, rows = arguments.data / "three_electrode/pulses.parquet", []
    for name, options in (("terminals", ("--anode-column", "none")), ("reference", ())):
        rows.append([name, *three_electrodes(log, arguments.work / f"three-{name}.json", *options)])
    print_table(["Fitted with", "RMS, mV", "Most too high, mV", "Median σ, mV", "Over 2σ too high, %"], rows, ".1f")
    rows = []
    for path in sorted(arguments.data.glob("bpx/*/*.json")):
        try:
            real = load_cell(path)
        except InputError as error:
            print(f"Left out: {error}", file=sys.stderr)
            continue
        believed = fitted(_logs(real), arguments.work / path.name)
        rows += [
            [path.stem, c, simulated.charge(real, real, c)[0], *simulated.charge(real, believed, c)] for c in (25, 0)
        ]
    print_table(["Simulated", "°C", "Own file, min", "Fitted, min", "Lowest anode, mV", "Most σ too high"], rows, ".1f")


if __name__ == "__main__":
    main()
