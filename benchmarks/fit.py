"""The time of `fit` beside an earlier commit: with an empty cache, again on the same logs, and then on other logs.

By default the logs are a simulated slow discharge and drive cycle, and the other logs have another drive cycle. It
takes several minutes, most of them in the earlier commit.
"""

from __future__ import annotations

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import checkout, hardware, print_table
from p2d_bms import load_cell
from tests.fitting import simulated

ROOT = Path(__file__).parents[1]


def timed(source: Path, logs: list[Path], work: Path, cache: Path) -> tuple[float, float]:
    """Return the elapsed seconds, and the seconds of CPU including the compiler's."""
    command = [sys.executable, "-P", "-m", "p2d_bms", "fit", *map(str, logs), "--out", str(work / "cell.json")]
    environment = os.environ | {"PYTHONPATH": str(source), "P2D_BMS_CACHE": str(cache)}
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"the fit in {source} failed: {done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.monotonic() - began, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def simulated_logs(folder: Path) -> tuple[list[Path], list[Path]]:
    cell = load_cell("lg-m50")
    cycles = {f"cycle{seed}.csv": simulated.drive_cycle(cell, seed) for seed in (0, 1)}
    slow, first, other = simulated.write(folder, **{"slow.csv": simulated.slow_discharge(cell)}, **cycles)
    return [slow, first], [slow, other]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", type=Path, metavar="LOG", help="your own, in place of the simulated ones")
    parser.add_argument("--against", default="d0b93ee", metavar="COMMIT", help="or a folder with a checkout")
    parser.add_argument("--other", nargs="+", type=Path, metavar="LOG", help="the logs of the third fit")
    arguments = parser.parse_args()
    print(hardware(), "\n")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        logs, other = (arguments.logs, None) if arguments.logs else simulated_logs(work)
        sources = ROOT, checkout(arguments.against, work)
        cases = {"First": logs, "Second, same logs": logs}
        if other := arguments.other or other:
            cases["Third, other logs"] = other
        rows = []
        for case, given in cases.items():
            ours, theirs = (timed(source, given, work, work / f"cache{k}") for k, source in enumerate(sources))
            rows.append([case, ours[0], theirs[0], theirs[0] / ours[0], ours[1], theirs[1], theirs[1] / ours[1]])
    earlier = f"`{arguments.against}`"
    print_table(["Fit", "Seconds", earlier, "Times as fast", "Seconds of CPU", earlier, "Ratio"], rows, ".1f")


if __name__ == "__main__":
    main()
