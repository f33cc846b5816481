"""A simulated fleet on a Dask cluster on loopback: which vehicles rank first, and how time and memory grow.

    python -m benchmarks.fleet [WORK_FOLDER]

200 vehicles of 12 cells have a file for each of three days. Ten have lost 15 % of their capacity, and ten have a cell
that leaks C/2000.
"""

from __future__ import annotations

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.common import hardware, print_table, status_mb
from p2d_bms import load_cell
from tests.estimation.packs import Pack
from tests.fleet.cluster import Cluster
from tests.fleet.logs import table, write

VEHICLES = 200  # vehicles in the fleet
CELLS = 12  # cells in each vehicle's string
DAYS = 3  # daily files of each vehicle
ROUNDS = 3  # repeats of each timed run
AGED = range(3, VEHICLES, 20)  # the vehicles that have lost capacity
LEAKING = range(11, VEHICLES, 20)  # the vehicles with a leaking cell


def simulate(number: int, folder: Path) -> None:
    faults: dict[str, Any] = {"soh": 0.85} if number in AGED else {}
    faults |= {"leaks": {number % CELLS: 1 / 2000}} if number in LEAKING else {}
    pack = Pack(load_cell("lg-m50"), CELLS, seed=2000 + number, **faults)
    for day in range(DAYS):
        write(folder / f"{number:03}/day{day}.csv", table(pack.day()))


def replay(logs: object, out: Path, *options: object, afresh: bool = True) -> tuple[float, float, str]:
    """Seconds, the client's peak memory in MB, and what it printed."""
    if afresh:
        shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "p2d_bms", "replay", logs, "--by-folder", "--cell=lg-m50", "--horizon=0"]
    command += ["--limit-period=600", "--format=parquet", "--out", out, *options]
    with tempfile.TemporaryFile("w+") as printed:
        began, peak_mb = time.monotonic(), 0.0
        with subprocess.Popen([*map(str, command)], stdout=printed, stderr=subprocess.DEVNULL) as client:
            while client.poll() is None:
                peak_mb = max(peak_mb, status_mb(client.pid, "VmHWM"))
                time.sleep(0.05)
        assert client.returncode == 0
        printed.seek(0)
        return time.monotonic() - began, peak_mb, printed.read()


def main(work: Path) -> None:
    print(hardware())
    logs, out = work / "logs", work / "out"
    if not logs.exists():
        with ProcessPoolExecutor(2) as pool:
            list(pool.map(simulate, range(VEHICLES), [logs] * VEHICLES))
    rows_a_day = statistics.mean(len(path.read_text().splitlines()) - 1 for path in logs.glob("*/*"))
    (work / "one").mkdir(exist_ok=True), (work / "two").mkdir(exist_ok=True)
    with Cluster().start(work / "one") as one, Cluster().start(work / "two") as two:
        one.add_worker(), two.add_worker(), two.add_worker()
        tenth, part = logs / "0[01]?", logs / "0[0-5]?"
        runs = {
            "60 vehicles, one worker": (part, "--scheduler", one.address),
            "60 vehicles, two workers": (part, "--scheduler", two.address),
            "60 vehicles, --jobs 2": (part, "--jobs", 2),
            "20 vehicles, two workers": (tenth, "--scheduler", two.address),
            "200 vehicles, two workers": (logs, "--scheduler", two.address),
        }
        for cluster in (one, two):
            replay(tenth, out, "--scheduler", cluster.address)
        rounds = [[replay(given, out, *options)[:2] for given, *options in runs.values()] for _ in range(ROUNDS)]
        medians = [[statistics.median(x) for x in zip(*run, strict=True)] for run in zip(*rounds, strict=True)]
        again_s, _, printed = replay(logs, out, "--scheduler", two.address, "--json", afresh=False)
        replay(logs, out, "--scheduler", two.address, "--report", work / "report", afresh=False)
    print_table(
        ["Run", "Seconds, median", "Client's peak MB"], ([name, *x] for name, x in zip(runs, medians, strict=True))
    )
    alone_s, paired_s, _, tenth_s, whole_s = (seconds for seconds, _ in medians)
    print(f"Two workers are {alone_s / paired_s:.2f} times as fast as one.")
    print(f"Ten times the files take {whole_s / tenth_s:.1f} times as long.")
    print(f"With nothing new, a second run takes {again_s:.0f} s.")
    print(
        f"{VEHICLES * CELLS * DAYS / (2 * whole_s / 3600):.0f} cell-days a core-hour, at {rows_a_day:.0f} rows a day."
    )
    ranked, faulty = json.loads(printed)["vehicles"], {*AGED, *LEAKING}
    first = sum(int(row["vehicle"]) in faulty for row in ranked[: len(faulty)])
    print(f"{first} of the first {len(faulty)} are faulty; {sum(bool(x['reasons']) for x in ranked)} need attention.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else temporary))
