"""Fits a cell when it was new, and follows it through its measured life.

A life is replayed whole, and again with only its rows between 30 and 80 % SOC. Each used LFP cell gets a new estimator,
which sees one or two cycles. True SOH is the measured capacity over the new cell's, and is scored at the end of each
cycle down to 0.7. The rival scales the new cell's charge curve: it divides the charge between two voltages by the new
cell's. A sample is silently wrong when SOC is off by over 5 % SOC and over three `soc_std`, with no flag of distrust.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import DISTRUST, data_and_work, print_table, rms, run_fit
from p2d_bms import Estimator, SampleRefused, load_cell
from p2d_bms.cells.cell import Cell

SAMPLE = ["time_s", "current_a", "voltage_v"]
_SENSOR_FLAGS = {"voltage_stuck", "voltage_jumped", "current_held", "current_noisy", "current_suspect"}
_CAMP_CHECK_UP_S = 0, 155780, 167054, 243843  # the edges of its first slow cycle, its 1C cycle and its pulses
SCORED_SOH, _LAST_SOH = 0.7, 0.6


def read_life(path: Path) -> pd.DataFrame:
    """Return a life's rows, numbered from zero, with the true SOH of each."""
    life = pd.read_parquet(path).reset_index(drop=True)
    return life.assign(soh=life.capacity_ah / life.capacity_ah.iloc[0])


def after_gaps(rows: pd.DataFrame) -> np.ndarray:
    """Return whether each of a life's chosen rows follows rows that were left out."""
    return np.diff(rows.index, prepend=rows.index[0]) > 1


def fitted(logs: Sequence[pd.DataFrame], ambient_c: float, out: Path) -> Cell:
    if not out.exists():
        paths = [out.with_name(f"{out.stem}_{k}.csv") for k in range(len(logs))]
        for path, log in zip(paths, logs, strict=True):
            log[SAMPLE].to_csv(path, index=False)
        run_fit(*paths, "--ambient", ambient_c, "--out", out)
    return load_cell(out)


def followed(cell: Cell, rows: pd.DataFrame, ambient_c: float) -> pd.DataFrame:
    """Return the accepted rows with their estimates. A row that follows left-out ones says so."""
    estimator, found = Estimator(cell, ambient_c=ambient_c, horizon_s=0, limit_period_s=3600), {}
    for index, sample, is_new in zip(rows.index, rows[SAMPLE].to_numpy().tolist(), after_gaps(rows), strict=True):
        try:
            e = estimator.step(*sample, current_for_s=1.0 if is_new else None)
        except SampleRefused:
            continue
        found[index] = e.soc, e.soc_std, e.soh, e.soh_std, *(bool(x & set(e.flags)) for x in (DISTRUST, _SENSOR_FLAGS))
    keys = ["our_soc", "soc_std", "our_soh", "soh_std", "distrusted", "blamed"]
    return rows.join(pd.DataFrame(found.values(), found.keys(), keys), how="inner")


def scores(rows: pd.DataFrame, by: str) -> list[float]:
    ends = rows[rows[by] >= 0].groupby(by).tail(1)
    soh_errors, soc_errors, young = ends.our_soh - ends.soh, (rows.our_soc - rows.soc).dropna(), ends.soh >= SCORED_SOH
    known = rows.loc[soc_errors.index]
    silent = (soc_errors.abs() > np.maximum(0.05, 3 * known.soc_std)) & ~known.distrusted
    shares = [(soh_errors.abs() <= 2 * ends.soh_std).mean(), rms(soc_errors[known.soh >= SCORED_SOH]), silent.mean()]
    return [100 * x for x in (rms(soh_errors[young]), ends.soh_std[young].median(), *shares, rows.blamed.mean())]


def scaled_charge_curve(life: pd.DataFrame, window: pd.DataFrame) -> float:
    """Return the rival's RMS error of SOH, over the charges at the usual current."""
    usual_a = window.current_a[window.current_a > 0].median()
    life, window = (x[(x.current_a / usual_a - 1).abs() < 0.05] for x in (life, window))
    new = life[life.cycle == life.cycle[life.soc.between(0.3, 0.8) & (life.cycle >= 0)].iloc[0]].dropna(subset="soc")
    errors = []
    for _, charge in window[window.soh >= SCORED_SOH].groupby("cycle"):
        ends = charge.iloc[[0, -1]]
        new_soc = np.ptp(np.interp(ends.voltage_v, np.sort(new.voltage_v), np.sort(new.soc * new.soh)))
        if np.ptp(ends.soc) > 0.3:
            errors.append(np.ptp(ends.soc * ends.soh) / new_soc - ends.soh.mean())
    return 100 * rms(np.array(errors))


def lives(folder: Path, work: Path) -> Iterator[list[object]]:
    camp, cs2, other = (read_life(folder / f"{name}.parquet") for name in ("camp", "cs2_35", "cs2_36"))
    check_up = [camp[camp.time_s.between(*_CAMP_CHECK_UP_S[k : k + 2])] for k in range(3)]
    nmc, lco = (
        fitted(check_up, 30, work / "camp.json"),
        fitted([cs2[cs2.cycle == k] for k in range(3)], 25, work / "cs2.json"),
    )
    for name, cell, life, ambient_c in (("CAMP", nmc, camp, 30), ("CS2 35", lco, cs2, 25), ("CS2 36", lco, other, 25)):
        life = life.loc[: life.index[life.soh > _LAST_SOH][-1]]
        window = life[life.soc.between(0.3, 0.8)]
        yield [f"{name}, whole", *scores(followed(cell, life, ambient_c), "cycle"), ""]
        yield [
            f"{name}, 30 to 80 %",
            *scores(followed(cell, window, ambient_c), "cycle"),
            scaled_charge_curve(life, window),
        ]


def used(folder: Path, work: Path) -> list[object]:
    cells = pd.read_parquet(folder / "a123_used.parquet").reset_index(drop=True)
    new = cells[cells.cell == 24]
    cell, others = fitted([new], 25, work / "a123_used.json"), cells[cells.cell != 24]
    others = others.assign(soh=others.capacity_ah / new.capacity_ah.iloc[0])
    return [
        "Used A123 cells",
        *scores(pd.concat(followed(cell, log, 25) for _, log in others.groupby("cell")), "cell"),
        "",
    ]


def main() -> None:
    arguments = data_and_work(__doc__).parse_args()
    folder = arguments.data / "ageing"
    heading = ["SOH", "Median σ", "In 2σ, %", "SOC", "Silently wrong, %", "Sensor flags, %", "Rival's SOH"]
    print_table(["Life", *heading], [*lives(folder, arguments.work), used(folder, arguments.work)], ".1f")


if __name__ == "__main__":
    main()
