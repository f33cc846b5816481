"""`read_log`, and the tables that `fit` takes in place of files."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from p2d_bms import Estimator, InputError, fit, load_cell, read_log
from p2d_bms.fitting import reading
from p2d_bms.limits.bounds import OPTIONS, LimitKeywords
from p2d_bms.logs.options import LogOptions
from p2d_bms.notebook.keywords import ReadingKeywords
from p2d_bms.notebook.reading import open_log
from tests.support import ROOT, cli, read_table

INPUTS = ROOT / "tests/inputs"


@pytest.mark.parametrize("log", ["string", INPUTS / "logs/hole_under_load.csv", INPUTS / "packs/min_max_runner.csv"])
def test_a_table_gives_the_estimates_of_replay(m50, log, tmp_path):
    keys = ["time_s", "soc", "voltage_v", "charge_limit_a"]
    options = {"end": 300} if log == "string" else {}
    cli("replay", log, *(f"--{name}={value}" for name, value in options.items()), "--out", tmp_path / "out.csv")
    replayed = pd.DataFrame(read_table(tmp_path / "out.csv"))[keys].map(float)
    frame = pd.DataFrame(read_log(log, **options))
    ours = pd.DataFrame(Estimator(m50).run(frame))
    ours = ours[ours.time_s.isin(replayed.time_s)]
    for key in keys:
        assert ours[key].tolist() == replayed[key].tolist()


def test_only_what_was_measured_is_a_column():
    table = read_log("us06")
    assert list(table) == ["time_s", "current_a", "voltage_v", "temperature_c", "ambient_c"]
    rows = read_table(ROOT / "replay_data/simulated_us06.bdf.csv")
    assert table["voltage_v"].tolist() == [float(row["Voltage / V"]) for row in rows]
    assert np.stack(read_log("string")["cell_voltages_v"]).shape[1] == 6


def test_a_sum_stays_a_sum_and_says_of_how_many_cells(m50, caplog):
    cell = pd.DataFrame(read_log("us06", end=200))
    pack = cell.assign(voltage_v=96 * cell.voltage_v)
    assert "series" not in read_log(pack)
    assert "with `series`" in caplog.text
    assert "--series" not in caplog.text
    table = read_log(pack, series=96)
    assert table["voltage_v"] == pytest.approx(pack.voltage_v)
    assert Estimator(m50).run(table)["soc"] == pytest.approx(Estimator(m50).run(cell)["soc"], abs=1e-6)


def test_a_frame_with_a_loggers_own_headings_and_dates_as_its_index():
    cell = read_log("us06", end=500)
    stamps = pd.Timestamp("2026-03-29 01:55", tz="Europe/Berlin") + pd.to_timedelta(cell["time_s"], unit="s")
    frame = pd.DataFrame({"I (mA)": -1e3 * cell["current_a"], "U (V)": cell["voltage_v"], "Note": "a"}, stamps)
    frame = frame.convert_dtypes()
    frame.iloc[7, 1] = pd.NA
    table = read_log(frame, current_sign="discharge-positive")
    assert table["time_s"] - table["time_s"][0] == pytest.approx(cell["time_s"])
    assert table["current_a"] == pytest.approx(cell["current_a"])
    assert np.flatnonzero(table["voltage_v"] != cell["voltage_v"]).tolist() == [7]


@pytest.mark.parametrize(
    "log",
    [
        "dst",
        "string",
        INPUTS / "logs/hole_under_load.csv",
        INPUTS / "logs/parked_between_trips.csv",
        INPUTS / "logs/three_electrode.mpt",
        INPUTS / "packs/min_max_runner.csv",
    ],
)
def test_a_fit_sees_the_same_in_a_table_as_in_its_file(log):
    def at_the_readings(series):
        return np.array([series.charge_ah, *series[1:]])[:, np.isfinite(series.voltage_v)]

    options = {"series": 96, "current_sign": "discharge-positive"} if "trips" in str(log) else {}
    of_file = reading.read(open_log(log, LogOptions(**options), "file"))
    of_table = reading.read(open_log(pd.DataFrame(read_log(log, **options)), LogOptions(), "table"))
    np.testing.assert_allclose(at_the_readings(of_table.series), at_the_readings(of_file.series), rtol=1e-9)
    assert of_table.resumes_s.tolist() == of_file.resumes_s.tolist()
    assert of_table.is_of_a_pack == of_file.is_of_a_pack


def test_a_gap_that_a_table_states_is_kept():
    table = read_log("us06", end=600)
    table["time_s"][300:] += 40
    table["current_for_s"] = np.where(np.arange(601) == 300, 1.0, np.nan)
    np.testing.assert_array_equal(read_log(table)["current_for_s"], table["current_for_s"])


def test_a_table_with_the_wrong_sign_is_not_fitted():
    table = read_log("dst")
    with pytest.raises(InputError, match=r"table 2: .* sign is wrong.* read_log\('table 2', current_sign=\.\.\.\)"):
        fit(["us06", table | {"current_a": -table["current_a"]}])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: read_log("absent.csv"), InputError, "no log 'absent.csv'"),
        (lambda: read_log(3), InputError, "must be a path, a DataFrame or a dict of columns, not int"),
        (lambda: read_log("us06", time_unit="weeks"), InputError, "time_unit must be one of 's', 'ms'"),
        (lambda: read_log("us06", current_sign="negative"), InputError, "'charge-positive', 'discharge-positive'"),
        (lambda: read_log("us06", series=2.5), InputError, "whole number"),
        (lambda: read_log("us06", start="noon"), InputError, "start must be a number"),
        (lambda: read_log("us06", timeunit="s"), TypeError, "Did you mean 'time_unit'"),
        (lambda: read_log({"a": [1, 2], "b": [3, 4]}), InputError, "name it with `time_column` and `current_column`"),
        (lambda: read_log({"time_s": [1, 2], "current_a": [1]}), InputError, "2 of time_s, 1 of current_a"),
        (lambda: read_log({"time_s": [1, 2], "current_a": [1, 1], "id": ["a", "b"]}), InputError, "2 ids"),
        (lambda: read_log({"time_s": [1, 2], "cell_voltages_v": [[3], [3, 4]]}), InputError, "all of one length"),
        (lambda: read_log(pd.DataFrame()), InputError, "must have rows"),
        (lambda: fit({"a": pd.DataFrame(), "b": pd.DataFrame()}), InputError, "give several logs as a list"),
        (lambda: read_log({"time_s": [1, 2], "current_a": [[1], [1, 2]]}), InputError, "no table of numbers"),
        (lambda: Estimator("lg-m50"), InputError, "must come from load_cell"),
        (lambda: Estimator(load_cell("lg-m50"), min_voltage=3), TypeError, "give 'voltage_min_v'"),
        (lambda: fit([]), InputError, "at least one log"),
        (lambda: fit("dst", min_voltage=4, max_voltage=3), InputError, "^`min_voltage` must be below `max_voltage`"),
        (lambda: fit("dst", capacity_ah=5), TypeError, "Did you mean 'capacity'"),
        (lambda: fit("dst", cell="absent"), InputError, "no cell 'absent'"),
        (lambda: fit("dst", report="absent/fit.html"), InputError, "no such folder"),
    ],
)
def test_bad_input_is_named_as_python_spells_it(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_progress_shows_when_asked_for_and_not_in_a_pipe(m50, capsys):
    Estimator(m50).run(read_log("us06", end=99))
    assert capsys.readouterr() == ("", "")
    Estimator(m50).run(read_log("us06", end=99, progress=True), progress=True)
    out, shown = capsys.readouterr()
    assert not out
    assert "Reading: 3" in shown
    assert "Estimating: 100%" in shown
    assert "100/100" in shown


def test_reading_needs_neither_jax_nor_pandas():
    code = "import sys, p2d_bms; p2d_bms.read_log('us06'); print({'jax', 'pandas', 'zmq'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT).stdout == "set()\n"


def test_run_warns_of_distrusted_rows_and_refuses_dates(m50, caplog):
    frame = pd.DataFrame(read_log("us06", end=99))
    Estimator(m50).run(frame)
    assert not caplog.text
    Estimator(m50).run(frame.assign(voltage_v=1000 * frame.voltage_v))
    assert "SOC is not to be trusted in 100 of 100 rows" in caplog.text
    assert "soc_unknown" in caplog.text
    with pytest.raises(InputError, match=r"not dates\. `read_log`"):
        Estimator(m50).run(frame.assign(time_s=pd.to_datetime(frame.time_s, unit="s", utc=True)))


def test_the_type_information_names_every_keyword():
    assert ReadingKeywords.__annotations__.keys() == vars(LogOptions()).keys()
    assert LimitKeywords.__annotations__.keys() == OPTIONS.keys()
