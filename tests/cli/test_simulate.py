import numpy as np
import pytest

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
