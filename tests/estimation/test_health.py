import numpy as np
import pytest

from p2d_bms import Estimator, Stepper
from tests.estimation.aged import cycles, without_area, without_lithium
from tests.estimation.plant import column, follow
from tests.estimation.test_measured import load


@pytest.mark.parametrize("age", [without_lithium, without_area])
@pytest.mark.parametrize("offset_a", [0.05, -0.05])
def test_lost_capacity_is_found_in_three_cycles(m50, age, offset_a):
    rows = cycles(age(m50, 0.1), 3, top=0.95, bottom=0.1)
    rows[:, 1] += offset_a
    estimates = follow(Estimator(m50, horizon_s=0), rows)
    last, third = estimates[-1], 2 * len(rows) // 3
    assert last.soh == pytest.approx(0.9, abs=0.02)
    assert abs(last.soh - 0.9) < 3 * last.soh_std < 0.1
    assert last.capacity_ah == pytest.approx(last.soh * m50.capacity_ah)
    assert np.abs(column(estimates, "soc") - rows[:, 4])[third:].max() < 0.015


def test_shallow_cycles_do_not_move_it(m50):
    rows = cycles(m50, 10, top=0.7, bottom=0.4)
    rows[:, 1] += 0.05
    assert set(column(follow(Estimator(m50, horizon_s=0), rows), "soh")) == {1.0}


@pytest.mark.parametrize("name", ["DriveCycle", "Co20", "Co2", "1C", "2C"])
def test_a_measured_new_cell_stays_new(name):
    cell, log = load("NMC", name)
    estimates = follow(Estimator(cell, horizon_s=0), np.column_stack(log), columns=3)
    assert np.abs(column(estimates, "soh") - 1).max() < 0.02


def test_it_is_learned_when_trips_begin_under_load(m50):
    """The host is off for half a day in the middle of each discharge and charge, and wakes with the load already on."""
    model, estimator, time_s = Stepper(without_lithium(m50, 0.1), 0.95), Estimator(m50, 0.95, horizon_s=0), 0.0
    for current_a in [-2.5, -2.5, 2.5, 2.5] * 4:
        for _ in range(278):
            out, time_s = model.step(current_a, 10), time_s + 10
            last = estimator.step(time_s, current_a, out.voltage_v, out.temperature_c, current_for_s=10)
        model.step(0, 12 * 3600)
        time_s += 12 * 3600
    assert last.soh == pytest.approx(0.9, abs=0.02)
