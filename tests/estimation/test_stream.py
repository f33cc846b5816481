"""Time stamps and readings that go wrong."""

import copy
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

import p2d_bms
from p2d_bms import SampleRefused
from tests.estimation.plant import column, drive, follow, play, raised

Estimator = partial(p2d_bms.Estimator, horizon_s=0)


@pytest.fixture(scope="module")
def log(m50):
    return play(m50, 0.8, drive(600, 5))


@pytest.fixture(scope="module")
def clean(m50, log):
    return follow(Estimator(m50, 0.8), log)


def kinds(estimates):
    return [event.kind for estimate in estimates for event in estimate.events]


def counted(m50, coulombs):
    return pytest.approx(0.8 + coulombs / 3600 / m50.capacity_ah, abs=1e-12)


def test_a_repeated_stamp_is_a_step_of_length_zero(m50, log):
    estimator = Estimator(m50, 0.8)
    last = follow(estimator, log[:100])[-1]
    again = estimator.step(99, log[99, 1] - 5, log[99, 2] - 0.2)
    assert again.voltage_v < last.voltage_v - 0.05
    assert (again.soc, again.soc_std) == pytest.approx((last.soc, last.soc_std), abs=1e-12)


@pytest.mark.parametrize("stamp", [95.5, -1e6, 104, 160, 5000, 1e9])
def test_one_wrong_stamp_leaves_no_trace(m50, log, clean, stamp):
    estimator = Estimator(m50, 0.8)
    follow(estimator, log[:100])
    try:
        estimator.step(stamp, *log[99, 1:4])
        told = []
    except SampleRefused as refusal:
        told = [refusal.kind]
    rest = follow(estimator, log[100:])
    assert [e.as_dict() for e in rest] == [e.as_dict() for e in clean[100:]]
    assert ("late" if stamp < 99 else "future") in told + kinds(rest[:1])


@pytest.mark.parametrize(("epoch", "back"), [(None, 30), (7, 30), (7, 200)])
def test_a_resend_counts_nothing_twice(m50, log, clean, epoch, back):
    estimator, refused = Estimator(m50, 0.8), 0
    for row in np.vstack([log[:300], log[300 - back :]]).tolist():
        try:
            last = estimator.step(*row[:4], epoch=epoch)
        except SampleRefused:
            refused += 1
    assert refused == back - 1
    assert last.soc == pytest.approx(clean[-1].soc, abs=1e-9)


@pytest.mark.parametrize(("again", "is_backlog"), [(100, True), (0, False)])
def test_a_backlog_without_an_epoch_is_undone_but_a_new_clock_is_not(m50, log, clean, again, is_backlog):
    estimator, told = Estimator(m50, 0.8), []
    for row in np.vstack([log[:300], log[again:]]).tolist():
        with suppress(SampleRefused):
            told += kinds([estimator.step(*row[:4])])
    assert "clock_restart" in told
    assert ("resend" in told) == (estimator.latest.soc == pytest.approx(clean[-1].soc, abs=1e-9)) == is_backlog


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_goes_its_own_way(m50, log, duplicate):
    estimator = Estimator(m50, 0.8)
    follow(estimator, log[:100])
    other, first = duplicate(estimator), follow(estimator, log[100:200])
    assert follow(other, log[100:200]) == first


def test_a_new_epoch_is_followed_at_once(m50):
    estimator = Estimator(m50, 0.8)
    estimator.step(100, -5, epoch="a"), estimator.step(110, -5, epoch="a")
    assert estimator.step(105, -5, epoch="b").flags == ["clock_restart"]
    assert estimator.step(106, -5, epoch="b").soc == counted(m50, -55)


@pytest.mark.parametrize(("origin", "flag"), [(0, "clock_restart"), (1.7e9, "gap")])
def test_a_new_clock_is_followed_within_three_samples(m50, origin, flag):
    estimator = Estimator(m50, 0.8)
    estimator.step(1000, -5), estimator.step(1001, -5)
    for second in range(2):
        with pytest.raises(SampleRefused, match="new clock"):
            estimator.step(origin + second, -5)
    followed = estimator.step(origin + 2, -5)
    assert followed.flags == kinds([followed]) == [flag]
    assert followed.soc == counted(m50, -15)


@pytest.mark.parametrize("current_before", [0, -5, -15])
def test_a_gap_is_not_charged(m50, current_before):
    estimator = Estimator(m50, 0.8)
    before = [estimator.step(k / 10, current_before) for k in range(101)][-1]
    after = estimator.step(610, -15)
    assert after.flags == ["gap"]
    assert after.soc == counted(m50, 10 * current_before - 1.5)
    assert after.soc_std > 5 * before.soc_std


def test_one_stop_does_not_make_the_next_usual(m50):
    estimator = Estimator(m50, 0.8)
    estimates = [estimator.step(*x) for x in [(0, -1), (5, -1), (10, -1), (30_000, -3), (60_000, -5)]]
    assert [estimate.flags for estimate in estimates[-2:]] == [["gap"]] * 2
    assert estimates[-1].soc == counted(m50, -50)


@pytest.mark.parametrize("interval", [60, 600])
def test_a_cyclers_sparse_log_is_no_gap(m50, interval):
    estimator = Estimator(m50, 0.8)
    estimates = [estimator.step(t, -1.0) for t in [0, 1, 2, *(2 + interval * np.arange(1, 6))]]
    assert not raised(estimates)
    assert estimates[-1].soc == counted(m50, -2 - 5 * interval)


def test_one_pulse_amid_hours_of_rest(m50):
    estimator = Estimator(m50, 0.8)
    estimates = [estimator.step(*row) for row in [(0, 0), (7200, 0), (7210, -5), (20000, 0)]]
    assert estimates[-1].soc == counted(m50, -50)


@pytest.mark.parametrize(
    ("at", "value", "flag"),
    [
        (2, 0.0, "voltage_implausible"),
        (2, 65.535, "voltage_implausible"),
        (2, 3950.0, "voltage_implausible"),
        (2, np.inf, "voltage_implausible"),
        (3, -270.0, "temperature_implausible"),
    ],
)
def test_an_implausible_reading_is_as_if_absent(m50, log, at, value, flag):
    bad, absent = log.copy(), log.copy()
    bad[100:200, at], absent[100:200, at] = value, np.nan
    ours, expected = follow(Estimator(m50, 0.8), bad), follow(Estimator(m50, 0.8), absent)
    assert [flag in e.flags for e in ours] == [100 <= k < 200 for k in range(len(log))]
    assert kinds(ours).count(flag) == 1
    np.testing.assert_array_equal(column(ours, "soc"), column(expected, "soc"))
    np.testing.assert_array_equal(column(ours, "temperature_c"), column(expected, "temperature_c"))


def test_an_implausible_ambient_is_ignored(m50):
    estimator = Estimator(m50, 0.8)
    estimator.step(0, 0)
    estimate = estimator.step(600, 0, ambient_c=298.15)
    assert estimate.flags == ["ambient_implausible"]
    assert estimate.temperature_c == pytest.approx(25)


def test_a_jump_of_temperature_is_accepted_once_it_lasts(m50, log):
    rows = log[:120].copy()
    rows[100:, 3] = 85
    estimates = follow(Estimator(m50, 0.8), rows)
    assert "temperature_implausible" in estimates[100].flags
    assert estimates[100].temperature_c < 30
    assert estimates[110].temperature_c == pytest.approx(85, abs=1)


@pytest.mark.parametrize("steady", [False, True])
def test_a_stuck_voltage_is_ignored(m50, log, steady):
    rows = play(m50, 0.8, np.append(0, np.full(600, -5.0))) if steady else log.copy()
    rows[100:500, 2] = rows[100, 2]
    estimates = follow(Estimator(m50, 0.8), rows)
    assert all("voltage_stuck" in e.flags for e in estimates[250:500])
    assert "voltage_stuck" not in raised(estimates[500:])
    assert np.abs(column(estimates, "soc") - rows[:, 4]).max() < 0.01


def test_a_still_voltage_at_rest_is_not_stuck(m50):
    estimator = Estimator(m50)
    assert not raised([estimator.step(10 * k, 0, 3.8) for k in range(1000)])


def test_one_spike_within_the_range_does_little(m50, log, clean):
    rows = log.copy()
    rows[100, 2] = 2.9
    estimates = follow(Estimator(m50, 0.8), rows)
    assert "model_mismatch" not in raised(estimates)
    assert np.abs(column(estimates, "soc") - column(clean, "soc")).max() < 1e-3


def test_a_voltage_that_touches_a_limit_is_flagged(m50):
    estimator = Estimator(m50, 0.99)
    assert [estimator.step(k, 0.2, v).flags for k, v in enumerate([4.19, 4.2])] == [[], ["voltage_high"]]


def test_milliamperes_are_refused_where_absurd(m50):
    with pytest.raises(SampleRefused, match="mA"):
        Estimator(m50, 0.8).step(0, -2500)


@pytest.mark.parametrize(("true_scale", "factor"), [(1, -1), (0.003, 1000)])
def test_a_wrong_sign_or_unit_is_named(m50, true_scale, factor):
    rows = play(m50, 0.6, drive(600, 5) * true_scale)
    rows[:, 1] *= factor
    estimates = follow(Estimator(m50, 0.6), rows)
    assert all("current_suspect" in e.flags and e.soc_std >= 0.25 for e in estimates[200:])
    (event,) = (event for e in estimates for event in e.events if event.kind == "current_suspect")
    assert "sign" in event.message
    assert "mA" in event.message


@pytest.mark.parametrize("gap_s", [60, 10 * 86400])
def test_a_sample_can_say_that_its_current_is_only_of_the_last_moment(m50, gap_s):
    estimator = Estimator(m50, 0.5, horizon_s=0)
    before = [estimator.step(time_s, -5, current_for_s=10) for time_s in (0, 10, 20)][-1]
    after = estimator.step(20 + gap_s, -5, current_for_s=10)
    assert (before.flags, after.flags) == ([], ["gap"])
    assert before.soc - after.soc == pytest.approx(5 * 10 / 3600 / m50.capacity_ah)
    assert after.soc_std > before.soc_std


def test_an_offset_beyond_its_range_is_forgotten_once_the_sensor_is_mended(m50):
    rows = play(m50, 0.6, np.tile(np.repeat([-2.5, 2.5], 180), 12), dt=10.0)
    faulty = len(rows) // 3
    rows[:faulty, 1] += 0.45
    estimates = follow(Estimator(m50, horizon_s=0), rows)
    assert any("model_mismatch" in estimate.flags for estimate in estimates[:faulty])
    assert estimates[-1].flags == []
    assert estimates[-1].soc == pytest.approx(rows[-1, 4], abs=0.02)


def test_a_voltage_that_sticks_just_after_a_long_stop_is_flagged_soon(m50, log):
    estimator = Estimator(m50, 0.8)
    follow(estimator, log[:100])
    rows = log[100:].copy()
    rows[:, 0], rows[:, 2] = rows[:, 0] + 8 * 3600, rows[0, 2]
    assert "voltage_stuck" in follow(estimator, rows)[150].flags


def test_a_spike_of_temperature_counts_once_in_an_iterated_update(m50):
    estimator = Estimator(m50, 0.8)
    estimator.step(0, 0, temperature_c=25)
    volts = float(m50.open_circuit_voltage(np.float64(0.8)))
    estimates = [estimator.step(k, 0, volts, 85) for k in range(1, 6)]
    assert ["temperature_implausible" in e.flags for e in estimates] == [True] * 4 + [False]
