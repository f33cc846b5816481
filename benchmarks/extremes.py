"""Strings that report only their sum and extremes, beside the same strings with every cell.

    python -m benchmarks.extremes [CAR_1_LOG WORK_FOLDER]

The simulated strings run first. The car is fitted on the first half of its log, without the columns of single cells.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cars import on_a_car
from benchmarks.common import hardware, print_table, rms
from p2d_bms import Estimator, load_cell
from tests.estimation.packs import Pack, cut_down

_LIMITS = ["charge_limit_a", "discharge_limit_a"]
_SEEDS = (11, 12)


def compared(name: str, ours: pd.DataFrame, every: pd.DataFrame) -> list[object]:
    """A ratio is left out where both limits are zero."""
    row = [name, f"{100 * rms(ours.soc - every.soc):.2f}"]
    for key in _LIMITS:
        ratios = (ours[key] / every[key]).dropna()
        highest = np.quantile(ratios, 0.99, method="lower")
        row.append(f"{ratios.median():.2f}; {highest:.2f}; {100 * (ratios > 1.05).mean():.1f} %")
    return row


def simulated() -> Iterator[list[object]]:
    for name in ("lg-m50", "lfp"):
        for spread in (0.0, 0.1):
            cell, ours, every = load_cell(name), [], []
            for seed in _SEEDS:
                whole, summed = Estimator(cell), Estimator(cell, series=16)
                for sample in Pack(cell, 16, seed, lower={3: 0.08, 7: -0.05}, resistance_spread=spread).day():
                    every.append(whole.step(**sample).as_dict())
                    ours.append(summed.step(**cut_down(sample)).as_dict())
            yield compared(f"`{name}`, resistances {spread:.0%} apart", pd.DataFrame(ours), pd.DataFrame(every))


def car(path: Path, work: Path) -> list[object]:
    log, cell = pd.read_csv(path), work / "car.json"
    cut = log.drop(columns=log.filter(regex=r"^[VT]_\d+$").columns)
    cut.to_csv(work / "cut.csv", index=False)
    cut[: len(cut) // 2].to_csv(work / "first.csv", index=False)
    on_a_car("fit", work / "first.csv", "--series=96", "--out", cell)
    on_a_car(
        "replay", work / "cut.csv", "--series=96", "--cell", cell, "--limit-period=30", "--out", work / "ours.parquet"
    )
    on_a_car("replay", path, "--cell", cell, "--limit-period=30", "--out", work / "every.parquet")
    return compared("Car 1", *(pd.read_parquet(work / f"{name}.parquet") for name in ("ours", "every")))


if __name__ == "__main__":
    print(hardware())
    rows = [*simulated(), *([car(Path(sys.argv[1]), Path(sys.argv[2]))] if sys.argv[1:] else [])]
    print_table(["String", "SOC, % RMS", "Charge limit", "Discharge limit"], rows)
