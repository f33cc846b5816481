"""A cell on a BMS host: named situations, and random mixtures of their faults. benchmarks/field.py runs more."""

import numpy as np
import pytest

from p2d_bms import load_cell
from tests.estimation.bench import Bench
from tests.estimation.scenarios import scenario
from tests.estimation.situations import SITUATIONS, missed


@pytest.fixture(scope="module")
def cells(m50):
    return {"nmc": m50, "lfp": load_cell("lfp")}


@pytest.mark.parametrize("situation", SITUATIONS, ids=lambda situation: situation.__name__)
def test_a_situation_holds(cells, situation):
    assert missed(situation, cells) == []


def test_random_faults_are_seldom_silent_and_leave_the_estimate_usable(cells):
    drawn = {kind: [scenario(cell, seed) for seed in range(1000, 1020)] for kind, cell in cells.items()}
    runs = {kind: [each.run() for each in scenarios] for kind, scenarios in drawn.items()}
    both = list(zip(drawn["nmc"] + drawn["lfp"], runs["nmc"] + runs["lfp"], strict=True))
    assert np.concatenate([run.silent for _, run in both]).mean() < 0.001
    # A dead current sensor should be distrusted for as long as it lasts, which is up to 300 samples.
    assert max((~run.trusted).sum() for _, run in both) < 300
    assert np.concatenate([run.trusted for each, run in both if "dead shunt" not in each.faults]).mean() > 0.99
    for kind, most in (("nmc", 0.025), ("lfp", 0.06)):
        assert np.median([estimate.soc_std for run in runs[kind] for estimate in run.estimates]) < most


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("lfp", 101446), ("lfp", 101186), ("lfp", 100401), ("lfp", 100044), ("nmc", 101557)],
    ids=[
        "default voltage under load",
        "charge moved in a gap, on a plateau",
        "wrong from the first voltage",
        "dead current sensor",
        "both sensors frozen",
    ],
)
def test_the_uncertainty_stays_wide_where_the_filter_is_misled(cells, kind, seed):
    run = scenario(cells[kind], seed).run()
    assert run.error.max() > 8
    assert run.silent.sum() < 15


def test_the_polarisation_that_a_dropout_leaves_is_not_taken_for_soc(cells):
    assert scenario(cells["lfp"], 100789).run().worst < 8


@pytest.mark.parametrize("kind", ["nmc", "lfp"])
def test_a_round_first_voltage_does_not_widen_the_uncertainty(cells, kind):
    """Each start is read in steps of 10 mV, once as it is and once a microvolt higher, where no reading is round."""
    round_starts = 0
    for seed in range(40):
        bench = Bench(cells[kind], np.random.default_rng(seed).uniform(0.15, 0.92), 1, seed).drive(40)
        bench.alter("voltage_v", lambda v, t: round(v, 2))
        round_starts += round(100 * bench.samples[0]["voltage_v"]) % 5 == 0
        as_read = [estimate.soc_std for estimate in bench.run(soc=None).estimates]
        bench.alter("voltage_v", lambda v, t: v + 1e-6)
        assert as_read == pytest.approx([estimate.soc_std for estimate in bench.run(soc=None).estimates], rel=0.02)
    assert round_starts > 0


def test_a_rail_with_noise_on_it_is_still_found(m50):
    bench = Bench(m50, 0.95, 1, 0).drive(2400, -0.8, 0.7)
    bench.alter("current_a", lambda i, t: i if i > -5 else bench.random.normal(-5, 5 / 100))
    run = bench.run()
    assert run.share("current_held") > 20
    assert run.end < 2
    assert not run.silent.any()


@pytest.mark.parametrize("factor", [4, -1, 0], ids=["too large", "wrong sign", "dead"])
def test_the_estimate_recovers_under_load_once_the_current_sensor_is_mended(m50, factor):
    bench = Bench(m50, 0.85, 1, 0).drive(6000, -0.35, 0.4)
    bench.alter("current_a", lambda i, t: factor * i, slice(300, 2500))
    run = bench.run()
    assert not run.trusted[300:2500].all()
    assert run.trusted[-500:].all()
    assert run.end < 2
