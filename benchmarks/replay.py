"""Time `replay` on a string's log, beside an earlier commit in the same run.

    python -m benchmarks.replay car1_processed.zip --cell car1.json --current-sign discharge-positive --end 20000

`benchmarks.cars` leaves such a fitted cell in its work folder. Options that are not listed here go to `replay`, so
`--end` takes a part of the log. Each time is a whole command's, with its kernels already in the cache.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import checkout, hardware, print_table

ROOT = Path(__file__).parents[1]
CASES = {
    "Limits off": ["--horizon=0"],
    "Limits off, with `--out`": ["--horizon=0", "--out={work}/estimates.csv"],
    "Limits at every row": ["--limit-period=1"],
}


def timed(source: Path, arguments: list[str]) -> tuple[int, float, float]:
    """Return the rows, the elapsed seconds and the seconds of CPU."""
    command = [sys.executable, "-P", "-m", "p2d_bms", "replay", *arguments, "--json"]
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(source)}, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return json.loads(done.stdout)["samples"], time.monotonic() - began, sum(after[:2]) - sum(before[:2])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--beside", default="d0b93ee", help="a commit, or a folder that holds one (default: d0b93ee)")
    parser.add_argument("--without-limits", action="store_true", help="leave out the slowest case")
    own, arguments = parser.parse_known_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as work:
        sources, rows = (checkout(own.beside, Path(work)), ROOT), []
        for source in sources:
            timed(source, [*arguments, "--start=0", "--end=100"])
        for name, options in list(CASES.items())[: len(CASES) - own.without_limits]:
            given = [*arguments, *(option.format(work=work) for option in options)]
            (_, old_s, old_cpu_s), (count, new_s, new_cpu_s) = (timed(source, given) for source in sources)
            rows.append([name, count, old_s, new_s, old_s / new_s, old_cpu_s / new_cpu_s])
    print_table(["Replay", "Rows", f"{own.beside}, s", "Now, s", "Times as fast", "By CPU time"], rows)


if __name__ == "__main__":
    main()
