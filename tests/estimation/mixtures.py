"""Random lives for a simulated cell: loads, gaps and stops, seen through a random mixture of sensor faults."""

import numpy as np

from tests.estimation.bench import HOUR, Bench

_LOWEST, _HIGHEST = 0.15, 0.92
_FAULT_CHANCE = 0.2


def _live(b, random, spells):
    dt = random.choice([1, 2, 5, 10])
    for _ in range(spells):
        soc, seconds = b.socs[-1], dt * random.integers(100, 400)
        rate = (random.uniform(_LOWEST, _HIGHEST) - soc) * HOUR / seconds
        rate = float(np.clip(rate, -1.2, 0.5))
        spell = random.choice(["rest", "steady", "drive", "drive", "dropout", "stop"])
        if spell == "rest":
            b.hold(0, seconds, dt)
        elif spell == "steady":
            b.hold(rate * random.uniform(0.1, 1), seconds, dt)
        elif spell == "stop":
            moved = (random.uniform(_LOWEST, _HIGHEST) - soc) * random.choice([0, 0, 0.1, 1])
            b.park(random.uniform(4, 60), moved, random.uniform(5, 35), new_clock=random.random() < 0.5)
            b.epoch = b.epoch and f"boot {len(b.samples)}"
            b.hold(0, 10 * dt, dt)
        else:
            swings = random.normal(0, random.uniform(0.1, 0.5), 50)
            rates, first = np.minimum(rate + swings - swings.mean(), 0.9), len(b.samples)
            b.hold(lambda t, rates=rates: rates[int(t // 10) % 50], seconds, dt)
            if spell == "dropout":
                lost = slice(first + 10, first + random.integers(15, seconds // dt - 10))
                del b.samples[lost], b.socs[lost]


def _a_while(b, random):
    first = random.integers(len(b.samples))
    return slice(first, first + random.integers(20, 300))


def _late(b, key, samples):
    values = [sample[key] for sample in b.samples]
    for k, sample in enumerate(b.samples):
        earlier = max(k - samples, 0)
        if abs(sample["time_s"] - b.samples[earlier]["time_s"]) <= 3:
            sample[key] = values[earlier]


def _held(b, rows, period):
    samples = b.samples[rows]
    for k, sample in enumerate(samples):
        sample["voltage_v"] = samples[k - k % period]["voltage_v"]


def _faults(b, random):
    """In the order in which a signal meets them."""
    one_c, size, sign = b.one_c, random.uniform(0.3, 1), random.choice([-1, 1])
    rail, default_v = one_c * random.uniform(0.7, 1.5), random.choice([3.0, 3.3, 3.6])

    def current(change, rows=slice(None)):
        return lambda: b.alter("current_a", lambda i, _: float(change(i)), rows)

    def voltage(change, rows=slice(None)):
        return lambda: b.alter("voltage_v", lambda v, _: change(v), rows)

    return {
        "ripple": current(lambda i: i * (1 + 0.6 * size * np.cos(random.uniform(0, 2 * np.pi)))),
        "gain": current(lambda i: i * (1 + 0.03 * size * sign)),
        "offset": current(lambda i: i + one_c / 40 * size * sign),
        "current noise": current(lambda i: i + random.normal(0, one_c / 100 * size)),
        "dead band": current(lambda i: i * (abs(i) > one_c / 80 * size)),
        "saturation": current(lambda i: np.clip(i, -rail, rail)),
        "coarse current": current(lambda i: one_c / 100 * round(100 * i / one_c)),
        "dead shunt": current(lambda i: 0, _a_while(b, random)),
        "voltmeter offset": voltage(lambda v: v + 0.012 * size * sign),
        "voltage noise": voltage(lambda v: v + random.normal(0, 0.004 * size)),
        "coarse voltage": voltage(lambda v: round(v, 2)),
        "delay": lambda: _late(b, "voltage_v", 1),
        "read in turn": lambda: _held(b, slice(None), random.integers(2, 8)),
        "stuck": lambda: _held(b, _a_while(b, random), 10**6),
        "spikes": voltage(lambda v: v + (random.random() < 0.01) * random.normal(0, 0.3)),
        "default at boot": voltage(lambda v: default_v, slice(0, random.integers(1, 4))),
        "missing voltages": voltage(lambda v: None if random.random() < 0.7 else v),
        "no thermometer": lambda: b.alter("temperature_c", lambda c, _: None, _a_while(b, random)),
    }


def life(cell, seed, spells=6):
    """Return the run, and the names of its faults."""
    random = np.random.default_rng(seed)
    b = Bench(cell, random.uniform(_LOWEST, _HIGHEST), 1.0, seed)
    _live(b, random, spells)
    joined = random.integers(len(b.samples) // 3) * (random.random() < 0.4)
    del b.samples[:joined], b.socs[:joined]
    faults = {name: fault for name, fault in _faults(b, random).items() if random.random() < _FAULT_CHANCE}
    for fault in faults.values():
        fault()
    return b.run(soc=float(np.clip(b.socs[0], 0, 1)) if random.random() < 0.4 else None), list(faults)
