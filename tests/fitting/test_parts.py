"""The parts of a fit, and what it refuses before it compiles anything."""

import numpy as np
import pytest

from p2d_bms import InputError, load_cell
from p2d_bms.cells.curves import Table
from p2d_bms.fitting import anode, assessment, data, diagnosis, window
from p2d_bms.fitting.balance import steps_as_shown
from p2d_bms.fitting.candidate import Candidates
from p2d_bms.fitting.closed_loop import Outcome
from p2d_bms.fitting.cost import Cost
from p2d_bms.fitting.data_sheet import DataSheet
from p2d_bms.fitting.ocv_curve import slowest_discharge
from p2d_bms.fitting.optimiser import Quadratic, Search
from p2d_bms.fitting.parameters import Evidence, Space
from p2d_bms.fitting.priors import cell_parameters
from p2d_bms.fitting.runs import prepare
from p2d_bms.fitting.tables import SOC
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.estimation.plant import drive, play
from tests.fitting import simulated
from tests.fitting.simulated import planned, series
from tests.support import CELLS, bpx_document, cli, save

EVERYTHING = Evidence(temperatures=True, heat=True, charging=True)


@pytest.fixture(scope="module")
def slow(m50):
    return simulated.slow_discharge(m50)


@pytest.fixture(scope="module")
def cycle(m50):
    return simulated.drive_cycle(m50, 0)


def test_the_derivatives_match_central_differences(m50, slow, cycle):
    balance = planned(slow, cycle).balance
    runs = prepare([series(play(m50, 0.3, drive(60, 10), dt=3), 10.0)], balance, 10.0)
    cost = Cost(Candidates(balance, True), cell_parameters(balance, EVERYTHING), runs)
    std = np.sqrt(np.diag(cost.space.covariance))
    x = np.maximum(cost.space.prior, cost.space.low) + 0.137 * std  # off the bounds, and the corners of tables
    ((_, free, slopes),) = cost.slopes(x)
    assert len(free) == len(x)
    for shift in 1e-3 * std * np.random.default_rng(0).normal(size=(8, len(x))):
        change = (cost.slopes(x + shift)[0].outputs - cost.slopes(x - shift)[0].outputs) / 2
        for ours, expected in zip(np.tensordot(shift, slopes, 1).T, change.T, strict=True):
            np.testing.assert_allclose(ours, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("start", ["lg-m50", "lfp", "han2021", CELLS / "si_graphite.json"])
def test_any_values_make_falling_potentials_and_keep_the_capacity(slow, cycle, start):
    balance = planned(slow, cycle, start=load_cell(start)).balance
    space, candidates = Space(cell_parameters(balance, EVERYTHING)), Candidates(balance, True)
    draws = np.random.default_rng(0).normal(0, 3, (20, len(space.prior)))
    for x in space.prior + draws @ np.linalg.cholesky(space.covariance).T:
        cell = candidates.cell(space.values(x.clip(space.low, space.high)))
        cell = window.with_window_and_ratings(
            cell, *window.window(cell, balance.ends, DataSheet()), balance.ends, DataSheet()
        )
        assert cell.capacity_ah == pytest.approx(-series(slow).charge_ah[-1], rel=2e-3)
        for electrode in cell.electrodes:
            for branch in (-1, 1):
                assert np.diff(electrode.material.ocp(np.linspace(-0.5, 1.5, 4001), branch)).max() < 1e-12


def test_merging_keeps_the_charge_and_the_budget(m50):
    fine = series(play(m50, 0.9, drive(3000, 5), dt=0.1))
    seconds = data.by_second(fine)
    assert len(seconds.time_s) == 301
    thin = data.merged(seconds, data.step_ends(seconds, m50.capacity_ah, 40, 0.3, 0.004))
    assert len(thin.time_s) <= 41
    assert thin.charge_ah[-1] == pytest.approx(fine.charge_ah[-1], rel=1e-9)


@pytest.mark.parametrize("rows", [-2, -1, 0, 1, 3])
def test_a_skew_of_whole_rows_is_undone(cycle, rows):
    true = series(cycle)
    moved = data.aligned(true._replace(voltage_v=np.roll(true.voltage_v, rows)))
    np.testing.assert_array_equal(moved.voltage_v[5:-5], true.voltage_v[5:-5])


def has_wrong_sign(folder, rows):
    return Log(str(*simulated.write(folder, log=rows)), LogOptions()).has_wrong_sign


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_current_is_neither_a_skew_nor_a_wrong_sign(slow, seed, tmp_path):
    noise = np.random.default_rng(seed).normal(size=slow.shape) * [0, 0.015, 3e-4, 0, 0]
    noisy = series(slow + noise)
    assert data.aligned(noisy) is noisy
    assert not has_wrong_sign(tmp_path, slow + noise)
    assert has_wrong_sign(tmp_path, (slow + noise) * [1, -1, 1, 1, 1])
    assert slowest_discharge([noisy]).current_a == pytest.approx(-slow[-1, 1], rel=0.02)


def test_a_skew_is_not_taken_for_a_wrong_sign(cycle, tmp_path):
    skewed = np.column_stack([cycle[:, :2], np.roll(cycle[:, 2], 1)])
    assert "current-sign" not in cli("inspect", *simulated.write(tmp_path, skewed=skewed[1:])).stderr


def test_the_knee_before_a_cut_off_is_not_taken_for_a_wrong_sign(tmp_path):
    """In each cycle the last row under load falls by more than the voltage then recovers."""
    current = np.tile(np.repeat([0, -30, 0, 15], [5, 60, 20, 120]), 8)
    time = 60.0 * np.arange(len(current))
    ocv = 3.3 + 0.9 * (1 + np.cumsum(current) / 1800) - 0.6 * np.tile(np.repeat([0, 1, 0], [64, 21, 120]), 8)
    rows = np.column_stack([time, current, ocv + 0.002 * current, 0 * time + 25])
    log = series(rows)
    assert data.aligned(log) is log
    assert not has_wrong_sign(tmp_path, rows)
    assert has_wrong_sign(tmp_path, rows * [1, -1, 1, 1])


@pytest.mark.parametrize(
    ("distrusted_s", "full_soc", "expected"),
    [(0, 0.99, []), (0, None, []), (50, 1.0, [False]), (900, 1.0, [True]), (0, 0.9, [False]), (0, 0.57, [True])],
)
def test_distrust_or_a_full_cell_that_reads_low_is_a_warning_or_a_failure(distrusted_s, full_soc, expected):
    outcomes = [Outcome("good", 1e5, 0, (), 1.0), Outcome("odd", 1000, distrusted_s, ("model_mismatch",), full_soc)]
    problems = diagnosis.of_closed_loop(outcomes)
    assert [problem.is_failure for problem in problems] == expected
    assert all("odd" in problem.message for problem in problems)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_voltage": 4.2, "max_voltage": 2.5}, "--min-voltage must be below --max-voltage"),
        ({"min_voltage": 4.5}, "outside the cut-offs"),
        ({"capacity": 5000}, "--capacity is 5000 Ah, but the logs show 5.1"),
        ({"rated_charge": -3}, "--rated-charge"),
        ({"anode": "lto"}, "the logs lie mostly above 3 V"),
        ({"anode": "hard-carbon", "start": load_cell("lfp")}, "give only one"),
    ],
)
def test_a_data_sheet_that_contradicts_the_logs_or_itself_is_refused(slow, cycle, options, cause):
    with pytest.raises(InputError, match=cause):
        planned(slow, cycle, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--for", "other", "ambient=0"], "--for other: give the path of one of the logs"),
        (["--for", "cycle", "colour=red"], "'colour=red' is not OPTION=VALUE"),
        (["--for", "cycle", "ambient=300"], "the ambient of"),
        (["--for", "cycle", "current-sign=discharge-positive"], "--for cycle current-sign="),
    ],
)
def test_a_logs_own_options_are_checked(slow, cycle, tmp_path, options, cause):
    paths = simulated.write(tmp_path, slow=slow, cycle=cycle)
    assert cause in cli("fit", *paths, "--out", tmp_path / "out.json", *options, status=2).stderr


@pytest.mark.parametrize(("options", "count"), [([], 90), (["--cell", "lfp"], 107)])
def test_the_hint_for_a_packs_log_goes_by_the_starting_cell(cycle, tmp_path, options, count):
    paths = simulated.write(tmp_path, pack=cycle * [1, 1, 350 / np.median(cycle[:, 2]), 1, 1])
    assert f"(about {count} would fit)" in cli("fit", *paths, "--out", tmp_path / "o.json", *options, status=2).stderr


def test_errors_are_put_down_to_their_own_cause():
    """Cold logs are also the gentle ones, but the error depends on temperature alone."""
    rng = np.random.default_rng(0)
    kelvin, soc = rng.choice([253.15, 303.15], 40_000), rng.uniform(0, 1, 40_000)
    c_rate, std = rng.uniform(0, np.where(kelvin < 273, 1, 4)), np.where(kelvin < 273, 0.03, 0.005)
    by_soc, by_load, by_kelvin = assessment.error_curves(
        (soc, c_rate, kelvin), rng.normal(0, std) ** 2, soc * 0 + 1, 0.02
    )
    assert isinstance(by_load, Table)
    assert max(by_load.y) / min(by_load.y) < 1.2
    assert max(by_soc.y) / min(by_soc.y) < 1.2
    assert by_kelvin(np.float64(253.15)) / by_kelvin(np.float64(303.15)) == pytest.approx(6, rel=0.1)


def test_a_slower_cathode_might_be_the_anode(m50, tmp_path):
    document = bpx_document()
    document["Parameterisation"]["Negative electrode"]["Reaction rate constant [mol.m-2.s-1]"] *= 20
    document["Parameterisation"]["Positive electrode"]["Reaction rate constant [mol.m-2.s-1]"] /= 20
    assert anode.mirrored_share(m50) == 0
    assert anode.mirrored_share(load_cell(save(document, tmp_path))) > 0.6


def test_a_slow_discharge_may_pause_and_glitch(m50, slow):
    rows = np.insert(slow, 600, np.tile(slow[599] * [1, 0, 1, 1, 1], (30, 1)), axis=0)
    rows[:, 0], rows[300, 1] = 60 * np.arange(len(rows)), 0.0
    curve = slowest_discharge([series(rows)])
    assert curve.is_slow
    assert curve.current_a == pytest.approx(m50.capacity_ah / 20)
    assert curve.depth_ah[-1] == pytest.approx(-series(rows).charge_ah[-1])


def test_the_optimiser_follows_a_curved_valley_to_a_bound():
    def rosenbrock(x):
        residual, jacobian = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-20 * x[0], 10], [-1, 0]])
        return Quadratic(residual @ residual, residual @ jacobian, jacobian.T @ jacobian)

    search = Search(np.array([-1.2, 1.0]), np.full(2, -2.0), np.array([0.5, 2]), np.eye(2))

    def best_of(points):
        best = int(np.argmin([rosenbrock(x).value for x in points]))
        return best, rosenbrock(points[best])

    for _ in range(25):
        search.descend(best_of, rosenbrock(search.x), 1e-14)
    assert search.x == pytest.approx([0.5, 0.25], abs=1e-5)


@pytest.mark.parametrize(
    ("slow_factor", "cycle_factor", "cause"),
    [
        (-1, -1, "slow, cycle: the voltage falls when the current charges"),
        (1, -1, "error: cycle: the voltage falls"),
        (-1, 1, "error: slow: the voltage falls"),
        (1, 4, "cycle spans"),
        (1, None, "needs a dynamic log"),
    ],
)
def test_logs_that_cannot_be_fitted_are_named(slow, cycle, tmp_path, slow_factor, cycle_factor, cause):
    logs = {"slow": (slow, slow_factor), "cycle": (cycle, cycle_factor)}
    paths = simulated.write(tmp_path, **{name: rows * [1, k, 1, 1, 1] for name, (rows, k) in logs.items() if k})
    (tmp_path / "out.json").write_text("as it was")
    assert cause in cli("fit", *paths, "--out", tmp_path / "out.json", status=2).stderr
    assert (tmp_path / "out.json").read_text() == "as it was"


@pytest.mark.parametrize("is_shown", [True, False])
def test_the_anode_keeps_a_step_only_if_the_ocv_shows_it(is_shown):
    """Otherwise the cathode would get the opposite step, and a loss of lithium could not be seen."""
    step, even = 0.02 * np.tanh((SOC - 0.7) / 0.03), 0.05 * SOC
    anode = steps_as_shown(np.diff(step + even), np.diff(0.8 * SOC + is_shown * step))
    assert anode.sum() == pytest.approx(0.09, abs=1e-4)
    steepest = (anode / np.diff(SOC)).max()
    assert steepest > 0.65 if is_shown else steepest < 0.2
