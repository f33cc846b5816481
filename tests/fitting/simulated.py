"""Simulated logs of a known cell for `fit`, and a charger that relies on the result. The benchmarks use them too."""

import numpy as np

from p2d_bms import Estimator, Stepper

COOLING = 15.0


def measure(cell, rates, dt, ambient_c=25.0, soc=1.0):
    """Simulate time, current, voltage, temperature and ambient, from rest until the rates end or the cut-off."""
    plant, rows = Stepper(cell, soc, ambient_c=ambient_c, heat_transfer=COOLING), []
    for k, rate in enumerate(np.r_[0, 0, rates]):
        out = plant.step(rate * cell.capacity_ah, dt)
        if k > 1 and not (0 < out.soc < 1.001 and cell.voltage_min_v < out.voltage_v < cell.voltage_max_v + 0.15):
            break
        rows.append((k * dt, rate * cell.capacity_ah, out.voltage_v, out.temperature_c, ambient_c))
    return np.array(rows)


def slow_discharge(cell):
    return measure(cell, np.full(1500, -0.05), 60)


def drive_cycle(cell, seed, **options):
    rates = np.repeat(np.random.default_rng(seed).normal(-0.6, 0.8, 900).clip(-3, 1), 5)
    return measure(cell, np.r_[np.full(150, -1.0), rates], 2, **options)


def write(folder, **logs):
    """Write each log as a file, and return the paths."""
    headings = ["time_s", "current_a", "voltage_v", "temp_c", "ambient_c"]
    for name, rows in logs.items():
        np.savetxt(folder / name, rows, delimiter=",", header=",".join(headings[: rows.shape[1]]), comments="")
    return [folder / name for name in logs]


def charge(real, assumed, ambient_c):
    """Minutes from 10 to 80 % at the published limit, and the lowest true anode potential in mV."""
    plant = Stepper(real, soc=0.1, ambient_c=ambient_c, heat_transfer=COOLING)
    estimator = Estimator(assumed, ambient_c=ambient_c, heat_transfer=COOLING if assumed is real else None)
    amps, lowest = 0.0, np.inf
    for step in range(7200):
        out = plant.step(amps, 3.0)
        lowest = min(lowest, out.anode_potential_v)
        if out.soc >= 0.8:
            break
        amps = estimator.step(3.0 * step, amps, out.voltage_v, out.temperature_c).charge_limit_a * (step > 3)
    return step / 20, 1e3 * lowest
