"""Time `replay` on a string's log, beside an earlier commit in the same run.

    python -m benchmarks.replay car1_processed.zip --cell car1.json --current-sign discharge-positive --end 20000

`benchmarks.cars` leaves such a fitted cell in its work folder. Options that are not listed here go to `replay`, so
`--end` takes a part of the log. Each time is a whole command's, with its kernels already in the cache.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.common import RELEASE, ROOT, checkout, hardware, print_table, timed

CASES = {
    "Limits off": ["--horizon=0"],
    "Limits off, with `--out`": ["--horizon=0", "--out={work}/estimates.csv"],
    "Limits at every row": ["--limit-period=1"],
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--beside", default=RELEASE, help="a commit, or a folder that holds one (default: %(default)s)")
    parser.add_argument("--without-limits", action="store_true", help="leave out the slowest case")
    own, arguments = parser.parse_known_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as work:
        sources, rows = (checkout(own.beside, Path(work)), ROOT), []
        for source in sources:
            timed("replay", *arguments, "--start=0", "--end=100", source=source)
        for name, options in list(CASES.items())[: len(CASES) - own.without_limits]:
            given = [*arguments, *(option.format(work=work) for option in options)]
            old, new = (timed("replay", *given, "--json", source=source) for source in sources)
            ratios = old.seconds / new.seconds, old.cpu_seconds / new.cpu_seconds
            rows.append([name, json.loads(new.output)["samples"], old.seconds, new.seconds, *ratios])
    print_table(["Replay", "Rows", f"{own.beside}, s", "Now, s", "Times as fast", "By CPU time"], rows)


if __name__ == "__main__":
    main()
