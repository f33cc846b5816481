"""When the readings disagree, the estimate says which it follows, and its limits stay safe and usable."""

import numpy as np
import pytest

from p2d_bms import Estimator, load_cell
from tests.estimation.bench import Bench
from tests.estimation.plant import column, drive, follow, play, raised


@pytest.fixture(scope="module")
def lfp():
    return load_cell("lfp")


def test_a_saturated_sensor_is_named_and_its_charge_is_found(m50):
    bench = Bench(m50, 0.95, 1, 0).drive(2400, -0.8, 0.7)
    true_a = np.array([sample["current_a"] for sample in bench.samples])
    bench.alter("current_a", lambda i, t: max(i, -5.0))
    run = bench.run()
    held = np.array(["current_held" in e.flags for e in run.estimates])
    assert held[true_a < -5][-500:].all()
    assert not held[true_a > -4.9].any()
    assert run.trusted.all()
    assert run.end < 100 * np.maximum(-5 - true_a, 0).sum() / 3600 / m50.capacity_ah / 3


def test_a_sensor_that_dies_in_a_drive_is_suspect_until_it_reads_again(m50):
    bench = Bench(m50, 0.8, 1, 0).drive(1500, -0.5, 0.5)
    bench.alter("current_a", lambda i, t: 0.0, slice(500, 1000))
    run = bench.run()
    assert all("current_suspect" in e.flags for e in run.estimates[700:1000])
    assert "current_suspect" not in raised(run.estimates[1020:])
    assert not run.silent.any()


def test_ripple_is_named_and_teaches_no_resistance(m50):
    bench = Bench(m50, 0.9, 1, 0).hold(-0.5, 2000)
    bench.alter("current_a", lambda i, t: i * bench.random.uniform(0.3, 1.7))
    last = bench.run().estimates[-1]
    assert last.flags == ["current_noisy"]
    assert abs(last.resistance_growth) < 0.1


def test_a_loose_tap_is_named_with_its_cell(m50):
    bench = Bench(m50, 0.6, 1, 0).drive(400)
    bench.as_string(lambda v, t: v - 0.3 * (200 < t < 300) * np.eye(6)[4])
    run = bench.run()
    jumped = np.array([["voltage_jumped" in flags for flags in e.cells["flags"]] for e in run.estimates])
    assert jumped.sum(axis=0).tolist() == [0, 0, 0, 0, 99, 0]
    assert run.worst < 0.5


@pytest.mark.parametrize("default_v", [3.0, 3.6])
def test_a_default_voltage_at_boot_does_not_strand_a_resting_vehicle(lfp, default_v):
    bench = Bench(lfp, 0.5, 1, 0).hold(0, 20)
    bench.alter("voltage_v", lambda v, t: default_v, slice(0, 3))
    estimates = bench.run(soc=None, horizon_s=10).estimates
    assert "soc_revised" in estimates[5].flags
    assert estimates[-1].flags == []
    assert min(estimates[-1].discharge_limit_a, estimates[-1].charge_limit_a) > 0.2 * lfp.capacity_ah


def test_a_wide_uncertainty_on_a_plateau_leaves_a_discharge_limit(lfp):
    first = Estimator(lfp, limit_sigmas=6).step(0, 0, float(lfp.open_circuit_voltage(np.float64(0.45))))
    told = Estimator(lfp, first.soc, soc_std=first.soc_std, limit_sigmas=6).step(0, 0)
    assert first.discharge_limit_a > 2 * lfp.capacity_ah > 2 * told.discharge_limit_a  # the voltage says: not empty


@pytest.mark.parametrize("reading", [{"temperature_c": -10}, {"epoch": 2}], ids=["jumped", "silent after a reboot"])
def test_the_charge_limit_allows_for_a_cell_that_may_be_cold(m50, reading):
    estimator, volts = Estimator(m50, 0.5), float(m50.open_circuit_voltage(np.float64(0.5)))
    warm = [estimator.step(k, 0, volts, 25, epoch=1) for k in range(10)][-1]
    unsure = estimator.step(10, 0, volts, **reading)
    assert unsure.temperature_c == pytest.approx(25, abs=0.1)
    assert 0 < unsure.charge_limit_a < 0.5 * warm.charge_limit_a


def test_a_join_under_load_finds_the_gradients_too(m50):
    rows = play(m50, 0.95, drive(3000, 5, mean_rate=-0.7), ambient_c=0)[1800:]
    estimates = follow(Estimator(m50, ambient_c=0, horizon_s=0), rows)
    error = column(estimates, "soc") - rows[:, 4]
    assert (np.abs(error) < 3 * column(estimates, "soc_std")).all()
    assert np.abs(error[300:]).max() < 0.025
