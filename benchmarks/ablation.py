"""What each rule of the filter is worth: it is switched off in turn, and the filter is scored without it.

The cases are fresh random scenarios of both chemistries, a few simulated runs of hours to days, and, if DATA and WORK
are given, the fitted logs of the scoreboard's cells. WORK holds the fits that benchmarks/scoreboard.py has made.
A sample is silently wrong when its SOC is off by over 3 % SOC and over three `soc_std`, with no flag of distrust.
This needs a C compiler. The output is Markdown.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.tunings import Case, Lanes, Outcome
from p2d_bms import load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.live.records import Sample
from p2d_bms.replay.score import SETTLING_S
from tests.estimation import aged
from tests.estimation.bench import DAY, Bench
from tests.estimation.scenarios import FIRST_FRESH_SEED, scenario

_NEVER = 1e9

# Each rule, and the tuning that switches it off.
RULES: dict[str, dict[str, float]] = {
    "None": {},
    "Student's t in the update": {"update_dof": _NEVER},
    "Noise at a knee": {"knee_noise_std_soc": 0},
    "Knee left out of the linearisation": {"knee_margin_v": _NEVER},
    "Transient voltage error": {"transient_std": 0},
    "Errors of the polarisation": {"polarisation_error_std": 1e-6, "slow_error_std": 1e-6},
    "Growth of the current's offset": {"current_offset_growth": 0},
    "Snapshots of the current": {"snapshot_s": _NEVER},
    "Earlier load measured by the present one": {"load_similarity_std": _NEVER},
    "Noise and transient at a start": {"start_noise_std": 0, "start_transient_std": 0},
    "Hysteresis branch at a start": {"branch_share": 0},
    "Routine alternative": {"routine_probability": 0},
    "Alternative after a gap or a start": {"gap_probability": 0},
    "Tempered evidence": {"alternative_evidence": 1},
    "Provisional readings": {"provisional_s": 0, "provisional_readings": 0},
    "Stuck voltage": {"stale_v": _NEVER},
    "Voltage step gate": {"min_gate_v": _NEVER},
    "Load in the gate": {"gate_load_std": 0, "sensor_lag_s": 1e-3},
    "Held current": {"steady_rate": 0, "min_hold_rate": 0},
    "Dead current sensor": {"dead_detections": _NEVER, "dead_noise_std_v": _NEVER},
    "Current response": {"noisy_evidence_v2s": _NEVER, "suspect_evidence_v2s": _NEVER},
    "Restart on a mismatch": {"mismatch_innovation": _NEVER},
    "Weight on the alternative": {"alternative_weight": 1},
    "Widening by the innovation": {"widening": 0},
    "Floor from the standard deviation": {"floor_share": 0},
    "Floor from corrections": {"floor_corrections": 0},
    "Floor from a stale voltage": {"floor_stale_rate": 0},
    "Floor kept by poor readings": {"floor_innovation": 0, "floor_current_fault": 1},
}
TUNINGS = [Tuning(**changes) for changes in RULES.values()]


def of_bench(bench: Bench, soc: float | None, scored_from: int = 0) -> Case:
    return Case([Sample(**sample) for sample in bench.samples], np.array(bench.socs), {"soc": soc}, scored_from)


def scenarios(cell: Cell, count: int) -> Iterator[Case]:
    for seed in range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + count):
        yield of_bench(*scenario(cell, seed)[:2])


def long_runs(cell: Cell) -> Iterator[Case]:
    """Yield what the scenarios are too short for: ageing, a large offset, snapshots, standby, and a mended sensor."""
    rows = aged.cycles(aged.without_area(cell, 0.2), 3, top=0.95, bottom=0.1, dt=10.0)
    yield Case([Sample(*row) for row in rows[:, :4].tolist()], rows[:, 4], {})
    bench = Bench(cell, 0.6, 1, 0).hold(lambda t: math.copysign(0.5, t % 3600 - 1800), 8 * 3600, 10)
    bench.alter("current_a", lambda i, t: i + 0.045 * bench.one_c)
    yield of_bench(bench, None)
    bench = Bench(cell, 0.85, 1, 0).drive(4000, -0.5).drive(4000, 0.4).drive(4000, -0.4)
    for sample, earlier in zip(bench.samples[20::20], bench.samples[14::20], strict=False):
        sample["voltage_v"] = earlier["voltage_v"]
    bench.samples, bench.socs = bench.samples[::20], bench.socs[::20]
    yield of_bench(bench, None)
    bench = Bench(cell, 0.95, 1, 0).hold(-1 / 120, 4 * DAY, 300)
    bench.alter("current_a", lambda i, t: 0.0)
    yield of_bench(bench, 0.95)
    for factor in (4, -1):
        bench = Bench(cell, 0.85, 1, 0).drive(6000, -0.35)
        bench.alter("current_a", lambda i, t, factor=factor: factor * i, slice(300, 2500))
        yield of_bench(bench, 0.85, scored_from=3100)


def fitted_logs(name: str, data: Path) -> Iterator[Case]:
    from benchmarks import measured, scoreboard  # these need pandas

    logs = measured.CELLS[name](data)
    capacity_ah = -logs.slow[0].charge_ah.min()
    for log, soc, soc_std in (case for whole in logs.fitted for case in scoreboard.cases(whole, capacity_ah)):
        samples = [Sample(*row) for row in np.column_stack(log[1:5]).tolist()]
        options = {"soc": soc, "soc_std": soc_std, "ambient_c": log.ambient_c}
        yield Case(
            samples, 1 + log.charge_ah / capacity_ah, options, int(np.argmax(log.time_s > log.time_s[0] + SETTLING_S))
        )


def mean_rms(outcomes: list[Outcome]) -> np.ndarray:
    return 100 * np.mean([np.sqrt(np.mean(outcome.error**2, axis=0)) for outcome in outcomes], axis=0)


def simulated_columns(name: str, count: int) -> dict[str, np.ndarray]:
    cell = load_cell(name)
    lanes = Lanes(cell)
    outcomes = [lanes.run(case, TUNINGS) for case in scenarios(cell, count)]
    error, soc_std, distrusted, *_ = (np.concatenate(parts) for parts in zip(*outcomes, strict=True))
    return {
        f"`{name}`: silent, %": 100 * (~distrusted & (error > np.maximum(3 * soc_std, 0.03))).mean(axis=0),
        f"`{name}`: distrusted, %": 100 * distrusted.mean(axis=0),
        f"`{name}`: RMS": mean_rms(outcomes),
        f"`{name}`: median σ": 100 * np.median(soc_std, axis=0),
        f"`{name}`: long runs, RMS": mean_rms([lanes.run(case, TUNINGS) for case in long_runs(cell)]),
    }


def measured_columns(name: str, data: Path, work: Path) -> dict[str, np.ndarray]:
    lanes = Lanes(load_cell(work / f"{name}.json"))
    return {f"`{name}`: RMS": mean_rms([lanes.run(case, TUNINGS) for case in fitted_logs(name, data)])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=500, help="random scenarios for each cell (default: 500)")
    parser.add_argument("--measured", nargs=2, type=Path, metavar=("DATA", "WORK"), help="also score measured logs")
    parser.add_argument("--workers", type=int, default=2, help="processes (default: 2)")
    arguments = parser.parse_args()
    jobs = [partial(simulated_columns, name, arguments.scenarios) for name in ("lg-m50", "lfp")]
    if arguments.measured:
        jobs += [partial(measured_columns, name, *arguments.measured) for name in ("a123", "hg2", "panasonic")]
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        futures = [pool.submit(job) for job in jobs]
        columns = {heading: values for future in futures for heading, values in future.result().items()}
    print_table(["Switched off", *columns], zip(RULES, *columns.values(), strict=True))


if __name__ == "__main__":
    main()
