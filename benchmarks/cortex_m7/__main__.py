"""Replays the bundled US06 log, which is simulated, on QEMU's Cortex-M7. The output is Markdown."""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import cortex_m7
from benchmarks.common import print_table
from p2d_bms import Estimator, Stepper, load_cell
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log

CELL, MODULE = "lg-m50", 12
SLOWER_IN_SOFTWARE = 10  # the run with double in software takes so many times fewer samples


def unlike_cells(log: np.ndarray) -> np.ndarray:
    """Simulate a module under the log's current. Its cells differ in SOC, capacity, resistance and ambient."""
    random, readings = np.random.default_rng(0), []
    for _ in range(MODULE):
        plant = Stepper(load_cell(CELL), random.uniform(0.85, 0.9), ambient_c=random.uniform(22, 28))
        faster, ohms = random.uniform(1, 1.04), random.uniform(0, 0.003)
        steps = zip(log[:, 1].tolist(), np.diff(log[:, 0], prepend=log[0, 0]).tolist(), strict=True)
        volts, celsius = np.array([plant.step(faster * current_a, dt)[:3:2] for current_a, dt in steps]).T
        readings.append((volts + ohms * log[:, 1] + random.normal(0, 1e-3, len(log)), celsius))
    return np.column_stack([log[:, :2], *np.transpose(readings, (1, 2, 0))])


def measured(samples: np.ndarray, board: cortex_m7.Board, period_s: float) -> list[list[object]]:
    """Return a row for double in hardware and, with limits at 1 Hz, one for double in software."""
    cells, rows = samples.shape[1] // 2 - 1, []
    runs = [("hardware", board, samples)]
    if period_s == 1:
        larger = board._replace(fpu=cortex_m7.SINGLE, flash_bytes=2 * board.flash_bytes)  # each operation is a call
        runs.append(("software", larger, samples[: len(samples) // SLOWER_IN_SOFTWARE]))
    with tempfile.TemporaryDirectory() as folder:
        cortex_m7.export(CELL, cells, period_s, Path(folder))
        for double, own_board, taken in runs:
            result = cortex_m7.run(Path(folder), own_board, taken, Estimator(load_cell(CELL), limit_period_s=period_s))
            first, *later = result.instructions / 1e6
            sizes = (round(x / 1000) for x in (result.flash_bytes, result.ram_bytes))
            millions = np.median(later), np.mean(later), max(later), first
            rows.append([cells, f"{period_s} s", double, len(taken), *sizes, *map(float, millions)])
            apart = ", ".join(f"{key} {x:.1g}" for key, x in result.differences.items())
            print(f"{cells} in series, {period_s} s, double in {double}. Largest differences from the host: {apart}")
    return rows


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=600, help="take so many of the log's first samples, at least 20")
parser.add_argument("--module-only", action="store_true", help="leave out the single cell")
arguments = parser.parse_args()
if packages := cortex_m7.missing():
    sys.exit(f"This needs an ARM compiler and QEMU. On Debian or Ubuntu: sudo apt-get install {packages}")
log = np.column_stack(Log("us06", LogOptions()).whole()[:4])[: max(arguments.samples, 2 * SLOWER_IN_SOFTWARE)]
table = [] if arguments.module_only else [row for s in (1, 10) for row in measured(log, cortex_m7.FOR_A_CELL, s)]
table += measured(unlike_cells(log), cortex_m7.FOR_A_MODULE, 1)
print(
    "\nEmulated, with the host's flags. RAM includes the stack. The first sample, which starts the filter, is apart.\n"
)
counts = ["Million instructions a sample, median", "Mean", "Most", "The first"]
print_table(["Cells", "Limits every", "Double in", "Samples", "Flash, kB", "RAM, kB", *counts], table)
