"""Seeded random logs give back their charge, and damaged ones give a log or a message."""

import json
from functools import cache
from itertools import pairwise

import jax
import numpy as np
import pytest

from p2d_bms import InputError
from p2d_bms.estimation import timing
from p2d_bms.gaps import INTERVALS
from p2d_bms.logs.columns import spool
from tests.logs.invented import invent
from tests.logs.test_cases import FOLDER
from tests.logs.test_reader import FORMS, read


@cache
def ticker():
    import p2d_bms.backends.xla  # noqa: F401 - turns float64 on

    def step(old, sample):
        tick = timing.tick(old, timing.Stamp(sample[0], 0.0, sample[1], 0.0), sample[2], 3.0)
        return jax.tree.map(lambda x: x * 1.0, tick.clock), (tick.dt * sample[1] / 3600, tick.refusal)

    stamp = timing.Stamp(0.0, 0.0, 0.0, 0.0)
    return jax.jit(
        lambda x: jax.lax.scan(step, timing.Clock(0.0, 0.0, stamp, np.zeros(INTERVALS), 0.0, stamp, 0.0), x)[1]
    )


def counted_by_the_estimator(log):
    samples = np.array([(*sample[:2], sample.current_for_s) for sample in log.samples()], float)
    charges, refusals = ticker()(np.pad(samples, [(0, 2000 - len(samples)), (0, 0)], "edge"))
    assert not refusals.any()
    return charges.sum()


@pytest.mark.parametrize("seeds", [range(first, first + 50) for first in range(0, 300, 50)], ids=str)
def test_a_random_log_gives_back_its_charge(tmp_path, monkeypatch, seeds):
    for seed in seeds:
        monkeypatch.setattr(spool, "_CHUNK_VALUES", (1 << 16, 500)[seed % 2])
        made = invent(seed)
        log, near = read(tmp_path, made.text), pytest.approx(made.net_ah, abs=0.01 * made.passed_ah + 1e-12)
        assert (log.rows, log.summary["net_ah"]) == (made.rows, near), (seed, log.warnings)
        if made.counter and made.passed_ah:
            assert log.summary["counter_ah"] == near, seed
        whole, same = log.whole(), pytest.approx(log.summary["net_ah"], abs=1e-4 * made.passed_ah + 1e-12)
        assert whole.current_a[1:] @ np.diff(whole.time_s) / 3600 == same, seed
        assert counted_by_the_estimator(log) == same, seed


SPLINTERS = [*(bytes([x]) for x in b',;\t "\n\r\0.-:e/[(\xff'), b"1e308", b"-1e18", b"nan", b"inf", b"9" * 400, b"Time"]
SPLINTERS += [b"Current (A)", b"Ah", b"Cell 1 Voltage", b"0001-01-01 00:00:00", b"99:99", b" " * 3000, "²٣".encode()]


def damaged(random, content):
    for _ in range(random.integers(1, 6)):
        at, other = random.integers(min(len(content), random.choice([120, 10**6])) + 1, size=2)
        splinter = (SPLINTERS[random.integers(len(SPLINTERS))], content[other : other + 80], b"")[random.integers(3)]
        content = content[:at] + splinter + content[at + random.choice([0, 0, 1, 8, 200]) :]
    return content


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_log_gives_a_finite_result_or_a_message(tmp_path, seed):
    random, read_count = np.random.default_rng(seed), 0
    corpus = [x.encode() if isinstance(x, str) else x for x in FORMS.values()]
    corpus += [file.read_bytes() for file in sorted(FOLDER.iterdir()) if file.suffix in (".csv", ".mpt", ".dta")]
    for _ in range(150):
        try:
            log = read(tmp_path, damaged(random, corpus[random.integers(len(corpus))]))
        except InputError:
            continue
        read_count += 1
        json.dumps(log.summary, allow_nan=False)
        samples = list(log.samples())
        assert np.isfinite([sample[:2] for sample in samples]).all()
        assert all(a.time_s <= b.time_s for a, b in pairwise(samples))
    assert read_count > 30
