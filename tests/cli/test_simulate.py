import numpy as np
import pytest

from p2d_bms import Mesh, Stepper, flags
from p2d_bms.live.simulate import simulate
from p2d_bms.live.surroundings import surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.step import DEPLETED_SALT
from tests.support import ROOT, cli, cli_json, read_table, rms

HAN = ("simulate", "--cell", "han2021")


def test_the_corrected_discharge_and_its_report(tmp_path):
    result = cli_json(
        *HAN, "--discharge", "1C", "--dt", 10, "--report", tmp_path / "r.html", "--out", tmp_path / "o.csv"
    )
    assert result["end_time_s"] == pytest.approx(3522, abs=15)
    assert result["end_temperature_c"] == pytest.approx(304.0 - 273.15, abs=0.1)
    rows = read_table(tmp_path / "o.csv")
    assert [float(row["time_s"]) for row in rows[:3]] == [0, 10, 20]
    assert float(rows[-1]["voltage_v"]) == pytest.approx(2.5, abs=1.1e-3)
    page = (tmp_path / "r.html").read_text()
    assert "7057 s at 0.5C" in page


def test_the_published_discharge():
    result = cli_json(*HAN, "--discharge", "1C", "--dt", 10, "--as-published")
    assert result["end_time_s"] == pytest.approx(3620, abs=15)
    assert result["end_temperature_c"] == pytest.approx(306.7 - 273.15, abs=0.1)


def test_adaptive_steps_are_few_and_accurate(tmp_path):
    result = cli_json(*HAN, "--discharge", "C/2", "--adaptive", "--out", tmp_path / "o.csv")
    assert result["steps"] < 200
    assert result["end_time_s"] == pytest.approx(7057, abs=3)
    ours = np.array([[row["time_s"], row["voltage_v"]] for row in read_table(tmp_path / "o.csv")], dtype=float)
    time, _, voltage, *_ = np.loadtxt(ROOT / "tests/reference/han2021_0.5C.csv", delimiter=",", skiprows=1).T
    assert rms(np.interp(time, *ours.T) - voltage) < 1e-3


def at_current(cell, current_a, soc, dt_s, **options):
    return simulate(Equations(cell, Mesh()), current_a, soc, surroundings(cell, None, None, False), dt_s, **options)


def by_backward_euler(cell, current_a, soc, dt_s, rows, parts=1):
    stepper = Stepper(cell, soc)
    return [stepper.step(current_a, dt / parts) for dt in [0] + [dt_s] * (rows - 1) * parts][::parts]


@pytest.mark.parametrize(("current_a", "soc", "dt_s"), [(-30, 1, 10), (-30, 1, 3), (-60, 1, 10), (30, 0, 10)])
def test_rows_are_regular_and_more_accurate_than_a_step_for_each(han, current_a, soc, dt_s):
    run = at_current(han, current_a, soc, dt_s)
    rows = len(run.time_s) - 1
    assert run.time_s[:-1].tolist() == [k * dt_s for k in range(rows)]
    assert 0 < run.time_s[-1] - run.time_s[-2] <= dt_s
    assert run.solver_steps < rows / 2
    plain, exact = (
        np.array([row[:5] for row in by_backward_euler(han, current_a, soc, dt_s, rows, parts)]).T for parts in (1, 20)
    )
    ours = np.array(run.readings)[:5, :-1]
    np.testing.assert_allclose(ours[1], exact[1], atol=1e-9)
    for output in (0, 2):
        assert rms(ours[output] - exact[output]) < rms(plain[output] - exact[output])


def test_a_slow_discharge_takes_few_steps(han):
    run = at_current(han, -1.5, 1, 10)
    assert run.solver_steps < 200
    plain_v = [row.voltage_v for row in by_backward_euler(han, -1.5, 1, 10, len(run.time_s) - 1)]
    assert rms(run.readings.voltage_v[:-1] - plain_v) < 1e-5


def test_a_flag_is_raised_at_the_row_where_its_cause_begins(han):
    run = at_current(han, -60, 1, 2, insides=True)
    first = next(k for k, bits in enumerate(run.readings.flags) if "salt_depleted" in flags.names(int(bits)))
    least = {time_s: min(picture["electrolyte_mol_m3"]) for time_s, picture in run.insides}
    assert least[run.time_s[first]] < DEPLETED_SALT * han.electrolyte.concentration < least[run.time_s[first - 1]]
    assert run.solver_steps < len(run.time_s) / 4


def test_a_report_does_not_change_the_run(han):
    plain, with_insides = at_current(han, -30, 1, 10), at_current(han, -30, 1, 10, insides=True)
    np.testing.assert_array_equal(plain.readings, with_insides.readings)
    assert [with_insides.insides[k][0] for k in (0, -1)] == [0, plain.time_s[-1]]


def test_a_run_that_starts_past_the_cut_off_has_one_row(han):
    run = at_current(han, 300, 1, 10)
    assert run.time_s.tolist() == [0]
    assert run.reached_cut_off


def test_a_charge_starts_empty_and_ends_at_the_upper_limit():
    result = cli_json(*HAN, "--charge", "15A")
    assert result["end_voltage_v"] == pytest.approx(4.2, abs=1.1e-3)
    assert result["net_ah"] == pytest.approx(result["end_soc"] * 29.23, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--discharge", "fast"], "1C, C/20"),
        (["--discharge", "0C"], "C-rate"),
        (["--discharge", "1C", "--dt", "0"], "time step"),
        (["--discharge", "1C", "--mesh", "10,5"], "--mesh"),
        (["--discharge", "1C", "--ambient", "298"], "°C"),
        (["--discharge", "1C", "--out", "nowhere/o.csv"], "no such folder"),
        (["--discharge", "1C", "--cell", "m50"], "lg-m50"),
    ],
)
def test_bad_options(options, cause):
    done = cli(*HAN, *options, status=2)
    assert cause in done.stderr
    assert not done.stdout
