"""The degradation modes, against cells that PyBaMM simulates and against a measured Molicel P45B.

Each simulated cell is an LG M50 that has lost lithium, part of an electrode, or all three. It is driven between about
35 and 75 % SOC for a month, with noisy sensors, and then charged from there at the published limit until it is full.
The P45B's cell file is made from its half cells, and its reference is the fit of Rehm et al.

Needs `make peers`.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from benchmarks import peer
from benchmarks.common import data_and_work, print_table, rms
from p2d_bms import Estimator, Mesh, SampleRefused, load_cell
from p2d_bms.cells.blends import aged
from p2d_bms.cells.cell import Cell
from p2d_bms.live.records import Estimate

MODES = ("lithium_loss", "negative_loss", "positive_loss")
LOSSES = {
    "new": (0.0, 0.0, 0.0),
    "lithium": (0.1, 0.0, 0.0),
    "anode": (0.0, 0.15, 0.0),
    "cathode": (0.0, 0.0, 0.1),
    "all three": (0.12, 0.1, 0.08),
}
SAMPLE_S, DAYS = 30.0, 30
NOISE = (0.01, 0.002, 0.2)  # of the current, the voltage and the temperature
OFFSETS = (0.025, 0.002, 0.0)  # of the same sensors


def aged_peer(new: Cell, losses: Sequence[float]) -> peer.Peer:
    parameters = peer.lg_m50(aged(new, losses[0], [[lost] for lost in losses[1:]]), 0.75)
    for side, lost in zip(("Negative", "Positive"), losses[1:], strict=True):
        parameters[f"{side} electrode active material volume fraction"] *= 1 - lost
    return peer.Peer(parameters, Mesh(10, 5, 10, 20), "lumped", (peer.VOLTAGE, peer.TEMPERATURE, peer.ANODE))


def month(cell: peer.Peer, one_c_a: float, random: np.random.Generator) -> np.ndarray:
    """Return rows of time, current, voltage and temperature. Each day has two drives and a charge at C/3."""
    rows = []
    for _ in range(DAYS):
        drives = [[(-one_c_a * random.uniform(-0.15, 0.85), 120.0) for _ in range(15)] for _ in range(2)]
        drawn_as = -sum(amperes * seconds for drive in drives for amperes, seconds in drive)
        charge_s = SAMPLE_S * round(3 * drawn_as / one_c_a / SAMPLE_S)
        rests = [(0.0, seconds) for seconds in (8 * 3600.0, 3600.0, 14 * 3600.0 - charge_s)]
        for amperes, seconds in [*drives[0], rests[0], *drives[1], rests[1], (drawn_as / charge_s, charge_s), rests[2]]:
            times_s = cell.time_s + np.arange(SAMPLE_S, seconds + 1, SAMPLE_S)
            rows.append(np.column_stack([times_s, np.full(len(times_s), amperes), *cell.sampled(amperes, times_s)[:2]]))
    return np.concatenate(rows)


def sensed(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return np.column_stack([rows[:, 0], random.normal(rows[:, 1:] + OFFSETS, NOISE).round(3)])


def modes_of(estimate: Estimate, suffix: str = "") -> np.ndarray:
    return np.array([getattr(estimate, key + suffix) for key in MODES])


def charge_at_the_limit(cell: peer.Peer, estimator: Estimator, random: np.random.Generator) -> tuple[float, float]:
    """Return the lowest true anode potential in mV, and the last estimate of SOC."""
    lowest_v, current_a = np.inf, 0.0
    for _ in range(3600):
        volts, celsius, anode_v = cell.step(current_a, 5.0)
        estimate = estimator.step(*sensed(np.array([[cell.time_s, current_a, volts, celsius]]), random)[0].tolist())
        lowest_v, current_a = min(lowest_v, anode_v), estimate.charge_limit_a or 0.0
        if current_a < 0.1:
            break
    return 1e3 * lowest_v, estimate.soc


def simulated() -> None:
    new, table = load_cell("lg-m50"), []
    for seed, (name, losses) in enumerate(LOSSES.items()):
        cell, estimator, random = (
            aged_peer(new, losses),
            Estimator(new, ambient_c=25),
            np.random.default_rng(100 + seed),
        )
        for row in sensed(month(cell, new.nominal_capacity_ah, random), random).tolist():
            last = estimator.step(*row)
        found = zip(losses, modes_of(last), modes_of(last, "_std"), strict=True)
        cells = [f"{100 * true:.0f}: {100 * ours:.1f} ± {100 * std:.1f}" for true, ours, std in found]
        table.append([name, *cells, *charge_at_the_limit(cell, estimator, random)])
    print_table(["Simulated loss", "Lithium, %", "Anode, %", "Cathode, %", "Lowest anode, mV", "Charged to"], table)


def p45b_cell(folder: Path, first: pd.DataFrame, out: Path) -> Cell:
    """Balance the half cells to the first charge. All else is the LG M50's, which hardly matters at C/30."""
    anode, cathode = (
        pd.read_csv(folder / f"P45B_{name}_0C03.csv").sort_values("normalizedCapacity").to_numpy().T
        for name in ("Anode_Lithiation", "Cathode_Delithiation")
    )
    grid = (1 - np.cos(np.linspace(0, np.pi, 400))) / 2
    ocps = np.interp(grid, *anode), np.interp(1 - grid, *cathode)
    charge_ah = np.cumsum(first.current_a * np.diff(first.time_s, prepend=first.time_s.iloc[0])).to_numpy() / 3600

    def errors_v(limits: np.ndarray) -> np.ndarray:
        thetas = (np.interp(charge_ah, charge_ah[[0, -1]], pair) for pair in limits.reshape(2, 2))
        negative, positive = (np.interp(theta, grid, ocp) for theta, ocp in zip(thetas, ocps, strict=True))
        return np.asarray(positive - negative - first.voltage_v)

    limits = least_squares(errors_v, [0.01, 0.9, 0.9, 0.05], bounds=(1e-4, 0.999), loss="soft_l1", f_scale=0.01).x
    document = json.loads((files("p2d_bms.cells") / "lg_m50.json").read_text())
    document["Header"] = {"BPX": "1.1.0", "Model": "DFN", "Title": "Molicel P45B, from its half cells"}
    sections, m50 = document["Parameterisation"], load_cell("lg-m50")
    sections["Cell"]["Nominal cell capacity [A.h]"] = 4.5
    for side, old, ocp, pair in zip(("Negative", "Positive"), m50.electrodes, ocps, limits.reshape(2, 2), strict=True):
        own = sections[f"{side} electrode"]
        own["Thickness [m]"] *= charge_ah[-1] / m50.capacity_ah * abs(old.material.window) / np.ptp(pair)
        own["Minimum stoichiometry"], own["Maximum stoichiometry"] = sorted(pair)
        own["OCP [V]"] = {"x": grid.tolist(), "y": ocp.tolist()}
    out.write_text(json.dumps(document))
    return load_cell(out)


def measured(folder: Path, work: Path) -> None:
    charges = [log for _, log in pd.read_parquet(folder / "p45b_charges.parquet").groupby("cycles")]
    cell, table = p45b_cell(folder, charges[0], work / "p45b.json"), []
    published = pd.read_csv(folder / "p45b_modes.csv")[list(MODES)].to_numpy()
    for name, is_kept in (("One estimator for all charges", True), ("A new one for each", False)):
        estimator, found = None, []
        for log in charges:
            estimator = estimator if estimator and is_kept else Estimator(cell, ambient_c=25, horizon_s=0)
            for row in log[["time_s", "current_a", "voltage_v"]].to_numpy().tolist():
                with suppress(SampleRefused):  # the first two after weeks without any, which might be a wrong clock's
                    last = estimator.step(*row)
            found.append(modes_of(last))
        table.append([name, *(100 * rms(errors) for errors in (np.array(found) - published).T)])
    print_table(["P45B, RMS points from Rehm's", "Lithium", "Anode", "Cathode"], table, ".1f")


def main() -> None:
    arguments = data_and_work(__doc__).parse_args()
    measured(arguments.data / "ageing", arguments.work)
    simulated()


if __name__ == "__main__":
    main()
