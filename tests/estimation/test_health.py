import numpy as np
import pytest

from p2d_bms import Estimator, Stepper, load_cell
from p2d_bms.cells.blends import aged
from p2d_bms.flags import UNTRUSTED, names
from p2d_bms.model import ageing
from p2d_bms.model.equilibrium import typical_resistance
from tests.estimation.aged import cycles, without_area, without_lithium
from tests.estimation.bench import DAY, Bench
from tests.estimation.plant import column, follow, raised
from tests.estimation.test_measured import load
from tests.support import ROOT

MODES = ("lithium_loss", "negative_loss", "positive_loss")


def with_losses(cell, lithium, negative, positive):
    return aged(cell, lithium, [[negative], [positive]])


def modes(estimate, suffix=""):
    return np.array([getattr(estimate, key + suffix) for key in MODES])


def shallow_days(plant, estimator, days=30):
    """Return the last estimate of each day, on which the cell goes from 75 to about 35 % SOC and back."""
    random, time_s, found = np.random.default_rng(0), 0.0, []
    for _ in range(days):
        for current_a, steps, dt in ((-2.0, 120, 30), (0.0, 24, 600), (1.6, 150, 30), (0.0, 48, 600)):
            for _ in range(steps):
                out, time_s = plant.step(current_a, dt), time_s + dt
                readings = random.normal([current_a + 0.02, out.voltage_v, out.temperature_c], [0.005, 0.001, 0.1])
                last = estimator.step(time_s, *readings.tolist())
        found.append(last)
    return found


@pytest.mark.parametrize("losses", [(0.1, 0, 0), (0, 0.15, 0), (0, 0, 0.3), (0.3, 0.2, 0.1), (0, 0, 0)])
def test_the_models_window_is_that_of_a_file_with_the_same_degradation(m50, losses):
    older, losses = with_losses(m50, *losses), list(np.array(losses, float))
    found = ageing.described(m50, losses, ageing.window(m50, losses), 0.0)
    assert found.empty == pytest.approx([e.material.empty_stoichiometry for e in older.electrodes], abs=1e-4)
    assert found.windows == pytest.approx([e.material.window for e in older.electrodes], abs=1e-4)
    assert older.losses == pytest.approx(losses)


@pytest.mark.parametrize("losses", [(0.1, 0, 0), (0.12, 0.1, 0.08), (0.24, 0.13, 0.17), (0, 0, 0)])
def test_shallow_cycles_show_the_modes(m50, losses):
    real = with_losses(m50, *losses)
    plant = Stepper(real, 0.75)
    days = shallow_days(plant, Estimator(m50, horizon_s=0, limit_period_s=3600))
    last = days[-1]
    assert (np.abs(modes(last) - losses) < np.maximum(0.03, 2 * modes(last, "_std"))).all()
    assert abs(last.soh - real.soh) < (0.04 if any(losses) else 0.003)
    assert abs(last.soh - real.soh) < 2 * last.soh_std < 0.08
    assert last.soc == pytest.approx(plant.step(0, 0).soc, abs=0.02)
    assert last.cycles == pytest.approx(30 * 2 / m50.capacity_ah, rel=0.03)


def test_the_charge_limit_spares_an_anode_that_has_shrunk(m50):
    plant, estimator = Stepper(with_losses(m50, 0, 0.15, 0), 0.75), Estimator(m50)
    last, lowest_v = shallow_days(plant, estimator)[-1], np.inf
    assert last.negative_loss + 2 * last.negative_loss_std > 0.15
    for _ in range(1500):
        out = plant.step(last.charge_limit_a, 5)
        last = estimator.step(last.time_s + 5, last.charge_limit_a, out.voltage_v, out.temperature_c)
        lowest_v = min(lowest_v, out.anode_potential_v)
    assert lowest_v > 0
    assert out.soc > 0.85


def test_one_full_cycle_pins_a_used_cell_and_blames_no_sensor(m50):
    real = with_losses(m50, 0.25, 0.15, 0.1)
    estimates = follow(Estimator(m50, horizon_s=0), cycles(real, 1, top=0.97, bottom=0.03))
    assert estimates[0].soh_std > 0.06
    assert estimates[-1].soh == pytest.approx(real.soh, abs=0.015)
    assert estimates[-1].soh_std < 0.035
    assert raised(estimates).isdisjoint({"current_held", "current_noisy", "current_suspect", "voltage_stuck"})
    assert set(estimates[-1].flags).isdisjoint(names(UNTRUSTED))


def test_a_replaced_cell_is_found_within_a_few_cycles(m50):
    old, new = (cycles(cell, 3, top=0.95, bottom=0.05, dt=10) for cell in (with_losses(m50, 0.2, 0.1, 0.1), m50))
    new[:, 0] += old[-1, 0] + 3600
    estimator = Estimator(m50, horizon_s=0)
    assert follow(estimator, old)[-1].soh < 0.8
    assert follow(estimator, new)[-1].soh == pytest.approx(1, abs=0.025)


def test_an_old_cell_with_twice_the_resistance_is_trusted(m50):
    """The log is simulated, for a cell with 82 % of its capacity."""
    rows = np.loadtxt(ROOT / "tests/inputs/packs/aged_pack.csv", delimiter=",", skiprows=1)
    estimates = follow(Estimator(m50, horizon_s=0, limit_period_s=3600), rows)
    assert raised(estimates).isdisjoint(names(UNTRUSTED))
    assert estimates[-1].soh == pytest.approx(0.82, abs=0.01)
    assert estimates[-1].resistance_growth > 0.3


@pytest.mark.parametrize("offset_v", [-0.016, 0.01])
def test_an_offset_of_the_voltage_is_not_taken_for_age(offset_v):
    bench = Bench(load_cell("lfp"), 0.5, 1, 0).hold(lambda t: 0.05 if t % DAY < DAY / 6 else -0.01, 5 * DAY, 300)
    bench.alter("voltage_v", lambda volts, _: volts + offset_v)
    assert np.abs(column(bench.run().estimates, "soh") - 1).max() < 0.02


def test_a_used_cells_resistance_does_not_overturn_a_known_soc():
    """At 1C on LFP's plateau, this cell has the voltage of a new one that is nearly empty."""
    cell = load_cell("lfp")
    bench = Bench(cell, 0.99, 1, 0).hold(0, 300, 2).hold(-1, 1800, 2)
    for sample in bench.samples:
        sample["voltage_v"] += 1.5 * typical_resistance(cell) * sample["current_a"]
    assert bench.run().worst < 5


def test_a_voltage_that_sticks_at_the_cut_off_under_a_constant_current_is_flagged(m50):
    estimator = Estimator(m50, 0.8, horizon_s=0)
    assert "voltage_stuck" in raised([estimator.step(t, 2.5, 4.19) for t in range(0, 1500, 5)])


def test_a_chargers_constant_voltage_is_not_a_stuck_sensor(m50):
    """An old cell takes charge for far longer at the cut-off than the model does."""
    estimator, seconds = Estimator(m50, 0.9, horizon_s=0), np.arange(0.0, 3000, 5)
    flags = raised([estimator.step(t, 3 * np.exp(-t / 2000), 4.2) for t in seconds.tolist()])
    assert flags.isdisjoint({"voltage_stuck", "current_noisy"})


def test_a_voltage_is_no_longer_stuck_once_the_current_tapers(m50):
    estimator = Estimator(m50, 0.8, horizon_s=0)
    flags = [estimator.step(t, 2.5 * min(np.exp(1 - t / 1500), 1), 4.19).flags for t in range(0, 3000, 5)]
    assert "voltage_stuck" in flags[299]
    assert "voltage_stuck" not in flags[-1]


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
