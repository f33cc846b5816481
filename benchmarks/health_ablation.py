"""What each rule of the health filter is worth: it is switched off in turn, on random cases.

A simulated case is a cell of random age, whose particles, OCV and resistance differ from its file's. It cycles for
some days in a random window of SOC. One in three is new. A measured case is a random stretch of a life, of which a
new estimator sees only a random window of SOC. In both, the sensors have random errors of gain and offset.
SOH is scored on the last third of each case. WORK holds the fits that benchmarks/lives.py has made.
This needs a C compiler. The output is Markdown.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import data_and_work, print_table
from benchmarks.lives import SAMPLE, SCORED_SOH, after_gaps, read_life
from benchmarks.tunings import Case, Lanes, Outcome
from p2d_bms import Stepper, load_cell
from p2d_bms.cells.blends import aged
from p2d_bms.cells.cell import Cell
from p2d_bms.constants import HOUR
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.live.records import Sample
from p2d_bms.model.equilibrium import typical_resistance

_NEVER, _SAMPLE_S, _DAYS, _CYCLES = 1e9, 60.0, 8, 30

# Each rule, and the tuning that switches it off.
RULES: dict[str, dict[str, float]] = {
    "None": {},
    "Hypothesis of a used cell": {"used_probability": 1e-30, "replaced_probability": 1e-30},
    "Hypothesis of a sudden change": {"replaced_probability": 1e-30},
    "Mean of the odds": {"odds_learning": 1},
    "Significance": {"significant_sigmas": 1e-3},
    "More significance with an unfitted file": {"unfitted_loss_std": _NEVER},
    "Uncertain anode of a new cell": {"new_negative_std": 0},
    "Uncertain resistance of a new cell": {"new_resistance_std": 0},
    "Typical pattern of ageing": {"negative_per_lithium": 0, "positive_per_lithium": 0, "resistance_per_lithium": 0},
    "Wider modes in an unseen past": {"unseen_own_factor": 1},
    "Wear at rest and in gaps": {"idle_wear_h": _NEVER, "gap_wear_h": _NEVER},
    "Error of a worn cell's SOH": {"worn_error": 0},
    "Error of a worn cell's voltage": {"ageing_error_v": 0},
    "Error of a worn cell's SOC": {"shape_error": 0},
    "Points in a knee": {"point_v": _NEVER},
    "Offset of the current": {"offset_share": 1e-6},
    "Drift of the count": {"count_drift_std": 0},
    "Error of the polarisation": {"curve_polarisation_std": 1e-6},
    "Error of an unfitted file": {"unfitted_load_v": _NEVER},
    "Error of unusual polarisation": {"curve_unusual_std": 0},
    "Relaxations move with the state": {"relaxation_reach": 0},
    "Error of a knee's place": {"curve_std_soc": 0},
    "Error of the gradients": {"curve_gradient_std": 0},
    "Noise of a load": {"point_load_std": 0},
    "Noise of an earlier load": {"point_earlier_load_std": 0},
    "Student's t": {"point_dof": 1e4},
    "The same curve counts once": {"exposure_span": 1e-9},
    "Nearest place on the OCV": {"match_std_soc": 1e-5},
    "Iteration": {"max_fit_iterations": 1},
    "Voltage held by a charger": {"regulated_v": 0},
    "Its current must taper": {"min_taper": -_NEVER},
    "Model error in the step gate": {"gate_model_std": 0},
    "No response test in an empty cell": {"min_response_soc": -_NEVER},
}
TUNINGS = [Tuning(**changes) for changes in RULES.values()]


def sensed(rows: np.ndarray, after_gap: np.ndarray, random: np.random.Generator) -> list[Sample]:
    """Return rows of time, current and voltage as poor sensors read them."""
    time_s, amperes, volts = rows.T
    largest_a = np.abs(amperes).max()
    amperes = random.normal(amperes * random.normal(1, 0.005) + random.normal(0, 0.004 * largest_a), largest_a / 1000)
    volts = random.normal(volts + random.normal(0, 0.004), 7e-4).round(3)
    rows = np.column_stack([time_s, amperes, volts]).tolist()
    return [Sample(*row, current_for_s=1.0 if is_new else None) for row, is_new in zip(rows, after_gap, strict=True)]


def _unlike(cell: Cell, random: np.random.Generator) -> Cell:
    """Return the cell with particles of other sizes, which hold as much lithium."""
    negative, positive = (
        replace(e, material=replace(m, radius_m=m.radius_m * factor, area_per_volume=m.area_per_volume / factor))
        for e, factor in zip(cell.electrodes, random.lognormal(0, 0.15, 2), strict=True)
        for m in [e.material]
    )
    return replace(cell, negative=negative, positive=positive)


def simulated(new: Cell, seed: int) -> Case:
    random, age = np.random.default_rng(seed), (seed % 3 > 0) * 0.25
    lithium, negative, positive, resistance = age * random.uniform(0, [1, 1, 0.7, 6])
    cell = aged(_unlike(new, random), lithium, [[negative], [positive]])
    low, one_c = random.uniform(0.08, 0.5), new.capacity_ah
    high = min(low + random.uniform(0.3, 0.8), 0.97)
    plant, rows, socs = Stepper(cell, random.uniform(low, high), ambient_c=25), [], []
    ohms, wiggle_v = resistance * typical_resistance(new), random.normal(0, 0.003, 9)

    def hold(amperes: float, seconds: float) -> float:
        out = plant.step(amperes, seconds)
        volts = out.voltage_v + ohms * amperes + np.interp(out.soc, np.linspace(0, 1, 9), wiggle_v)
        rows.append([(rows[-1][0] if rows else 0) + seconds, amperes, volts])
        socs.append(out.soc)
        return float(out.soc)

    soc, rate, swing = hold(0.0, 1.0), random.uniform(0.15, 0.5), random.choice([0.0, 1.2])
    while rows[-1][0] < _DAYS * 24 * HOUR:
        while soc > low:
            soc = hold(-one_c * rate * (1 + swing * random.uniform(-1, 1)), _SAMPLE_S)
        for _ in range(random.integers(24)):
            hold(0.0, 10 * _SAMPLE_S)
        while soc < high:
            soc = hold(one_c * min(rate, 1.05 - soc), _SAMPLE_S)
        for _ in range(random.integers(48, 96)):
            hold(0.0, 10 * _SAMPLE_S)
    samples = sensed(np.array(rows), np.zeros(len(rows), bool), random)
    return Case(samples, np.array(socs), {"ambient_c": 25}, true_soh=cell.soh)


def stretches(life: pd.DataFrame, ambient_c: float, seeds: range) -> Iterator[Case]:
    cycles = life.cycle[(life.soh > SCORED_SOH) & (life.cycle >= 0)].unique()
    for random in map(np.random.default_rng, seeds):
        chosen, low = cycles[random.integers(len(cycles) - _CYCLES) :][:_CYCLES], random.uniform(-0.1, 0.5)
        rows = life[life.cycle.isin(chosen) & life.soc.between(low, low + random.uniform(0.35, 1.0))]
        samples = sensed(rows[SAMPLE].to_numpy(), after_gaps(rows), random)
        yield Case(samples, rows.soc.to_numpy(), {"ambient_c": ambient_c}, true_soh=rows.soh.to_numpy())


def scores(outcomes: list[Outcome]) -> np.ndarray:
    """Return, for each tuning, the RMS of SOH, its share within 2σ, the RMS of SOC, and the silently wrong share."""

    def of_case(o: Outcome) -> list[np.ndarray]:
        soh_error, soh_std = (x[2 * len(x) // 3 :] for x in (o.soh_error, o.soh_std))
        silent = ~o.distrusted & (o.error > np.maximum(3 * o.soc_std, 0.05))
        return [x.mean(axis=0) for x in (soh_error**2, soh_error <= 2 * soh_std, o.error**2, silent)]

    means = np.mean([of_case(outcome) for outcome in outcomes], axis=0)
    return np.asarray(100 * means ** np.array([[0.5], [1], [0.5], [1]]))


def of_simulated(name: str, seeds: range) -> np.ndarray:
    cell = load_cell(name)
    lanes = Lanes(cell)
    return scores([lanes.run(simulated(cell, seed), TUNINGS) for seed in seeds])


def of_measured(cell: Path, life: Path, ambient_c: float, seeds: range) -> np.ndarray:
    lanes = Lanes(load_cell(cell))
    return scores([lanes.run(case, TUNINGS) for case in stretches(read_life(life), ambient_c, seeds)])


def main() -> None:
    parser = data_and_work(__doc__)
    parser.add_argument("--cases", type=int, default=24, help="for each cell (default: 24)")
    parser.add_argument("--seed", type=int, default=1000, help="of the first case (default: 1000)")
    parser.add_argument("--workers", type=int, default=2, help="processes (default: 2)")
    arguments = parser.parse_args()
    seeds, folder = range(arguments.seed, arguments.seed + arguments.cases), arguments.data / "ageing"
    jobs = [partial(of_simulated, name, seeds) for name in ("lg-m50", "lfp")]
    for cell, life, ambient_c in (("camp", "camp", 30), ("cs2", "cs2_36", 25)):
        jobs.append(partial(of_measured, arguments.work / f"{cell}.json", folder / f"{life}.parquet", ambient_c, seeds))
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        found = np.array([future.result() for future in [pool.submit(job) for job in jobs]])
    print("Each entry is for lg-m50 and lfp, simulated, and for CAMP and CS2 36, measured.\n")
    cells = [[", ".join(f"{x:.1f}" for x in figure) for figure in rule] for rule in found.T]
    heading = ["Switched off", "SOH, RMS", "SOH in 2σ, %", "SOC, RMS", "Silently wrong, %"]
    print_table(heading, ([name, *row] for name, row in zip(RULES, cells, strict=True)))


if __name__ == "__main__":
    main()
