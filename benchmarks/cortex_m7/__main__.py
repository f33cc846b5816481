"""Replays the bundled US06 log, which is simulated, on QEMU's Cortex-M7. The output is Markdown."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import cortex_m7
from benchmarks.common import print_table
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log

if packages := cortex_m7.missing():
    sys.exit(f"This needs an ARM compiler and QEMU. On Debian or Ubuntu: sudo apt-get install {packages}")
samples, rows = np.column_stack(Log("us06", LogOptions()).whole()[:4]), []
for period_s in (1, 10):
    with tempfile.TemporaryDirectory() as folder:
        result = cortex_m7.run("lg-m50", samples, Path(folder), period_s)
    millions = result.instructions / 1e6
    rows.append([f"{period_s} s", float(np.median(millions)), millions.mean(), millions.max()])
print(f"{len(samples)} samples, emulated. The flags are the host's, and the largest differences are:")
print(", ".join(f"{key} {x:.1g}" for key, x in result.differences.items()), "\n")
sizes = (round(x / 1024) for x in (result.flash_bytes, result.ram_bytes, result.stack_bytes))
print("Flash: {} KiB of 384. RAM: {} KiB of 128, of which {} are stack.\n".format(*sizes))
print_table(["Limits refreshed every", "Million instructions a sample, median", "Mean", "Most"], rows)
