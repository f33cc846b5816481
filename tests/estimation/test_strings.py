import numpy as np
import pytest

from p2d_bms import Estimator, SampleRefused
from tests.estimation.plant import drive, follow, play

SOCS = (0.8, 0.7, 0.85, 0.8)


@pytest.fixture(scope="module")
def cells(m50):
    """As (cell, row, column). The last is cooled less."""
    return np.array([play(m50, soc, drive(1500, 5), heat_transfer=10 - 7 * (k == 3)) for k, soc in enumerate(SOCS)])


def follow_string(estimator, cells):
    return [
        estimator.step(*rows[0, :2], cell_voltages_v=rows[:, 2], cell_temperatures_c=rows[:, 3])
        for rows in cells.transpose(1, 0, 2)
    ]


def test_the_string_as_a_whole(m50, cells):
    last = follow_string(Estimator(m50, limit_period_s=100), cells)[-1]
    each, socs = last.cells, cells[:, -1, 4]
    np.testing.assert_allclose(each["soc"], socs, atol=0.008)
    assert (last.weakest_cell, last.hottest_cell) == (1, 3)
    assert last.imbalance == pytest.approx(0.15, abs=0.01)
    assert last.voltage_v == pytest.approx(cells[:, -1, 2].sum(), abs=0.01)
    assert last.soc == pytest.approx(socs[1] / (socs[1] + 1 - socs[2]), abs=0.01)
    assert last.capacity_ah == pytest.approx(0.85 * m50.capacity_ah, rel=0.01)
    assert last.charge_limit_a == each["charge_limit_a"][2] == min(each["charge_limit_a"])
    assert last.discharge_limit_a == min(each["discharge_limit_a"])
    assert last.energy_wh == pytest.approx(4 * each["energy_wh"][1], rel=0.03)
    assert {len(values) for values in each.values()} == {4}


def test_equal_cells_are_each_the_single_cell(m50, cells):
    rows = cells[0] + np.array([0, 0.1, 0, 0, 0])
    single = follow(Estimator(m50, horizon_s=0), rows)[-1]
    string = follow_string(Estimator(m50, horizon_s=0), np.array([rows] * 3))[-1]
    assert single.current_offset_a > 0.002
    for key in ("soc", "soc_std", "current_offset_a", "temperature_c"):
        assert string.cells[key] == pytest.approx([getattr(single, key)] * 3, abs=1e-9)
    assert (string.soc, string.soc_std) == pytest.approx((single.soc, single.soc_std), abs=1e-9)


@pytest.mark.parametrize(("value", "flag"), [(0.0, "voltage_implausible"), (3.1, "voltage_stuck")])
def test_one_bad_reading_leaves_the_others_alone(m50, cells, value, flag):
    bad = cells.copy()
    bad[2, 300:, 2] = value
    clean, ours = (follow_string(Estimator(m50, horizon_s=0), x) for x in (cells, bad))
    assert [flag in flags for flags in ours[-1].cells["flags"]] == [False, False, True, False]
    assert len(set(ours[-1].cells["current_offset_a"])) == 1
    np.testing.assert_allclose(np.delete(ours[-1].cells["soc"], 2), np.delete(clean[-1].cells["soc"], 2), atol=1e-3)
    assert any("(cell 2)" in event.message for estimate in ours for event in estimate.events)


def test_one_failed_step_leaves_the_others_alone(m50, cells):
    estimator = Estimator(m50, horizon_s=0)
    follow_string(estimator, cells[:, :50])
    arrays = estimator._machine.state.arrays()
    arrays["now.cells.model.particles.0"][0, 0, 0] = np.nan  # a shell of the first cell
    estimator._machine.state.load(arrays)
    last, clean = (
        follow_string(estimator, cells[:, 50:100])[-1],
        follow_string(Estimator(m50, horizon_s=0), cells[:, :100])[-1],
    )
    assert last.cells["flags"] == [["solver_failed"], [], [], []]
    assert np.isfinite([last.soc, last.voltage_v, last.energy_wh]).all()
    np.testing.assert_allclose(last.cells["soc"][1:], clean.cells["soc"][1:], atol=1e-4)


def test_the_size_is_set_by_the_first_list(m50):
    estimator = Estimator(m50, 0.5, horizon_s=0)
    estimator.step(0, -5)
    assert len(estimator.step(1, -5, cell_voltages_v=[3.6, None, 3.6]).cells["soc"]) == 3
    for lists in ({"cell_voltages_v": [3.6] * 4}, {"cell_voltages_v": [3.6] * 3, "cell_temperatures_c": [25]}):
        with pytest.raises(SampleRefused, match="cell"):
            estimator.step(2, -5, **lists)
    assert len(estimator.step(2, -5).cells["soc"]) == 3


def test_balancing_takes_charge_from_its_own_cell(m50):
    estimator = Estimator(m50, 0.5, horizon_s=0, parallel=2)
    for time_s in range(0, 3601, 60):
        last = estimator.step(time_s, 0, cell_balancing_a=[0, 0.2, None])
    assert last.cells["soc"] == pytest.approx([0.5, 0.5 - 0.1 / m50.capacity_ah, 0.5], abs=1e-9)
    for bled, cause in (([0, 200, 0], "in mA"), ([0, 0], "3 cells")):
        with pytest.raises(SampleRefused, match=cause):
            estimator.step(3660, 0, cell_balancing_a=bled)


def test_a_group_in_parallel_is_its_cell_times_their_number(m50, cells):
    shared = cells[:, :200] * np.array([1, 4, 1, 1, 1])
    one = follow_string(Estimator(m50, rated_discharge_a=6, limit_period_s=50), cells[:, :200])[-1]
    group = follow_string(Estimator(m50, rated_discharge_a=24, limit_period_s=50, parallel=4), shared)[-1]
    assert group.discharge_limit_a == 24
    for ours, theirs in ((group.as_dict(), one.as_dict()), (group.cells, one.cells)):
        for key in theirs.keys() - {"cells"}:
            is_scaled = key.endswith(("_a", "_w", "_ah", "_wh"))
            assert ours[key] == ((4 * np.array(theirs[key])).tolist() if is_scaled else theirs[key]), key
