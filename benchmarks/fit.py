"""The time of `fit` beside an earlier commit: with an empty cache, again on the same logs, and then on other logs.

By default the logs are a simulated slow discharge and drive cycle, and the other logs have another drive cycle. It
takes several minutes, most of them in the earlier commit.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from benchmarks.common import RELEASE, ROOT, checkout, hardware, print_table, timed
from p2d_bms import load_cell
from tests.fitting import simulated


def simulated_logs(folder: Path) -> tuple[list[Path], list[Path]]:
    cell = load_cell("lg-m50")
    cycles = {f"cycle{seed}.csv": simulated.drive_cycle(cell, seed) for seed in (0, 1)}
    slow, first, other = simulated.write(folder, **{"slow.csv": simulated.slow_discharge(cell)}, **cycles)
    return [slow, first], [slow, other]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", type=Path, metavar="LOG", help="your own, in place of the simulated ones")
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT", help="or a folder with a checkout")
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
            ours, theirs = (
                timed(
                    "fit", *given, "--out", work / "cell.json", source=source, env={"P2D_BMS_CACHE": f"{work}/cache{k}"}
                )
                for k, source in enumerate(sources)
            )
            seconds = ours.seconds, theirs.seconds, theirs.seconds / ours.seconds
            rows.append([case, *seconds, ours.cpu_seconds, theirs.cpu_seconds, theirs.cpu_seconds / ours.cpu_seconds])
    earlier = f"`{arguments.against}`"
    print_table(["Fit", "Seconds", earlier, "Times as fast", "Seconds of CPU", earlier, "Ratio"], rows, ".1f")


if __name__ == "__main__":
    main()
