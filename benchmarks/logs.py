"""Reading simulated logs, beside pandas and beside an earlier release. Linux only. The output is Markdown."""

from __future__ import annotations

import argparse
import csv
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import RELEASE, ROOT, checkout, hardware, print_table, timed

_TURNS = 3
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


def _kinds(rows: int, folder: Path) -> Iterator[tuple[str, Path]]:
    """Write the ordinary kinds of long CSV file, one after the other."""
    log, path = _log(rows), folder / "kind.csv"
    dates = pd.Timestamp("2024-01-02") + pd.to_timedelta(np.arange(rows) * 100, unit="ms")
    dated = log.rename(columns={"Time (s)": "Timestamp"}).assign(Timestamp=dates)
    with_mode = log.assign(Mode=np.where(log["Current (A)"] > 0, "CC_Chg", "CC_DChg"))
    with_mode.loc[np.arange(rows) % 10 > 0, "Temperature (C)"] = np.nan
    short, noise = dated[: rows // 6], np.random.default_rng(0).normal(0, 0.003, (96, rows // 6))
    cells = {f"Cell {k} voltage (V)": (short["Voltage (V)"] + x).round(3) for k, x in enumerate(noise, 1)}
    wide = pd.concat([short.drop(columns="Voltage (V)"), pd.DataFrame(cells)], axis=1)
    for name, table, options in (
        ("Plain numbers", log, {}),
        ("Numbers of 17 digits", log * np.sqrt(1.0001), {}),  # an irrational factor undoes the rounding
        ("ISO dates", dated, {}),
        ("Quoted fields", log, {"quoting": csv.QUOTE_ALL}),
        ("Semicolons, decimal commas, CRLF", log, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}),
        ("A mode, and empty fields", with_mode, {}),
        ("Gzipped", log, {"compression": {"method": "gzip", "compresslevel": 1}}),
        ("96 cells, a sixth of the rows", wide, {}),
    ):
        table.to_csv(path, index=False, **options)
        yield name, path


def _run(reader: str, path: Path, source: Path = ROOT) -> tuple[float, float]:
    """Seconds without the imports, and the peak MB of the whole process."""
    command = [sys.executable, "-P", "-c", _PROGRAM.format(*_READERS[reader]), str(path)]
    done = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONPATH": str(source)})
    seconds, kib = done.stdout.split()
    return float(seconds), int(kib) * 1024 / 1e6


def _beside_pandas(rows: int, folder: Path) -> None:
    table = []
    for kind in ("csv", "parquet"):
        paths = [folder / f"{size}.{kind}" for size in (rows, 10 * rows)]
        for path in paths:
            getattr(_log(int(path.stem)), f"to_{kind}")(path, index=False)
        for reader in _READERS:
            # Interleaved, so that other load on the machine affects both sizes.
            turns = [[_run(reader, path) for path in paths] for _ in range(_TURNS)]
            (small_s, small_mb), (large_s, large_mb) = np.median(turns, axis=0)
            table.append([f"{kind}, {reader}", small_s, large_s, large_s / small_s, small_mb, large_mb])
    print_table(["Format and reader", "Seconds", "For ten times the rows", "Ratio", "Peak MB", "For ten times"], table)


def _beside_the_release(rows: int, folder: Path, release: Path) -> None:
    """The release is slow, so it is timed once. The long file is the one that `_beside_pandas` wrote."""
    times = {
        name: (np.median([_run("p2d-bms", path)[0] for _ in range(_TURNS)]), _run("p2d-bms", path, release)[0])
        for name, path in _kinds(rows, folder)
    }
    long = folder / f"{10 * rows}.csv"
    own_s = np.median([timed("inspect", "--json", long).seconds for _ in range(_TURNS)])
    times["All of `inspect`, ten times the rows"] = own_s, timed("inspect", "--json", long, source=release).seconds
    table = [[name, own_s, old_s, old_s / own_s] for name, (own_s, old_s) in times.items()]
    print_table(["CSV file", "Seconds", f"`{RELEASE}`", "Times as fast"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000, help="of the smaller log")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help=f"a checkout of {RELEASE}; else git makes one")
    arguments = parser.parse_args()
    print(hardware(), f"{arguments.rows} and {10 * arguments.rows} rows.\n")
    with tempfile.TemporaryDirectory() as folder:
        release = checkout(str(arguments.release or RELEASE), Path(folder))
        _beside_pandas(arguments.rows, Path(folder))
        _beside_the_release(arguments.rows, Path(folder), release)


if __name__ == "__main__":
    main()
