"""Reading a simulated log of one size and of ten times that, beside pandas. Linux only. The output is Markdown."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import hardware, print_table

_READERS = {
    "p2d-bms": (
        "import pyarrow.parquet; from p2d_bms.logs.options import LogOptions; from p2d_bms.logs.reader import Log",
        "Log(path, LogOptions())",
    ),
    "pandas": ("import pandas, pyarrow.parquet", "getattr(pandas, 'read_' + path.rpartition('.')[2])(path)"),
}
_PROGRAM = """
import re, sys, time
{}
path, began = sys.argv[1], time.perf_counter()
{}
print(time.perf_counter() - began, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def _log(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    current_a = np.repeat(random.normal(0, 2, rows // 100), 100) + random.normal(0, 0.01, rows)
    columns = {
        "Time (s)": np.arange(rows) / 10,
        "Current (A)": current_a,
        "Voltage (V)": 3.7 + 0.03 * current_a,
        "Temperature (C)": random.normal(25, 0.1, rows),
        "Capacity (Ah)": np.cumsum(current_a) / 36_000,
    }
    return pd.DataFrame(columns).round(5)


def _run(reader: str, path: Path) -> tuple[float, float]:
    """Seconds without the imports, and the peak MB of the whole process."""
    command = [sys.executable, "-c", _PROGRAM.format(*_READERS[reader]), str(path)]
    seconds, kib = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return float(seconds), int(kib) * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000, help="of the smaller log")
    rows, table = parser.parse_args().rows, []
    print(hardware(), f"{rows} and {10 * rows} rows.\n")
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("csv", "parquet"):
            paths = [Path(folder, f"{size}.{kind}") for size in (rows, 10 * rows)]
            for path in paths:
                getattr(_log(int(path.stem)), f"to_{kind}")(path, index=False)
            for reader in _READERS:
                # Interleaved, so that other load on the machine affects both sizes.
                turns = [[_run(reader, path) for path in paths] for _ in range(5)]
                (small_s, small_mb), (large_s, large_mb) = np.median(turns, axis=0)
                table.append([f"{kind}, {reader}", small_s, large_s, large_s / small_s, small_mb, large_mb])
    print_table(["Format and reader", "Seconds", "For ten times the rows", "Ratio", "Peak MB", "For ten times"], table)


if __name__ == "__main__":
    main()
