"""The situations of tests/estimation at three sizes and three seeds, then random scenarios with sensor faults.

All of it is simulated. A sample is silently wrong when its SOC is off by over 3 % SOC and over three `soc_std`,
with no flag of distrust. The output is Markdown.
"""

from __future__ import annotations

import argparse
import itertools

import numpy as np

from benchmarks.common import print_table
from p2d_bms import load_cell
from p2d_bms.cells.cell import Cell
from tests.estimation.scenarios import FIRST_FRESH_SEED, scenario
from tests.estimation.situations import SITUATIONS, missed

_SIZES, _SEEDS = (0.7, 1.0, 1.5), (0, 1, 2)


def situations(cells: dict[str, Cell]) -> None:
    runs = list(itertools.product(SITUATIONS, _SIZES, _SEEDS))
    misses = [
        (run[0].__name__, *run[1:], "; ".join(figures)) for run in runs if (figures := missed(run[0], cells, *run[1:]))
    ]
    print(f"{len(runs) - len(misses)} of {len(runs)} runs of {len(SITUATIONS)} situations hold.\n")
    if misses:
        print_table(["Situation", "Size", "Seed", "Missed"], misses)


def scenarios(cells: dict[str, Cell], count: int) -> None:
    rows = []
    for kind, cell in cells.items():
        runs = (scenario(cell, FIRST_FRESH_SEED + k).run(limit_period_s=3600) for k in range(count))
        columns = [(run.silent, run.trusted, run.error, [e.soc_std for e in run.estimates]) for run in runs]
        silent, trusted, error, std = np.hstack(columns)
        shares = 100 * silent.mean(), 100 * (1 - trusted.mean())
        rows.append([kind, len(silent), *shares, np.median(error), 100 * np.median(std)])
    print_table(["Cell", "Samples", "Silently wrong, %", "Distrusted, %", "Median error", "Median `soc_std`"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lfp", default="lfp", metavar="CELL", help="the LFP cell (default: the built-in one)")
    parser.add_argument("--scenarios", type=int, default=2000, help="random scenarios for each cell (default: 2000)")
    parser.add_argument("--only", choices=("situations", "scenarios"))
    arguments = parser.parse_args()
    cells = {"nmc": load_cell("lg-m50"), "lfp": load_cell(arguments.lfp)}
    if arguments.only != "scenarios":
        situations(cells)
    if arguments.only != "situations":
        scenarios(cells, arguments.scenarios)


if __name__ == "__main__":
    main()
