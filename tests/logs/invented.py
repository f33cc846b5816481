"""Random simulated logs whose charge is known, in random layouts."""

import datetime
from typing import NamedTuple

import numpy as np

COUNTERS = (None, "net", "drawn", "step", "signed step", "pair", "step pair")


class Invented(NamedTuple):
    text: str
    rows: int
    net_ah: float  # the true charge; for a log without a counter, only that outside the holes
    passed_ah: float
    counter: str | None


def _scenario(random, counter):
    """Rows of time, current, step number and the charge since the row before."""
    dt, rows, time_s = random.choice([0.1, 1, 2, 10]), [], 0.0
    for step in range(random.integers(4, 12)):
        level = random.choice([0, -1, -1, 1]) * random.uniform(0.5, 3)
        # Without a counter, only a stop at which the current changes is sure to be a gap.
        if step > 1 and random.random() < 0.4 and abs(level - rows[-1][1]) > 0.5:
            gap_s = dt * random.uniform(200, 5000) + random.choice([20, 3600, 3e5])
            hidden = (
                random.choice([0, random.uniform(-1, 1)]) * min(gap_s, 1800) * (counter in ("net", "drawn", "pair"))
            )
            time_s += gap_s
        else:
            hidden = 0.0
        for k in range(random.integers(8, 60)):
            current = level * (1 + 0.02 * random.uniform(-1, 1))
            time_s += dt
            rows.append((time_s, current, step, current * dt + hidden * (k == 0)))
    time_s, current, step, charge = np.array(rows).T
    return time_s - time_s[0], current, step, np.append(0, charge[1:]) / 3600


def _counters(kind, step, charge):
    def by_step(values):
        return np.concatenate([np.cumsum(values[step == k]) for k in np.unique(step)])

    gains, losses = charge.clip(0), (-charge).clip(0)
    return {
        None: {},
        "net": {"Ah counter": np.cumsum(charge) + 1.5},
        "drawn": {"Consumed": 9 - np.cumsum(charge)},
        "step": {"Capacity": by_step(np.abs(charge))},
        "signed step": {"Q": by_step(charge)},
        "pair": {"Charge Capacity": np.cumsum(gains), "Discharge Capacity": np.cumsum(losses)},
        "step pair": {"Chg. Cap.": by_step(gains), "DChg. Cap.": by_step(losses)},
    }[kind]


def invent(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    counter, mark = pick(*COUNTERS), pick(".", ".", ",")
    time_s, current, step, charge = _scenario(random, counter)
    volts = 3.7 + 0.03 * current + 0.1 * np.cumsum(charge)

    def spelled(values, form=".10g"):
        return [format(x, form).replace(".", mark) for x in values]

    unit, scale = pick(("s", 1), ("ms", 1e3), ("min", 1 / 60), ("h", 1 / 3600))
    start = datetime.datetime(2025, 1, 20, 22, 30)
    dates = [f"{start + datetime.timedelta(seconds=t):%Y-%m-%d %H:%M:%S.%f}" for t in time_s]
    columns = [pick((pick("Time", "Test Time", "t"), unit, spelled(time_s * scale, ".15g")), ("Timestamp", "", dates))]
    for names, units, values in ((("Current", "I", "Battery Current"), "A", current), (("Voltage", "U"), "V", volts)):
        prefix = pick("", "m")
        columns.append((pick(*names), prefix + units, spelled(values * (1e3 if prefix else 1))))
    prefix = pick("", "m")
    for name, values in _counters(counter, step, charge).items():
        columns.append((name, prefix + "Ah", spelled(values * (1e3 if prefix else 1))))
    others = [("Step", "", step), ("Power", "W", current * volts), ("Heater Current", "A", step + 1)]
    columns += [(name, unit, spelled(values)) for name, unit, values in others if random.random() < 0.5]
    names, units, cells = zip(*(columns[k] for k in random.permutation(len(columns))), strict=True)

    form = pick("{} ({})", "{} [{}]", "{} / {}", None)
    header = (
        [names, units]
        if form is None
        else [[form.format(*x) if x[1] else x[0] for x in zip(names, units, strict=True)]]
    )
    rows, separator = list(zip(*cells, strict=True)), pick(";", "\t", "," if mark == "." else "|")
    preamble = pick([], ["Cell 7, test of current and time", ""], [f"Time{separator}Current", f"10{separator}2", ""])
    lines = preamble + [separator.join(row) for row in header + rows[:: pick(1, 1, 1, -1)]]
    return Invented(pick("\n", "\r\n").join([*lines, ""]), len(rows), charge.sum(), np.abs(charge).sum(), counter)
