"""Make the tutorial's logs. They are simulated: PyBaMM models a cell that is not built in, and noise is added.

    make peers
    .venv/bin/python replay_data/make_tutorial.py

The cell is Kokam's 7.5 Ah pouch, with the parameters of Ecker et al. (2015). Two logs have a cycler's headings. The
third is as a BMS might write it: in milliseconds, milliamperes and millivolts, with discharge positive.
"""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
import pybamm

HERE = Path(__file__).parent
ELECTRODE_PAIRS = 48  # PyBaMM's parameters are of one pair
SURFACE_M2, VOLUME_M3 = 0.022, 7.3e-5  # of the whole pouch
NOISE = 0.005, 0.001, 0.1  # the standard deviations of the current, voltage and temperature sensors

SLOW = ["Rest for 10 minutes", "Discharge at C/20 until 2.7 V", "Rest for 1 hour", "Charge at C/20 until 4.2 V"]
PULSES = [
    *("Rest for 1 minute", "Discharge at 3C for 20 seconds", "Rest for 1 minute", "Charge at 1C for 10 seconds"),
    *("Rest for 1 minute", "Discharge at 1C for 7 minutes", "Rest for 5 minutes"),
] * 7


def play(steps: list, period_s: int, soc: float, ambient_c: float) -> np.ndarray:
    """Return rows of seconds, amperes with charge positive, volts and °C."""
    parameters = pybamm.ParameterValues("Ecker2015")
    parameters["Number of electrodes connected in parallel to make a cell"] = ELECTRODE_PAIRS
    parameters["Nominal cell capacity [A.h]"] *= ELECTRODE_PAIRS
    parameters["Cell cooling surface area [m2]"], parameters["Cell volume [m3]"] = SURFACE_M2, VOLUME_M3
    parameters["Ambient temperature [K]"] = parameters["Initial temperature [K]"] = ambient_c + 273.15
    simulation = pybamm.Simulation(
        pybamm.lithium_ion.DFN({"thermal": "lumped"}),
        parameter_values=parameters,
        experiment=pybamm.Experiment(steps, period=f"{period_s} seconds"),
    )
    solution = simulation.solve(initial_soc=soc)
    names = "Time [s]", "Current [A]", "Voltage [V]", "Volume-averaged cell temperature [C]"
    rows = np.column_stack([solution[name].entries for name in names]) * [1, -1, 1, 1]
    # A step's first row has the time of the row before it, and no current has flowed between them.
    return rows[np.diff(rows[:, 0], prepend=-1) > 1e-3]


def drive() -> list:
    """Return the bundled US06 log's current, scaled to this cell, as a step for each second."""
    amperes = np.loadtxt(HERE / "simulated_us06.bdf.csv", delimiter=",", skiprows=1, usecols=1)[1:2401]
    return [pybamm.step.current(x, duration=1) for x in np.r_[np.zeros(10), (-2.5 * amperes * 4).round() / 4].tolist()]


def write(name: str, rows: np.ndarray, heading: str, scales: list[float], formats: list[str], seed: int) -> None:
    noisy = rows + np.random.default_rng(seed).normal(0, [0, *NOISE], rows.shape)
    np.savetxt(HERE / "tutorial" / name, noisy * scales, fmt=formats, delimiter=",", header=heading, comments="")
    print(name)


def main() -> None:
    cycler = "Test_Time(s),Current(A),Voltage(V),Aux_Temperature_1(C)", [1, 1, 1, 1], ["%.1f", "%.3f", "%.4f", "%.1f"]
    bms = "uptime_ms,current_mA,cell_mV,temp_C", [1e3, -1e3, 1e3, 1], ["%.0f", "%.0f", "%.0f", "%.1f"]
    write("simulated_c20.csv", play(SLOW, 120, 1.0, 25), *cycler, seed=0)
    write("simulated_pulses.csv", play(PULSES, 2, 0.97, 25), *cycler, seed=1)
    write("simulated_bms.csv", play(drive(), 1, 0.85, 25), *bms, seed=2)


if __name__ == "__main__":
    main()
