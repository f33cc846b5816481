"""Two cars on the road: fit on the first half of each log, replay all of it, and score the second half.

    python -m benchmarks.cars FOLDER_WITH_car1_processed.zip [WORK_FOLDER]

The baseline is a linear regression that is given the car's own SOC, and that tracks its residual.
"""

from __future__ import annotations

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.common import DISTRUST, hardware, print_table, rms, timed
from p2d_bms.fitting.ocv_curve import hats


def on_a_car(*arguments: object) -> tuple[dict[str, Any], float]:
    """Return the summary and the seconds of a command that reads a car's log."""
    done = timed(*arguments, "--current-sign=discharge-positive", "--json")
    return json.loads(done.output), done.seconds


def regression_errors(log: pd.DataFrame, typical_v: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the baseline's voltage errors.

    It regresses on SOC, the last twenty currents and two slow means of the current. The rate at which it tracks its
    residual is chosen on the first half of the log.
    """
    current_a = log.BMSBatteryCurrent.to_numpy()
    slow = [lfilter([share], [1, share - 1], current_a) for share in (0.02, 0.003)]
    curve = hats(log.vehBMSPackSOC.to_numpy(), np.linspace(0, 100, 11))
    terms = np.column_stack([curve, *(np.roll(current_a, lag) for lag in range(20)), *slow])
    known = first & np.isfinite(typical_v)
    smooth = np.pad(np.diff(np.eye(11), 2, axis=0), ((0, 0), (0, terms.shape[1] - 11)))  # for SOCs that it never saw
    weights = np.linalg.lstsq(np.vstack([terms[known], smooth]), np.append(typical_v[known], np.zeros(9)))[0]
    errors = terms @ weights - typical_v
    tracked = [errors - lfilter([0, share], [1, share - 1], np.nan_to_num(errors)) for share in (0.03, 0.1, 0.3, 1)]
    return min(tracked, key=lambda x: rms(x[first]))


def score(path: Path, work: Path) -> list[object]:
    log, stem = pd.read_csv(path), work / path.stem
    first = np.arange(len(log)) < len(log) // 2
    log[first].to_csv(f"{stem}.first.csv", index=False)
    fitted, fit_s = on_a_car("fit", f"{stem}.first.csv", "--out", f"{stem}.json")
    summary, replay_s = on_a_car("replay", path, "--cell", f"{stem}.json", "--out", f"{stem}.estimates.csv")
    ours = pd.read_csv(f"{stem}.estimates.csv", low_memory=False)
    cells = log.filter(regex=r"^V_\d+$")
    typical_v = cells.where((cells > 1) & (cells < 5)).median(axis=1).to_numpy()
    errors = ours.filter(regex=r"^cell_\d+_voltage_v$").median(axis=1).to_numpy() - typical_v
    flags, baseline = ours["flags"].fillna(""), regression_errors(log, typical_v, first)
    without_gaps = ~first & ~flags.str.contains("gap").to_numpy()
    soc, theirs = 100 * ours.soc[~first], log.vehBMSPackSOC[~first]
    line = np.polyfit(theirs, soc, 1)
    named = zip(summary["outlier_cells"], summary["outliers_named_at_s"], strict=True)
    return [
        f"{fit_s:.0f}, {replay_s:.0f}",
        fitted["capacity_ah"],
        *(f"{1e3 * rms(x[without_gaps]):.1f} ({1e3 * rms(x[~first]):.1f})" for x in (errors, baseline)),
        100 * flags.str.contains("|".join(DISTRUST)).mean(),
        f"{np.mean(soc - theirs):+.1f}, {rms(soc - theirs):.1f}, {rms(soc - np.polyval(line, theirs)):.1f}",
        ", ".join(f"{cells.columns[cell]} on day {at_s / 86400:.0f}" for cell, at_s in named) or "none",
    ]


def main(folder: Path, work: Path) -> None:
    print(hardware())
    heading = ["Log", "Fit, replay, s", "Ah", "mV (with rows after gaps)", "Regression's", "Distrusted, %"]
    heading += ["SOC minus the car's: mean, RMS, RMS about a line", "Outliers"]
    print_table(heading, ([path.stem, *score(path, work)] for path in sorted(folder.glob("car*.zip"))))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else temporary))
