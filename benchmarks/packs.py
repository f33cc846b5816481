"""Finding the faulty cell in simulated strings of 96, with 2 % of spread in capacity and 10 % in resistance.

python -m benchmarks.packs [FIRST_SEED]
"""

from __future__ import annotations

import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.common import print_table
from p2d_bms import Estimator, load_cell
from tests.estimation.packs import DAY_S, Pack

FAULTY = 40  # the index of the cell that has the fault
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "No fault": (30, {}),
    "Cells 10 % SOC lower, 15 % smaller, 15 K colder, and bled": (
        10,
        {"lower": {3: 0.1}, "capacities": {20: 0.85}, "colder": {50: 15}, "bled": {70: 1 / 1000}},
    ),
    "A leak of C/2000": (5, {"leaks": {FAULTY: 1 / 2000}}),
    "The same from day 5, with no samples while parked": (
        10,
        {"leaks": {FAULTY: 1 / 2000}, "faults_from_s": 5 * DAY_S, "parked_step_s": None},
    ),
    "Twice the resistance from day 2": (4, {"resistances": {FAULTY: 2.0}, "faults_from_s": 2 * DAY_S}),
}


def run(name: str, case: str, seed: int) -> str:
    (days, faults), cell = CASES[case], load_cell(name)
    estimator, named = Estimator(cell, horizon_s=0, limit_period_s=3600), {}
    faulty = faults.get("leaks", {}) | faults.get("resistances", {})
    for sample in Pack(cell, 96, seed, **faults).days(days):
        estimate = estimator.step(**sample)
        for k in set(estimate.outlier_cells) - named.keys():
            after = (estimate.time_s - faults.get("faults_from_s", 0)) / DAY_S
            leak, excess = (estimate.cells[key][k] for key in ("leak_a", "excess_resistance"))
            evidence = f"C/{cell.capacity_ah / leak:.0f}" if "leaks" in faults else f"{excess:+.0%}"
            named[k] = f"after {after:.1f} days, {evidence}" if k in faulty else f"WRONGLY cell {k}"
    return "; ".join(named.values()) or "none"


def main(first_seed: int) -> None:
    with ProcessPoolExecutor(2) as pool:
        runs = {
            (case, name): pool.submit(run, name, case, seed)
            for seed, (case, name) in enumerate(
                ((case, name) for case in CASES for name in ("lg-m50", "lfp")), first_seed
            )
        }
        rows = (
            [case, days, runs[case, "lg-m50"].result(), runs[case, "lfp"].result()] for case, (days, _) in CASES.items()
        )
        print_table(["Simulated", "Days", "Reported, on lg-m50", "On lfp"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3000)
