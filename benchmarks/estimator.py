"""SOC on the measured About:Energy logs, beside a charge counter and an equivalent circuit with an EKF.

Give the folder that holds the two BPX files and their CSV logs. The output is Markdown.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.circuit import GRID, NOISES, Circuit, Data
from benchmarks.common import print_table, rms
from p2d_bms import Estimator, load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.replay.score import SETTLING_S

CELLS = {"NMC": "nmc_pouch_cell_BPX.json", "LFP": "lfp_18650_cell_BPX.json"}


class Case(NamedTuple):
    name: str
    log: Data
    soc: float | None
    soc_std: float | None = None


class Score(NamedTuple):
    rmse: float  # in points
    largest: float
    covered: float  # percent within three deviations
    median_std: float
    voltage_mv: float


def read(path: Path, cell: Cell) -> Data:
    time_s, current_a, voltage_v = np.loadtxt(path, delimiter=",", skiprows=1).T
    soc = 1 + np.cumsum(current_a * np.diff(time_s, prepend=0)) / 3600 / cell.capacity_ah
    return Data(time_s, current_a, voltage_v, np.full_like(soc, np.nan), soc)


def wrong_start(name: str, log: Data) -> Case:
    return Case(name, log, 0.7, 0.3)


def drive_cases(log: Data, one_c_a: float) -> Iterator[Case]:
    yield Case("Right start", log, 1.0)
    yield wrong_start("Wrong start", log)
    for sign in "+-":
        yield Case(f"Offset {sign}C/40", log._replace(current_a=log.current_a + float(f"{sign}1") * one_c_a / 40), 1.0)
    rng, count = np.random.default_rng(0), len(log.time_s)
    voltage_v = np.where(np.arange(count) % 10 == 0, log.voltage_v + rng.normal(0, 0.005, count), np.nan)
    current_a = 1.01 * log.current_a + rng.normal(0, one_c_a / 100, count)
    yield Case("Rough sensors", log._replace(current_a=current_a, voltage_v=voltage_v), 1.0)
    for level in (0.9, 0.7, 0.4):
        joined = log.since(int(np.argmax(log.soc < level)))
        yield Case(f"Joined at {level}, no SOC", joined, None)
        for soc in (level - 0.3, min(level + 0.3, 1.0)):
            yield Case(f"Joined at {level}, told {soc:.1f}", joined, soc, 0.3)


def at_10_hz(log: Data) -> Data:
    """Each current is held over its interval, and the voltage interpolated."""
    time_s = np.arange(round(log.time_s[-1] * 10) + 1) / 10
    held = log.current_a[np.searchsorted(log.time_s, time_s - 1e-9)]
    return Data(time_s, held, *(np.interp(time_s, log.time_s, column) for column in log[2:]))


def ours(cell: Cell, case: Case, open_loop: bool = False) -> np.ndarray:
    """SOC, its deviation and the predicted voltage."""
    estimator = Estimator(cell, case.soc, soc_std=case.soc_std, open_loop=open_loop, horizon_s=0)
    estimates = (estimator.step(*row) for row in np.column_stack(case.log[:4]).tolist())
    return np.array([(e.soc, e.soc_std, e.voltage_v) for e in estimates]).T


def score(log: Data, soc: np.ndarray, std: np.ndarray, voltage_v: np.ndarray) -> Score:
    settled = log.time_s - log.time_s[0] >= SETTLING_S
    error, std = 100 * (soc - log.soc)[settled], 100 * std[settled]
    covered = 100 * np.mean(np.abs(error) <= 3 * std)
    return Score(rms(error), np.abs(error).max(), covered, np.median(std), 1e3 * rms(voltage_v - log.voltage_v))


def counter(cell: Cell, case: Case) -> float:
    log = case.log
    start = GRID[np.abs(cell.open_circuit_voltage(GRID) - log.voltage_v[0]).argmin()] if case.soc is None else case.soc
    soc = start + np.cumsum(log.current_a * log.dt) / 3600 / cell.capacity_ah
    return score(log, soc, soc * 0, log.voltage_v).rmse


def best_tuned(circuit: Circuit, cases: list[Case], tuned_on: int) -> list[Score]:
    """The scores under the tuning with the least mean error on the first `tuned_on` cases."""
    scores = [[score(c.log, *run) for run in circuit.estimate(c.log, c.soc, c.soc_std or 0.02, NOISES)] for c in cases]
    best = np.array(scores)[:tuned_on, :, 0].mean(axis=0).argmin()
    return [by_tuning[best] for by_tuning in scores]


def compare(folder: Path, name: str) -> None:
    cell = load_cell(folder / CELLS[name])
    drive = read(folder / f"{name}_25degC_DriveCycle.csv", cell)
    cases = list(drive_cases(drive, cell.nominal_capacity_ah))
    tuned_on = len(cases)
    for rate in ("Co20", "Co2", "1C", "2C"):
        log = read(folder / f"{name}_25degC_{rate}.csv", cell)
        cases.append(wrong_start(f"{rate.replace('o', '/')} discharge, wrong start", log))

    # Like the BPX file, the circuit has not seen the log that it is scored on. A second one has, and shows
    # the most that a circuit can do. Both get the tuning that suits this cell's drive-cycle cases best.
    ocv = cell.open_circuit_voltage(GRID)
    from_drive = best_tuned(Circuit.fit(cell.capacity_ah, ocv, [drive]), cases, tuned_on)
    from_steady = best_tuned(Circuit.fit(cell.capacity_ah, ocv, [c.log for c in cases[tuned_on:]]), cases, tuned_on)
    unseen, seen = from_steady[:tuned_on] + from_drive[tuned_on:], from_drive[:tuned_on] + from_steady[tuned_on:]
    rows = []
    for case, fair, favoured in zip(cases, unseen, seen, strict=True):
        own = score(case.log, *ours(cell, case))
        rows.append([case.name, *own[:4], *fair[:3], favoured.rmse, counter(cell, case)])
    theirs = ["EKF RMSE", "Largest", "In 3σ, %", "EKF fitted to this log, RMSE", "Counter RMSE"]
    print_table([name, "RMSE", "Largest", "In 3σ, %", "Median σ", *theirs], rows, ".2f")

    right, wrong = ours(cell, cases[0]), ours(cell, cases[1])
    fast = ours(cell, Case("", at_10_hz(drive), 1.0))[:, np.round(drive.time_s * 10).astype(int)]
    facts = [
        ["SOC error 60 s after the wrong start, points", abs(100 * (wrong[0] - drive.soc)[60])],
        ["Predicted voltage, mV RMS", score(drive, *right).voltage_mv],
        ["The same, open loop", score(drive, *ours(cell, cases[0], open_loop=True)).voltage_mv],
        ["Largest change of SOC at 10 Hz, points", 100 * np.abs(fast[0] - right[0]).max()],
        ["Median ratio of σ at 10 Hz to σ at 1 Hz", np.median(fast[1] / right[1])],
    ]
    print_table([name, "Drive cycle"], facts, ".2f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=CELLS)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else CELLS:
        compare(arguments.folder, name)


if __name__ == "__main__":
    main()
