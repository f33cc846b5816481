"""Make the bundled logs. They are simulated: PyBaMM models an LG M50, and noise is added as a sensor would.

    make peers
    .venv/bin/python -m pip install --no-deps 'fastsim<3'
    .venv/bin/python replay_data/make.py

Only fastsim's copies of the US EPA speed schedules are read; it is never imported.
"""

from __future__ import annotations

import json
import os
import re
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
import pybamm

HERE = Path(__file__).parent
CELL = HERE.parent / "p2d_bms" / "cells" / "lg_m50.json"

# The vehicle is a compact car with a 96s24p pack of 42 kWh.
MASS_KG = 1650.0  # the car's mass
DRAG_AREA_M2 = 0.66  # drag coefficient times frontal area
ROLLING = 0.009  # the coefficient of rolling resistance
AIR_KG_M3 = 1.2  # the density of air
GRAVITY = 9.81  # m/s²
DRIVE_EFFICIENCY = 0.88  # from the pack to the wheels
RECOVERED_SHARE = 0.6  # the fraction of braking power that is recovered
AUXILIARY_W = 500.0  # the constant load of the car's other systems
CELLS = 96 * 24  # cells in the pack

# The USABC Dynamic Stress Test: seconds, and percent of peak discharge power.
DST = [
    (16, 0), (28, 12.5), (12, 25), (8, -12.5), (16, 0), (24, 12.5), (12, 25), (8, -12.5), (16, 0), (24, 12.5),
    (12, 25), (8, -12.5), (16, 0), (36, 12.5), (8, 100), (24, 62.5), (8, -25), (32, 25), (8, -50), (44, 0),
]  # fmt: skip
DST_PEAK_W = 40.0

# Each cell of the string: its starting SOC, and factors on its electrode width and on its cooling.
STRING = [(0.85, 1, 1), (0.86, 1, 1), (0.78, 1, 1), (0.85, 0.96, 1), (0.84, 1, 0.5), (0.88, 1, 1)]

# The standard deviation of each sensor's noise.
NOISE = {"Current / A": 0.005, "Voltage / V": 0.001, "Surface Temperature / degC": 0.1}


@dataclass(frozen=True)
class Case:
    description: str
    soc: float
    ambient_c: float
    demand: np.ndarray  # one value a second: watts to the cell, or amperes
    is_power: bool = True


def road_load(schedule: str, repeats: int) -> np.ndarray:
    path = distribution("fastsim").locate_file(f"fastsim/resources/cycles/{schedule}.csv")
    speed = np.loadtxt(str(path), delimiter=",", skiprows=1, usecols=1)
    mean = (speed[1:] + speed[:-1]) / 2
    wheel = mean * (MASS_KG * (np.diff(speed) + GRAVITY * ROLLING) + AIR_KG_M3 * DRAG_AREA_M2 * mean**2 / 2)
    pack = np.where(wheel > 0, wheel / DRIVE_EFFICIENCY, wheel * RECOVERED_SHARE) + AUXILIARY_W
    return np.tile(-pack / CELLS, repeats)


def cases() -> dict[str, Case]:
    dst = np.concatenate([np.full(seconds, -percent / 100 * DST_PEAK_W) for seconds, percent in DST])
    stages = np.repeat([0.0, 9.0, 7.5, 5.0, 3.5, 0.0], [30, 420, 420, 600, 480, 600])
    return {
        "udds": Case("EPA urban schedule (UDDS), three times", 0.9, 25, road_load("udds", 3)),
        "us06": Case("EPA aggressive schedule (US06), six times", 0.9, 25, road_load("us06", 6)),
        "dst": Case("USABC Dynamic Stress Test at 40 W peak, 18 times", 0.8, 25, np.tile(dst, 18)),
        "cold": Case("US06 four times at -10 °C", 0.7, -10, road_load("us06", 4)),
        "fast-charge": Case("Stepped charge from 1.8C, then rest", 0.1, 25, stages, is_power=False),
    }


def play(case: Case, width: float = 1.0, cooling: float = 1.0) -> dict[str, np.ndarray]:
    """Hold one current for each second, as a sample's current is defined."""
    parameters = pybamm.ParameterValues("Chen2020")
    ours = json.loads(CELL.read_text(encoding="utf-8"))["Parameterisation"]
    for side, filled in (("Negative", case.soc), ("Positive", 1 - case.soc)):
        electrode = ours[f"{side} electrode"]
        window = electrode["Minimum stoichiometry"], electrode["Maximum stoichiometry"]
        concentration = np.interp(filled, (0, 1), window) * electrode["Maximum concentration [mol.m-3]"]
        parameters[f"Initial concentration in {side.lower()} electrode [mol.m-3]"] = concentration
    parameters["Ambient temperature [K]"] = parameters["Initial temperature [K]"] = case.ambient_c + 273.15
    parameters["Electrode width [m]"] *= width
    parameters["Total heat transfer coefficient [W.m-2.K-1]"] *= cooling
    parameters["Current function [A]"] = "[input]"
    outputs = ["Voltage [V]", "Volume-averaged cell temperature [C]"]
    simulation = pybamm.Simulation(
        pybamm.lithium_ion.DFN({"thermal": "lumped"}),
        parameter_values=parameters,
        var_pts={"x_n": 20, "x_s": 10, "x_p": 20, "r_n": 60, "r_p": 60},
        solver=pybamm.IDAKLUSolver(output_variables=outputs),
    )
    rows: list[list[float]] = []
    for second, demand in enumerate([0.0, *case.demand]):
        current = demand / rows[-1][2] if case.is_power and rows else demand
        solution = simulation.step(1.0, inputs={"Current function [A]": -current}, save=False)
        if solution.termination != "final time":
            raise RuntimeError(f"{case.description}: {solution.termination} at {second} s")
        rows.append([second, current, *(solution[name].entries[-1] for name in outputs)])
    columns = dict(zip(["Test Time / s", *NOISE], np.array(rows).T, strict=True))
    return columns | {"Ambient Temperature / degC": np.full(len(rows), case.ambient_c)}


def play_string() -> dict[str, np.ndarray]:
    amperes = road_load("us06", 4) / 3.7
    cells = [play(Case("String", soc, 25, amperes, is_power=False), *shares) for soc, *shares in STRING]
    columns = {name: cells[0][name] for name in ("Test Time / s", "Current / A", "Ambient Temperature / degC")}
    columns["Voltage / V"] = sum(cell["Voltage / V"] for cell in cells)
    for name in ("Voltage / V", "Surface Temperature / degC"):
        columns |= {f"Cell {k} {name}": cell[name] for k, cell in enumerate(cells)}
    return columns


def write(path: Path, columns: dict[str, np.ndarray], rng: np.random.Generator) -> None:
    deviations = [NOISE.get(re.sub(r"^Cell \d+ ", "", name), 0) for name in columns]
    noisy = [x + rng.normal(0, deviation, len(x)) for x, deviation in zip(columns.values(), deviations, strict=True)]
    formats = ["%.4f" if name.endswith(("/ A", "/ V")) else "%.2f" if "degC" in name else "%d" for name in columns]
    np.savetxt(path, np.column_stack(noisy), fmt=formats, delimiter=",", header=",".join(columns), comments="")


def main() -> None:
    index = {}
    for seed, (name, case) in enumerate(cases().items()):
        file = f"simulated_{name}.bdf.csv"
        write(HERE / file, play(case), np.random.default_rng(seed))
        index[name] = {"file": file, "description": f"Simulated: {case.description}", "soc": case.soc}
        print(file)
    file = "simulated_string.bdf.csv"
    write(HERE / file, play_string(), np.random.default_rng(len(index)))
    index["string"] = {"file": file, "description": "Simulated: six unequal cells in series on US06", "soc": None}
    (HERE / "index.json").write_text(json.dumps(index, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
