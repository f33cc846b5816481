"""Simulated strings that report only their sum and extremes, beside the same strings with every cell."""

import numpy as np
import pytest

from p2d_bms import Estimator, SampleRefused, Stepper, load_cell
from tests.estimation.packs import Pack, cut_down
from tests.support import ROOT, Daemon, cli, read_table

PACKS = ROOT / "tests/inputs/packs"
EXTREMES = {"cell_voltage_min_v": 3.70, "cell_voltage_max_v": 3.80}


def columns(estimates, *keys):
    return np.array([[getattr(estimate, key) for estimate in estimates] for key in keys])


@pytest.mark.parametrize("name", ["lg-m50", "lfp"])
def test_the_extremes_give_the_soc_and_limits_of_every_cell(name):
    cell = load_cell(name)
    samples = list(Pack(cell, 8, seed=3, lower={2: 0.07, 5: -0.05}, resistance_spread=0.0).day())
    every, summed = Estimator(cell), Estimator(cell, series=8)
    keys = "soc", "voltage_v", "energy_wh", "charge_limit_a", "discharge_limit_a", "charge_limit_w"
    theirs = columns([every.step(**sample) for sample in samples], *keys)
    ours = columns([summed.step(**cut_down(sample)) for sample in samples], *keys)
    assert np.sqrt(np.mean((ours[0] - theirs[0]) ** 2)) < 0.01
    assert np.median(ours[1:3] / theirs[1:3], axis=1) == pytest.approx(1, abs=0.01)
    # Where LFP's charge limit falls to zero, within 1 % of SOC, only the difference can be small.
    is_usable = theirs[3] > cell.capacity_ah / 5
    assert (ours[3:] <= 1.05 * theirs[3:])[:, is_usable].all()
    assert (ours[3] - theirs[3])[~is_usable].max(initial=0) < cell.capacity_ah / 10
    assert (np.median(ours[3:] / (theirs[3:] + 1e-12), axis=1) >= 0.9).all()
    assert summed.latest.imbalance == pytest.approx(every.latest.imbalance, abs=0.03)
    assert summed.latest.cells is None


def test_the_sum_alone_allows_for_an_imbalance(m50):
    volts = Stepper(m50, 0.9).step(0, 1).voltage_v
    one = Estimator(m50).step(0, 0, volts)
    unseen, balanced = (Estimator(m50, series=10, **x).step(0, 0, 10 * volts) for x in ({}, {"imbalance": 0}))
    assert (unseen.soc, unseen.voltage_v, unseen.energy_wh) == pytest.approx(
        (one.soc, 10 * one.voltage_v, 10 * one.energy_wh)
    )
    assert (balanced.charge_limit_a, balanced.charge_limit_w) == pytest.approx(
        (one.charge_limit_a, 10 * one.charge_limit_w)
    )
    fuller = Estimator(m50).step(0, 0, Stepper(m50, 0.94).step(0, 1).voltage_v)
    assert 0 < unseen.charge_limit_a < fuller.charge_limit_a < one.charge_limit_a


def test_extremes_may_begin_late_and_come_in_turn(m50):
    late, prompt = Estimator(m50, series=10), Estimator(m50, series=10)
    for time_s in range(60):
        key = list(EXTREMES)[time_s % 2]
        ours = late.step(time_s, 0, 37.5, **({key: EXTREMES[key]} if time_s > 20 else {}))
        theirs = prompt.step(time_s, 0, 37.5, **EXTREMES)
        assert ours.flags == []
    keys = "soc", "cell_soc_min", "cell_soc_max"
    assert columns([ours], *keys) == pytest.approx(columns([theirs], *keys), abs=0.005)
    assert ours.charge_limit_a == pytest.approx(theirs.charge_limit_a, rel=0.03)


@pytest.mark.parametrize("volts", [{"voltage_v": 37.5}, {"cell_voltages_v": [3.75] * 10}])
def test_the_limits_heed_the_coldest_and_the_hottest_cell(m50, volts):
    def with_temperatures(lowest_c, highest_c):
        estimator = Estimator(m50, series=10, imbalance=0)
        estimator.step(0, 0, **volts, cell_temperature_min_c=lowest_c, cell_temperature_max_c=highest_c)
        return estimator.step(2, 0, **volts)

    cold, hot, both = with_temperatures(5, 5), with_temperatures(59.5, 59.5), with_temperatures(5, 59.5)
    assert (both.temperature_c, both.temperature_max_c) == pytest.approx((32.25, 59.5), abs=0.1)
    assert both.charge_limit_a <= 1.02 * min(cold.charge_limit_a, hot.charge_limit_a)
    assert both.discharge_limit_a <= hot.discharge_limit_a < cold.discharge_limit_a
    assert with_temperatures(-25, 65).flags == ["temperature_low", "temperature_high"]
    assert with_temperatures(20, 255).temperature_max_c == pytest.approx(20, abs=0.1)


def test_what_contradicts_the_string_is_refused_or_flagged(m50):
    with pytest.raises(SampleRefused, match="series"):
        Estimator(m50).step(0, 0, 37.5, **EXTREMES)
    with pytest.raises(SampleRefused, match="10 cells, not 4"):
        Estimator(m50, series=10).step(0, 0, cell_voltages_v=[3.7] * 4)
    events = dict(Estimator(m50, series=4).step(0, 0, 37.5, **EXTREMES).events)
    assert "`series`" in events["voltage_implausible"]
    events = dict(Estimator(m50, series=10).step(0, 0, 37.5, cell_voltage_min_v=3.7, cell_voltage_max_v=4.21).events)
    assert events["voltage_high"].endswith("(the highest cell)")


def test_a_checkpoint_keeps_the_bounds_and_a_single_cells_becomes_the_mean(m50, tmp_path):
    single, summed = Estimator(m50), Estimator(m50, series=10)
    before = single.step(0, 0, 3.75)
    single.save(tmp_path)
    summed.restore(tmp_path)
    assert summed.step(1, 0, 37.5, **EXTREMES).cell_soc_mean == pytest.approx(before.soc, abs=1e-3)
    summed.save(tmp_path)
    (again := Estimator(m50)).restore(tmp_path)
    assert again.step(2, -5, 36.9) == summed.step(2, -5, 36.9)


def test_a_daemon_takes_the_series_from_its_option_an_id_or_a_sample(m50, tmp_path):
    (tmp_path / "daemon.toml").write_text("[ids.long]\nseries = 20\n[ids.plain]\nseries = 1\n")
    expected = Estimator(m50, series=10).step(0, 0, 37.5, **EXTREMES)
    with Daemon("--series", 10, "--config", tmp_path / "daemon.toml") as daemon:
        for own in (
            {"id": "a"},
            {"id": "long", "voltage_v": 75.0},
            {"id": "b", "voltage_v": 3.75, "series": 1},
            {"id": "plain", "series": 10},
        ):
            answer = daemon.step(**{"time_s": 0, "current_a": 0, "voltage_v": 37.5} | EXTREMES | own)
            assert (answer["soc"], answer["charge_limit_a"]) == pytest.approx((expected.soc, expected.charge_limit_a))


def test_a_replay_offers_no_charge_while_the_highest_cell_is_over_its_cut_off(tmp_path):
    cli(
        "replay",
        PACKS / "min_max_runner.csv",
        "--cell=lfp",
        "--series=16",
        "--parallel=40",
        "--out",
        tmp_path / "out.csv",
    )
    highest_v = np.loadtxt(PACKS / "min_max_runner.csv", skiprows=1, delimiter=",")[:, 4]
    over = [row for row, volts in zip(read_table(tmp_path / "out.csv"), highest_v, strict=True) if volts > 3.65]
    assert over
    assert all("voltage_high" in row["flags"] and 40 * float(row["charge_limit_a"]) < 1 for row in over)
