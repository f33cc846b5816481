"""A simulated vehicle: a string of unlike cells that commutes, charges in the evening and stands at night."""

from dataclasses import dataclass, field

import numpy as np

from p2d_bms import Stepper
from p2d_bms.model.equilibrium import typical_resistance

DAY_S = 86400.0


def cut_down(sample):
    """The sample of a BMS that reports only the sum and the extremes."""
    volts, celsius = sample["cell_voltages_v"], sample["cell_temperatures_c"]
    extremes = {"cell_voltage_min_v": min(volts), "cell_voltage_max_v": max(volts)}
    extremes |= {"cell_temperature_min_c": min(celsius), "cell_temperature_max_c": max(celsius)}
    return {"time_s": sample["time_s"], "current_a": sample["current_a"], "voltage_v": sum(volts), **extremes}


@dataclass
class Pack:
    """Faults and differences are given by cell. A smaller cell is the same one under more current."""

    cell: object
    cells: int
    seed: int = 0
    step_s: float = 30.0
    parked_step_s: float | None = 1200.0  # None where a parked vehicle sends nothing
    soh: float = 1.0
    leaks: dict = field(default_factory=dict)  # C-rates
    resistances: dict = field(default_factory=dict)  # factors
    capacities: dict = field(default_factory=dict)
    lower: dict = field(default_factory=dict)  # in SOC
    colder: dict = field(default_factory=dict)  # kelvin
    bled: dict = field(default_factory=dict)  # C-rates, which the BMS reports
    faults_from_s: float = 0.0
    resistance_spread: float = 0.1

    def __post_init__(self):
        self.random, self.time_s = np.random.default_rng(self.seed), 0.0
        spread = self.random.normal(size=(4, self.cells))
        self._sizes = self.soh * (1 + 0.02 * spread[0]) * self._each(self.capacities, 1)
        self._resistances, self._offsets_v = 1 + self.resistance_spread * spread[1], 0.001 * spread[2]
        socs = 0.8 + 0.005 * spread[3] - self._each(self.lower, 0)
        around = zip(socs, 25 - self._each(self.colder, 0), strict=True)
        self._models = [Stepper(self.cell, soc, ambient_c=celsius, heat_transfer=30) for soc, celsius in around]
        self._ohms, self.socs = typical_resistance(self.cell), socs

    def _each(self, given, otherwise):
        return np.array([given.get(k, otherwise) for k in range(self.cells)], float)

    def _step(self, rate, dt):
        amperes, is_faulty = self.cell.capacity_ah, self.time_s >= self.faults_from_s
        bled_a = self._each(self.bled, 0) * amperes
        currents = ((rate - self._each(self.leaks, 0) * is_faulty) * amperes - bled_a) / self._sizes
        outputs = [model.step(current, dt) for model, current in zip(self._models, currents.tolist(), strict=True)]
        volts, self.socs, celsius = np.array([x[:3] for x in outputs]).T
        extra = self._resistances * self._each(self.resistances if is_faulty else {}, 1) - 1
        volts += extra * self._ohms * currents + self._offsets_v + 0.001 * self.random.normal(size=self.cells)
        self.time_s += dt
        sample = {"time_s": self.time_s, "current_a": rate * amperes, "cell_voltages_v": volts.round(3).tolist()}
        sample["cell_temperatures_c"] = celsius.round(1).tolist()
        return sample | ({"cell_balancing_a": bled_a.tolist()} if self.bled else {})

    def _park(self, until_s):
        while (left_s := until_s - self.time_s) > 1:
            yield self._step(0.0, min(self.parked_step_s or left_s, left_s))

    def _drive(self, depth):
        end = max(self.socs.min() - depth, 0.1)
        while self.socs.min() > end:
            yield self._step(round(self.random.uniform(-0.9, 0.25), 3), self.step_s)

    def day(self):
        """Samples, as the keywords of `Estimator.step`."""
        midnight_s = round(self.time_s / DAY_S) * DAY_S
        yield self._step(0.0, self.step_s * bool(midnight_s))
        for hour in (5, 10):
            yield from self._drive(self.random.uniform(0.2, 0.4))
            yield from self._park(midnight_s + 3600 * hour)
        full = 1.0 if self.cell.voltage_max_v < 4 else self.random.uniform(0.85, 0.95)  # LFP is charged full
        while self.socs.max() < full - 0.005:
            yield self._step(0.4 if self.socs.max() < 0.9 else 0.15, 2 * self.step_s)
        yield from self._park(midnight_s + DAY_S - 1)

    def days(self, count):
        return (sample for _ in range(count) for sample in self.day())
