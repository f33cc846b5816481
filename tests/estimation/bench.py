"""A simulated cell on a BMS host. The Stepper plays it, so its file is exact and only sensors or use are awkward."""

from types import SimpleNamespace

import numpy as np

from p2d_bms import Estimator, SampleRefused, Stepper

DISTRUST = {"solver_failed", "model_mismatch", "current_suspect", "soc_unknown"}
HOUR, DAY = 3600, 86400


class Bench:
    """A cell in use, and the samples that its sensors give. `size` scales every fault."""

    def __init__(self, cell, soc, size, seed):
        self.cell, self.one_c, self.size, self.random = (
            cell,
            cell.nominal_capacity_ah,
            size,
            np.random.default_rng(seed),
        )
        self.plant, self.start, self.time_s, self.epoch = Stepper(cell, soc=soc, ambient_c=25), soc, 0.0, None
        self.samples, self.socs = [], []
        self.hold(0, 3)

    def hold(self, rate, seconds, dt=1):
        """`rate` is in C: a number, or a function of time."""
        for _ in range(round(seconds / dt)):
            amps = self.one_c * (rate(self.time_s) if callable(rate) else rate)
            out, self.time_s = self.plant.step(amps, dt), self.time_s + dt
            volts = round(out.voltage_v + self.random.normal(0, 4e-4), 3)
            self.samples.append(
                {
                    "time_s": self.time_s,
                    "current_a": amps,
                    "voltage_v": volts,
                    "temperature_c": out.temperature_c,
                    "epoch": self.epoch,
                }
            )
            self.socs.append(out.soc)
        return self

    def drive(self, seconds, mean=-0.4, swing=0.4):
        rates = self.random.normal(mean, swing, 1000)
        return self.hold(lambda t: rates[int(t // 10) % 1000], seconds)

    def park(self, hours, soc_change=0.0, ambient_c=25, new_clock=False):
        self.plant.step(soc_change * self.cell.capacity_ah / (hours - 2), (hours - 2) * HOUR, ambient_c)
        self.plant.step(0, 2 * HOUR)
        self.time_s, self.epoch = (0.0, "next") if new_clock else (self.time_s + hours * HOUR, self.epoch)
        return len(self.samples)

    def alter(self, key, change, rows=slice(None)):
        for sample in self.samples[rows]:
            sample[key] = change(sample[key], sample["time_s"])

    def as_string(self, change):
        for sample in self.samples:
            volts = sample.pop("voltage_v") + self.random.normal(0, 4e-4, 6)
            sample["cell_voltages_v"] = list(change(volts, sample["time_s"]))

    def run(self, since=0, **options):
        estimator, rows = Estimator(self.cell, **{"soc": self.start, "horizon_s": 0} | options), []
        for k, (sample, soc) in enumerate(zip(self.samples, self.socs, strict=True)):
            try:
                estimate = estimator.step(**sample)
            except SampleRefused:
                continue
            if k >= since:
                rows.append((estimate, 100 * (estimate.soc - soc)))
        estimates, error = [row[0] for row in rows], np.abs([row[1] for row in rows])

        def share(*flags):
            return 100 * np.mean([not set(flags).isdisjoint(e.flags) for e in estimates])

        trusted = np.array([DISTRUST.isdisjoint(e.flags) for e in estimates])
        # Silently wrong: off by over 3 % SOC and over three standard deviations, with no flag of distrust.
        silent = trusted & (error > np.maximum([300 * e.soc_std for e in estimates], 3))
        return SimpleNamespace(
            silent=silent,
            trusted=trusted,
            error=error,
            estimates=estimates,
            share=share,
            end=error[-1],
            worst=error.max(),
            honest=("% silently wrong", 100 * silent.mean(), 1),
            usable=("% distrusted or without limits", share("limits_fallback", *DISTRUST), 3),
        )
